"""Run the Prefect flow on the simulated globe, and score it near data, far from it, and in the box.

For example: python -m benchmarks.globe --observations 900000
"""

import argparse
import shutil
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import yaml
from scipy import ndimage
from scipy.special import ndtri

from benchmarks.figures import fit_figures
from benchmarks.measure import OUT, record
from benchmarks.revisions import (
    WORKING_TREE,
    Installation,
    add_comparison_options,
    compare,
    install_revision,
)
from benchmarks.scoring import predict_at, score_predictions
from benchmarks.simulated_globe import DAY, Globe, in_withheld_box

# About 950,000 fine vertices and 200 parameter nodes, as in the sampler's paper.
_RESOLUTION, _NODE_SPACING = 0.18, 72
_TEST_PIXELS = 900_000
_NEAR_DEGREES = 0.75


def score(product: Path, globe: Globe) -> dict[str, Any]:
    """Score a product on new pixels all over the open sea, with the coverage of 90% intervals."""
    lon, lat, value = globe.observe(globe.open_sea, _TEST_PIXELS, np.random.default_rng(1))
    dataset = xr.open_zarr(product).load()
    observed = dataset.n_obs.squeeze("time") > 0
    width = 2 * int(_NEAR_DEGREES / abs(float(dataset.lat[1] - dataset.lat[0]))) + 1
    near = observed.copy(data=ndimage.maximum_filter(observed, width, mode="wrap"))
    is_near = near.sel(lon=xr.DataArray(lon), lat=xr.DataArray(lat), method="nearest").values
    stratum = np.select([in_withheld_box(lon, lat), is_near], ["box", "near"], "far")
    truth = pd.DataFrame(
        {"date": f"{DAY:%Y-%m-%d}", "x": lon, "y": lat, "value": value, "stratum": stratum}
    )
    mean, sd = predict_at(dataset, truth)
    at_sea = np.isfinite(mean)  # The grid's mask is coarser than the simulated coast.
    scores = score_predictions(truth[at_sea], mean[at_sea], sd[at_sea])
    covered = np.abs(value - mean) <= ndtri(0.95) * sd
    for name, figures in scores["strata"].items():
        figures["cover_90"] = round(float(covered[at_sea & (stratum == name)].mean()), 4)
    return scores


def make_recipe(resolution: float, days: int, effort: str, sweeps: int | None) -> dict[str, Any]:
    recipe = {
        "version": 1,
        "title": "SIMULATED global sea surface temperature",
        "sources": [{"inputs": ["SIMULATED-*.nc"]}],
        "grid": {"bbox": [-180, -90, 180, 90], "resolution": resolution},
    }
    if days > 1:
        return recipe | {"fit": {"effort": effort}, "window": {"before": days - 1}}
    # The paper's two scales, so that every number of pixels meets the same meshes.
    model = {"node_spacing": _NODE_SPACING, "fine_scales": 1}
    model |= {"sweeps": sweeps} if sweeps else {}
    return recipe | {"fit": {"effort": effort, "model": model}}


def run_flow(
    folder: Path, globe: Globe, name: str, cap_seconds: float, installation: Installation
) -> tuple[dict[str, Any], Path]:
    """Run the recipe in `folder` on an empty root, and return the figures and the product.

    The product and its quicklook are kept in the output folder, under `name`.
    """
    suffix = "" if installation == WORKING_TREE else f"-{installation.name}"
    kept = OUT / f"{name}{suffix}.zarr"
    shutil.rmtree(folder / "root", ignore_errors=True)
    arguments = ["run", "globe.yaml", "--root", "root", "--date", DAY.date()]
    cost = installation.measure(arguments, folder, cap_seconds)
    if "seconds" not in cost:
        return cost, kept
    product = folder / "root" / "products" / "globe" / f"{DAY:%Y-%m-%d}.zarr"
    shutil.rmtree(kept, ignore_errors=True)
    shutil.copytree(product, kept)
    shutil.copy(product.with_suffix(".png"), kept.with_suffix(".png"))
    return score(kept, globe) | cost | fit_figures(kept, cost["seconds"]), kept


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--observations", type=int, default=900_000)
    parser.add_argument("--resolution", type=float, default=_RESOLUTION)
    parser.add_argument("--days", type=int, default=1, help="in a window ending on the scored day")
    parser.add_argument("--effort", default="standard")
    parser.add_argument("--sweeps", type=int, help="a fixed number, to time sweeps briefly")
    parser.add_argument("--panel-size", type=int)
    parser.add_argument("--cap", type=float, default=7200, help="seconds allowed")
    add_comparison_options(parser)
    given = parser.parse_args()
    revision = install_revision(given.against) if given.against else None

    rng = np.random.default_rng(0)
    globe = Globe.simulate(rng)
    recipe = make_recipe(given.resolution, given.days, given.effort, given.sweeps)
    recipe["fit"] |= {"panel_size": given.panel_size} if given.panel_size else {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        globe.write_granules(folder, given.observations, rng)
        for earlier in range(1, given.days):  # Only the analysis lasts: detail and clouds are new.
            Globe.simulate(rng).write_granules(folder, given.observations, rng, earlier)
        (folder / "globe.yaml").write_text(yaml.safe_dump(recipe))
        name = f"simulated-globe-{given.observations}-{given.resolution}"
        name += f"-panels-{given.panel_size}" if given.panel_size else ""
        trial = partial(run_flow, folder, globe, name, given.cap)
        label = {"case": "simulated-globe", "arguments": vars(given)}
        if revision:
            compare(label, trial, revision, given.repeats)
        else:
            record(label | trial(WORKING_TREE)[0])


if __name__ == "__main__":
    main()
