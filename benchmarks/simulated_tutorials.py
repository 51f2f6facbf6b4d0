"""Write simulated files for the manual's three tutorials, each in a folder of its own.

python -m benchmarks.simulated_tutorials tutorials
"""

import argparse
import json
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr
from pyproj import Transformer

from benchmarks.simulated_examples import cloud_mask, write_lst, write_sst


def matern(
    shape: tuple[int, int], range_cells: float, rng: np.random.Generator, finer: int = 1
) -> np.ndarray:
    """Draw a Matérn field of unit variance and smoothness 1, by filtering white noise.

    It is drawn on a lattice so many times `finer`, and lacks any detail that is finer still.
    """
    ky, kx = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(2 * finer * n) for n in shape), indexing="ij")
    amplitude = 1 / (8 / (finer * range_cells) ** 2 + kx**2 + ky**2)
    field = np.fft.ifft2(amplitude * np.fft.fft2(rng.normal(size=kx.shape))).real[::finer, ::finer]
    return field[: shape[0], : shape[1]] / np.sqrt(np.mean(amplitude**2))


def weather(
    days: int, shape: tuple[int, int], range_cells: float, rng: np.random.Generator, finer: int = 1
) -> np.ndarray:
    """Draw days of unit variance, each of which is correlated by 0.7 with the one before."""
    fields = [matern(shape, range_cells, rng, finer)]
    while len(fields) < days:
        fields.append(0.7 * fields[-1] + np.sqrt(0.51) * matern(shape, range_cells, rng, finer))
    return np.array(fields)


def write_catchment(folder: Path, rng: np.random.Generator) -> None:
    """Write two weeks of LST, of which the sixth day is overcast, two catchments and a tower."""
    days, shape = pd.date_range("2024-06-03", periods=14), (48, 60)
    cells = {
        "time": days,
        "lat": 40.475 - 0.01 * np.arange(48),
        "lon": -3.995 + 0.01 * np.arange(60),
    }
    level = 303 + 3 * np.sin(np.arange(14) / 2.2)[:, None, None] + rng.normal(0, 0.7, (14, 1, 1))
    values = level + 2 * matern(shape, 8, rng) + 1.2 * weather(14, shape, 25, rng)
    truth = xr.DataArray(values + 0.4 * weather(14, shape, 5, rng), cells)
    truth.rename("lst").to_netcdf(folder / "truth.nc")
    shares = np.where(np.arange(14) == 5, 1, rng.uniform(0.1, 0.8, 14))
    clouds = np.array([cloud_mask(shape, share, 6, rng) for share in shares])
    write_lst(folder, "MOD11A1", (truth + rng.normal(0, 0.4, truth.shape)).where(~clouds))

    divide = [(-3.72, 40.05), (-3.66, 40.2), (-3.74, 40.31), (-3.69, 40.44)]
    outlines = [
        [(-3.88, 40.41), (-3.96, 40.24), (-3.87, 40.08)],
        [(-3.5, 40.38), (-3.44, 40.19), (-3.55, 40.04)],
    ]
    to_utm = Transformer.from_crs(4326, 25830, always_xy=True).transform
    shapes = [shapely.Polygon(divide + own) for own in outlines]
    pyogrio.raw.write(
        folder / "catchments.gpkg",
        shapely.to_wkb(shapely.transform(shapes, to_utm, interleaved=False)),
        [np.array(["West", "East"], object)],
        ["name"],
        geometry_type="Polygon",
        crs="EPSG:25830",
    )
    celsius = truth.sel(lon=-3.803, lat=40.252, method="nearest") - 273.15 + rng.normal(0, 0.3, 14)
    tower = {"station": "Tower", "lon": -3.803, "lat": 40.252, "date": days, "lst (degC)": celsius}
    pd.DataFrame(tower).round({"lst (degC)": 2}).to_csv(folder / "tower.csv", index=False)


