"""Time `series` on a simulated year of 1200 by 1200 cells, and count what a box reads of a cube.

python -m benchmarks.series --draws 0 8 32

Eight nights are written and the others are hard links, so the files come from the page cache.
"""

import argparse
import datetime
import json
import os
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from pyproj import CRS

import spatial_core
from benchmarks.measure import record
from benchmarks.revisions import WORKING_TREE
from benchmarks.simulated_examples import smooth_field
from spatial_core.geometry.grid import Grid
from spatial_core.location import Location
from spatial_core.problem import Estimate, FitOptions
from spatial_core.products.archive.publishing import publish
from spatial_core.products.archive.root import product_store
from spatial_core.products.dataset.assembly import assemble
from spatial_core.products.dataset.provenance import describe_run
from spatial_core.validation.convergence import Verdict

_SIDE, _DAYS, _WRITTEN, _POLYGONS, _CELL_METRES = 1200, 365, 8, 100, 926.625433
_AXIS = _CELL_METRES * (np.arange(_SIDE) + 0.5)
_GRID = Grid(_AXIS, _CELL_METRES * 6000 - _AXIS, CRS("+proj=sinu +R=6371007.181"))


def write_year(root: Path, draws: int, rng: np.random.Generator) -> None:
    days = [datetime.date(2024, 1, 1) + datetime.timedelta(n) for n in range(_DAYS)]
    stores = [product_store(Location.parse(root), "lst", day) for day in days]
    for day, store in zip(days[:_WRITTEN], stores, strict=False):
        mean = 295 + 4 * smooth_field(_GRID.shape, 3, rng) + rng.normal(0, 0.5, _GRID.shape)
        sd, seen = rng.uniform(0.3, 2, _GRID.shape), smooth_field(_GRID.shape, 9, rng) > 0
        maps = mean.astype("f4") + rng.standard_normal((draws, *_GRID.shape), "f4")
        verdict = Verdict(True, "it is simulated", "", {})
        estimate = Estimate(
            mean,
            sd,
            sd / 4,
            1 * seen,
            xr.Dataset(),
            verdict,
            {},
            {},
            "",
            draws=maps if draws else None,
        )
        described = {"inputs": [], "settings": {}, "timings": {}, "workers": 1}
        provenance = describe_run(options=FitOptions(), estimates={day: estimate}, **described)
        named = {"quantity": "lst", "variable": "lst", "units": "K", "provenance": provenance}
        everywhere = np.ones(_GRID.shape, bool)
        publish(assemble(_GRID, everywhere, {day: estimate}, observed={day: mean}, **named), store)
    for number, store in list(enumerate(stores))[_WRITTEN:]:
        shutil.copytree(stores[number % _WRITTEN].path, store.path, copy_function=os.link)


def write_polygons(path: Path, rng: np.random.Generator) -> None:
    """Write rounds of about 100 cells, scattered so that every chunk has some."""
    lon, lat = _GRID.to_lonlat(*_GRID.coordinates(*rng.uniform(20, _SIDE - 20, (2, _POLYGONS))))
    shapes = shapely.buffer(shapely.points(lon, lat), 0.055)
    features = [
        {"type": "Feature", "properties": {}, "geometry": s.__geo_interface__} for s in shapes
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def share_of_chunks_read(rng: np.random.Generator) -> float:
    """Fill a box over 3% of a lazy cube of 20 by 20 chunks, which it does not line up with."""
    axis, read = 0.01 * (np.arange(600) + 0.5), []
    values = 290 + smooth_field((600, 600), 8, rng) + rng.normal(0, 0.1, (600, 600))
    cube = xr.DataArray(values, {"lat": axis, "lon": axis}, name="t").chunk(30)

    def note(block: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        read.append(block_id)
        return block

    counted = cube.copy(data=cube.data.map_blocks(note, meta=np.empty((0, 0))))
    with warnings.catch_warnings(action="ignore", category=spatial_core.SpatialCoreWarning):
        spatial_core.fill(counted, bbox=(2.05, 2.05, 3.09, 3.09), date="2024-06-01", effort="quick")
    return len(read) / cube.data.npartitions


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, nargs="+", default=[0, 8, 32])
    for draws in parser.parse_args().draws:
        with tempfile.TemporaryDirectory() as scratch:
            folder, rng = Path(scratch), np.random.default_rng(0)
            write_year(folder / "root", draws, rng)
            write_polygons(folder / "polygons.geojson", rng)
            arguments = ["series", "root", "--area", "polygons.geojson", "--out", "series.csv"]
            cost = WORKING_TREE.measure(arguments, folder, 1000)
            rows = len(pd.read_csv(folder / "series.csv"))
        record({"case": "simulated year of series", "draws": draws, "rows": rows} | cost)
    share = share_of_chunks_read(np.random.default_rng(0))
    record({"case": "3% box of a simulated lazy cube", "share_of_chunks_read": share})


if __name__ == "__main__":
    main()
