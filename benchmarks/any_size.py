"""Run large simulated grids through the flow in panels, and replay their tasks on 64 workers.

python -m benchmarks.any_size globe --resolution 0.05
python -m benchmarks.any_size globe --resolution 0.158 --workers 1
python -m benchmarks.any_size tiles
python -m benchmarks.any_size replay benchmarks/out/any-size-globe-0.05.zarr
"""

import argparse
import json
import logging
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
import yaml
from distributed import Client, LocalCluster, wait
from spatial_core.flows.recipes.loading import load_recipe

from benchmarks import globe
from benchmarks.measure import OUT, record
from benchmarks.revisions import WORKING_TREE
from benchmarks.scoring import predict_at, score_predictions
from benchmarks.simulated_globe import DAY, Globe
from benchmarks.simulated_tiles import LAST_DAY, write_tiles
from spatial_core.planning.outline import PANEL_SIZE

_PIXELS_PER_CELL = 0.8  # Of the whole grid: about four in each clear cell at sea.
_WINDOW_DAYS, _STAND_INS, _CAP_SECONDS = 5, 64, 9000


def run_night(
    folder: Path, recipe: dict[str, Any], day: object, name: str, workers: int | None
) -> tuple[dict[str, Any], Path]:
    """Run one night on an empty root, and return its costs and the product, which is kept."""
    (folder / "night.yaml").write_text(yaml.safe_dump(recipe))
    arguments = ["run", "night.yaml", "--root", "root", "--date", day]
    cost = WORKING_TREE.measure(
        arguments + ["--workers", workers] * bool(workers), folder, _CAP_SECONDS
    )
    product, kept = folder / "root" / "products" / "night" / f"{day}.zarr", OUT / f"{name}.zarr"
    shutil.rmtree(kept, ignore_errors=True)
    shutil.move(product, kept)
    shutil.move(product.with_suffix(".png"), kept.with_suffix(".png"))
    provenance = json.loads(xr.open_zarr(kept).provenance)
    stages, (own,) = provenance["task_seconds"].values(), provenance["days"].values()
    working = sum(sum(stage["tasks"]) for stage in stages)
    alone = cost["seconds"] - sum(stage["in_all"] for stage in stages)
    return cost | {
        "cells": provenance["settings"]["mask"]["cells"],
        "pixels": own["n_obs"],
        "panels": [own["settings"]["panels"][key] for key in ("count", "fitted")],
        "converged": own["convergence"]["summary"],
        "files": sum(path.is_file() for path in kept.rglob("*")),
        "worker_seconds": round(working),
        "driver_alone_seconds": round(alone, 1),
        "driver_alone_share": round(alone / working, 4),
    }, kept


def run_globe(resolution: float, workers: int | None) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    truth = Globe.simulate(rng)
    recipe = globe.make_recipe(resolution, 1, "standard", None) | {
        "fit": {"panel_size": PANEL_SIZE}
    }
    with tempfile.TemporaryDirectory() as scratch:
        count = round(_PIXELS_PER_CELL * 360 * 180 / resolution**2)
        truth.write_granules(Path(scratch), count, rng)
        name = f"any-size-globe-{resolution}"
        figures, product = run_night(Path(scratch), recipe, DAY.date(), name, workers)
    return figures | globe.score(product, truth)


def run_tiles(count: int | None, workers: int | None) -> dict[str, Any]:
    tiles = load_recipe("modis-lst-day-conus").search.tiles[:count]
    recipe = {
        "version": 1,
        "title": "SIMULATED land surface temperature",
        "sources": [{"use": "modis-lst-day", "inputs": ["*.hdf"], "cmr": []}],
        "window": {"before": _WINDOW_DAYS - 1},
        "fit": {"panel_size": PANEL_SIZE},
    }
    with tempfile.TemporaryDirectory() as scratch:
        truth = write_tiles(Path(scratch), tiles, _WINDOW_DAYS)
        name = f"any-size-tiles-{len(tiles)}"
        figures, product = run_night(Path(scratch), recipe, LAST_DAY, name, workers)
    return figures | score_predictions(truth, *predict_at(xr.open_zarr(product), truth))


def replay(product: Path) -> dict[str, Any]:
    """Run a product's stages in turn on a real scheduler, with tasks that sleep as long as its did.

    It is a simulation: the stand-ins neither read nor write, and nothing slows them.
    """
    stages = json.loads(xr.open_zarr(product).provenance)["task_seconds"]
    settings: dict[str, Any] = {
        "processes": False,
        "dashboard_address": None,
        "silence_logs": logging.ERROR,
    }
    # The stand-ins share one process, whose memory each would take for its own.
    settings["memory_limit"] = 0
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        LocalCluster(
            n_workers=_STAND_INS, threads_per_worker=1, host="127.0.0.1", protocol="tcp", **settings
        ) as cluster,
        Client(cluster) as client,
    ):
        seconds = {}
        for name, stage in stages.items():
            began = time.perf_counter()
            tasks = enumerate(stage["tasks"])  # In the order in which they were submitted.
            wait([client.submit(time.sleep, own, pure=False, priority=-k) for k, own in tasks])
            seconds[name] = round(time.perf_counter() - began, 1)
    working = sum(sum(stage["tasks"]) for stage in stages.values())
    efficiency = working / _STAND_INS / sum(seconds.values())
    return {"simulated_seconds": seconds, "simulated_efficiency": round(efficiency, 3)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["globe", "tiles", "replay"])
    parser.add_argument("product", nargs="?", type=Path, help="whose tasks to replay")
    parser.add_argument("--resolution", type=float, default=0.05, help="of the globe")
    parser.add_argument("--tiles", type=int, help="only the first so many")
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    if given.what == "replay":
        figures = replay(given.product)
    elif given.what == "globe":
        figures = run_globe(given.resolution, given.workers)
    else:
        figures = run_tiles(given.tiles, given.workers)
    arguments = {key: str(value) for key, value in vars(given).items() if value}
    record({"case": f"simulated {given.what} in panels", "arguments": arguments} | figures)


if __name__ == "__main__":
    main()
