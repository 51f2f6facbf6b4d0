"""How often the 95% intervals of `series` hold the true means of polygons, in simulation.

python -m benchmarks.area_means --fields 12
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

import spatial_core
from benchmarks.measure import record
from benchmarks.simulated_examples import cloud_mask
from benchmarks.simulated_tutorials import matern, weather

_CELL_DEGREES, _RADII_IN_CELLS = 0.01, (1.5, 4, 10)


def simulate(side: int, days: int, seed: int, finer: int) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the truth, and its noisy pixels with 30% to 70% of each day under cloud."""
    rng, shape = np.random.default_rng(seed), (side, side)
    axis = _CELL_DEGREES * (np.arange(side) + 0.5)
    cells = {"time": pd.date_range("2024-06-03", periods=days), "lat": axis, "lon": axis}
    values = 300 + 1.5 * matern(shape, 8, rng, finer) + rng.normal(0, 1, (days, 1, 1))
    values += 1.2 * weather(days, shape, 30, rng, finer) + 0.5 * weather(days, shape, 6, rng, finer)
    clouds = np.array([cloud_mask(shape, rng.uniform(0.3, 0.7), 5, rng) for _ in range(days)])
    truth = xr.DataArray(values, cells, name="lst", attrs={"units": "K"})
    return truth, truth.copy(data=values + rng.normal(0, 0.3, values.shape)).where(~clouds)


def random_polygons(side: int, rng: np.random.Generator) -> dict[str, shapely.Polygon]:
    found = {}
    for radius in _RADII_IN_CELLS:
        for number in range(12):
            corners = rng.uniform(radius, side - radius, 2) + rng.uniform(-radius, radius, (9, 2))
            found[f"{radius} {number}"] = shapely.MultiPoint(_CELL_DEGREES * corners).convex_hull
    return found


def true_means(truth: xr.DataArray, polygon: shapely.Polygon) -> pd.Series:
    """Average by exact intersections, which `series` does not use."""
    x, y = np.meshgrid(truth.lon, truth.lat)
    half = _CELL_DEGREES / 2
    cells = shapely.box(x - half, y - half, x + half, y + half)
    weights = shapely.area(shapely.intersection(cells, polygon)) * np.cos(np.radians(y))
    return (
        truth.weighted(xr.DataArray(weights, dims=("lat", "lon"))).mean(["lat", "lon"]).to_series()
    )


def checked_series(side: int, days: int, seed: int, finer: int = 4, **options: Any) -> pd.DataFrame:
    """Fit one simulated field, and return its series by day and by week, beside the truth."""
    truth, pixels = simulate(side, days, seed, finer)
    polygons = random_polygons(side, np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore", category=spatial_core.SpatialCoreWarning):
        product = spatial_core.fill(pixels, mask="none", seed=seed, **options)
        periods = ["day", "week"][: 1 + (days == 7)]
        found = {every: spatial_core.series(product, polygons, every=every) for every in periods}
    true = [true_means(truth, polygon) for polygon in polygons.values()]
    found["day"]["truth"] = np.concatenate(true)
    if "week" in found:
        found["week"]["truth"] = [own.mean() for own in true]
    rows = pd.concat(found, names=["every"]).reset_index("every")
    return rows.assign(
        radius=rows["name"].str.split().str[0].astype(float),
        held=(rows.lower <= rows.truth) & (rows.truth <= rows.upper),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--fields", type=int, default=12, help="of seven days; thrice as many of one"
    )
    parser.add_argument("--side", type=int, default=64)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument(
        "--finer", type=int, default=4, help="1 leaves out all detail within a cell"
    )
    given = parser.parse_args()
    for engine, days, fields in (
        ("multiscale", 1, 3 * given.fields),
        ("spacetime", 7, given.fields),
    ):
        seeds = range(fields)
        rows = pd.concat(
            checked_series(given.side, days, s, given.finer, draws=given.draws) for s in seeds
        )
        for every, own in rows.groupby("every"):
            cloudy = own[own.observed < 0.1]
            record(
                {"case": "simulated area means", "engine": engine, "every": every, "n": len(own)}
                | {
                    "draws": given.draws,
                    "finer": given.finer,
                    "coverage": round(own.held.mean(), 3),
                }
                | {"by_radius": own.groupby("radius").held.mean().round(3).to_dict()}
                | {"under_cloud": round(cloudy.held.mean(), 3) if len(cloudy) > 50 else None}
            )


if __name__ == "__main__":
    main()