def write_fronts(folder: Path, rng: np.random.Generator) -> None:
    """Write four nights of SST across a front, whose eastern part the last night's cloud hides."""
    (folder / "granules").mkdir()
    cells = {"lat": np.arange(37.025, 40, 0.05), "lon": np.arange(-63.975, -60, 0.05)}
    lon, lat = np.meshgrid(cells["lon"], cells["lat"])
    days, eddies, maps = pd.date_range("2024-06-01", periods=4), weather(4, lon.shape, 20, rng), []
    for night, day in enumerate(days):
        path = 38.5 + 0.35 * np.sin(2.2 * (lon + 62) - 0.5 * night)
        maps.append(sst := 294.6 - 2 * np.tanh((lat - path) / 0.15) + 0.5 * eddies[night])
        hidden = cloud_mask(lon.shape, 0.25, 5, rng)
        hidden |= (night == 3) & (np.hypot(lon + 61, 1.2 * (lat - 38.5)) < 0.75)
        read = np.where(hidden, 275, sst + rng.normal(0, 0.15, lon.shape))
        start = datetime(2024, 6, day.day, 5, 40)
        write_sst(folder, "VIIRS", "N20", start, lon, lat, read, np.where(hidden, 1, 5))
    truth = xr.DataArray(maps, {"time": days, **cells}, name="sst")
    truth.to_netcdf(folder / "truth.nc")

    months = xr.DataArray(np.arange(1, 13), dims="month")
    coarse = {
        "month": months,
        "lat": np.arange(30.0, 45.1, 0.5),
        "lon": np.arange(285.0, 310.1, 0.5),
    }
    normals = xr.DataArray(np.zeros((12, 31, 51)), coarse, name="sst")
    normals += (
        21 - 2 * np.tanh((normals.lat - 38.5) / 0.8) + 4 * np.sin((normals.month - 5.5) * np.pi / 6)
    )
    normals.assign_attrs(units="degC").to_netcdf(folder / "climatology.nc")

    region = shapely.Polygon(
        [(-63.9, 37.1), (-60.1, 37.1), (-60.1, 39.9), (-63.2, 39.9), (-63.9, 39.3)]
    )
    feature = {
        "type": "Feature",
        "properties": {"name": "Region"},
        "geometry": region.__geo_interface__,
    }
    (folder / "region.geojson").write_text(json.dumps(feature))
    rows = []
    for number, place in enumerate(rng.uniform((-63.2, 37.3), (-60.3, 39.7), (12, 2)).round(3)):
        own = truth.sel(lon=place[0], lat=place[1], method="nearest").to_numpy() - 273.15
        rows += [
            (f"B{number:02}", *place, day, sst + rng.normal(0, 0.1))
            for day, sst in zip(days, own, strict=True)
        ]
    columns = ["buoy", "lon", "lat", "date", "sst (degC)"]
    pd.DataFrame(rows, columns=columns).round({"sst (degC)": 2}).to_csv(
        folder / "buoys.csv", index=False
    )


def write_cube(folder: Path, rng: np.random.Generator) -> None:
    """Write 90 days of 240 by 320 cells as a Zarr store in small chunks."""
    days, shape = pd.date_range("2024-05-01", periods=90), (240, 320)
    cells = {
        "time": days,
        "lat": 51.975 - 0.05 * np.arange(240),
        "lon": 0.025 + 0.05 * np.arange(320),
    }
    values = 295 + 2 * matern(shape, 12, rng) + 1.5 * weather(90, shape, 40, rng)
    truth = xr.DataArray(values.astype(np.float32), cells, name="lst", attrs={"units": "K"})
    truth.sel(time="2024-06").to_netcdf(folder / "truth.nc")
    clouds = np.array([cloud_mask(shape, 0.45, 7, rng) for _ in days])
    seen = truth.copy(
        data=np.where(clouds, np.nan, values + rng.normal(0, 0.3, values.shape)).astype(np.float32)
    )
    seen.chunk(time=10, lat=40, lon=40).to_zarr(folder / "cube.zarr", zarr_format=2)


WRITERS = {"catchment": write_catchment, "fronts": write_fronts, "lazy-cube": write_cube}


def write_tutorial(name: str, folder: Path) -> None:
    folder.mkdir(parents=True)
    WRITERS[name](folder, np.random.default_rng(0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"where to make the folders {', '.join(WRITERS)}")
    folder = parser.parse_args().folder
    for name in WRITERS:
        write_tutorial(name, folder / name)


if __name__ == "__main__":
    main()
