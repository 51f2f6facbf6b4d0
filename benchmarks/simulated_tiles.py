"""Simulated days of land temperature on adjacent MODIS tiles, as MOD11A1 files."""

import re
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
from pyhdf.SD import SD, SDC
from pyproj import CRS

from benchmarks.simulated_globe import matern
from spatial_core.geometry.grid import Grid
from spatial_core.planning.masks import cells_touching

LAST_DAY = date(2024, 7, 5)
_SIDE, _TILE_METRES = 1200, 1111950.519767
_SINUSOIDAL = CRS("+proj=sinu +R=6371007.181")
_NOISE_SD, _CLOUD_SHARE, _STEP_KELVIN = 0.5, 0.45, 0.02
_SCORED_SHARE = 0.02
# The SDs in kelvin and the ranges in cells of the fields that last, and of those of each day.
_LASTING, _DAILY = ((2.5, 10), (4.0, 400)), ((0.8, 12), (3.0, 600))
_DAILY_CORRELATION = 0.5


def write_tiles(folder: Path, tiles: Sequence[str], days: int) -> pd.DataFrame:
    """Write so many days up to `LAST_DAY`, and return a sample of that day's cloudy pixels."""
    places = {name: tuple(map(int, re.findall(r"\d+", name))) for name in tiles}
    (left, top), (right, bottom) = (f(list(places.values()), axis=0) for f in (np.min, np.max))
    x, y = (
        (np.arange(_SIDE * first, _SIDE * (last + 1)) + 0.5) * _TILE_METRES / _SIDE
        for first, last in ((left - 18, right - 18), (top - 9, bottom - 9))
    )
    grid, rng = Grid(x, -y, _SINUSOIDAL), np.random.default_rng(0)
    land, covered = cells_touching(grid, "land"), np.zeros(grid.shape, bool)
    for back, (lst, cloudy) in enumerate(_days(grid.shape, days, rng)):
        for name, (h, v) in places.items():
            own = np.s_[(v - top) * _SIDE :, (h - left) * _SIDE :]
            lst_part, cloud_part, land_part, seen = (
                each[own][:_SIDE, :_SIDE] for each in (lst, cloudy, land, covered)
            )
            day = LAST_DAY - timedelta(days - 1 - back)
            path = folder / f"MOD11A1.A{day:%Y%j}.{name}.061.SIMULATED.hdf"
            _write(path, day, h, v, lst_part, np.select([~land_part, cloud_part], [3, 2], 0))
            seen[...] = land_part
    rows, columns = np.nonzero(covered & cloudy & (rng.random(grid.shape) < _SCORED_SHARE))
    scored = {"x": grid.x[columns], "y": grid.y[rows], "value": lst[rows, columns]}
    return pd.DataFrame({"date": str(LAST_DAY), **scored})


def _days(
    shape: tuple[int, int], days: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each day's noisy temperatures, and its clouds."""

    def field(parts: Sequence[tuple[float, float]]) -> np.ndarray:
        return sum(sd * matern(rng, shape, cells).astype(np.float32) for sd, cells in parts)

    lasting = 300 + np.linspace(-8, 8, shape[0], dtype=np.float32)[:, None] + field(_LASTING)
    weather = field(_DAILY)
    for _ in range(days):
        weather = _DAILY_CORRELATION * weather + (1 - _DAILY_CORRELATION**2) ** 0.5 * field(_DAILY)
        clouds = field(((1.0, 500), (0.6, 40)))
        noise = _NOISE_SD * rng.standard_normal(shape, np.float32)
        yield lasting + weather + noise, clouds > np.quantile(clouds[::7, ::7], 1 - _CLOUD_SHARE)


def _write(path: Path, day: date, h: int, v: int, lst: np.ndarray, qc: np.ndarray) -> None:
    file = SD(str(path), SDC.WRITE | SDC.CREATE | SDC.TRUNC)
    inventory = {"SHORTNAME": "MOD11A1", "RANGEBEGINNINGDATE": day, "RANGEENDINGDATE": day}
    entry = 'OBJECT = {0}\n NUM_VAL = 1\n VALUE = "{1}"\nEND_OBJECT = {0}\n'
    setattr(file, "CoreMetadata.0", "".join(entry.format(*item) for item in inventory.items()))
    west, north = (h - 18) * _TILE_METRES, (9 - v) * _TILE_METRES
    structure = (
        f"XDim={_SIDE}\nYDim={_SIDE}\nUpperLeftPointMtrs=({west},{north})\n"
        f"LowerRightMtrs=({west + _TILE_METRES},{north - _TILE_METRES})\n"
        "Projection=GCTP_SNSOID\nProjParams=(6371007.181000,0,0,0,0,0,0,0,0,0,0,0,0)\n"
    )
    setattr(file, "StructMetadata.0", structure)
    packing = {"scale_factor": _STEP_KELVIN, "valid_range": [7500, 65535], "units": "K"}
    for name, values, attributes in (
        ("LST_Day_1km", np.where(qc, 0, np.rint(lst / _STEP_KELVIN)).astype(np.uint16), packing),
        ("QC_Day", qc.astype(np.uint8), {}),
        ("Day_view_time", np.full(qc.shape, 105, np.uint8), {"scale_factor": 0.1}),
    ):
        layer = file.create(name, getattr(SDC, values.dtype.name.upper()), values.shape)
        layer[:] = values
        for key, value in attributes.items():
            setattr(layer, key, value)
        layer.endaccess()
    file.end()
