"""Run the Prefect flow on the simulated globe, and score it near data, far from it, and in the box.

For example: python -m benchmarks.globe --observations 900000
"""

import argparse
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import yaml
from scipy import ndimage
from scipy.special import ndtri

from benchmarks.measure import COMMAND, OUT, measure, record, sampler_figures, solver_figures
from benchmarks.simulated_globe import DAY, Globe, in_withheld_box
from spatial_core.validation.scores import gaussian_scores

# About 950,000 fine vertices and 200 parameter nodes, as in the sampler's paper.
_RESOLUTION, _NODE_SPACING = 0.18, 72
_TEST_PIXELS = 900_000
_NEAR_DEGREES = 0.75


def score(product: Path, globe: Globe) -> dict[str, Any]:
    lon, lat, value = globe.observe(globe.open_sea, _TEST_PIXELS, np.random.default_rng(1))
    day = xr.open_zarr(product).squeeze("time").load()
    reach = 2 * int(_NEAR_DEGREES / abs(float(day.lat[1] - day.lat[0]))) + 1
    day["near"] = day.n_obs.dims, ndimage.maximum_filter(day.n_obs > 0, reach, mode="wrap")
    places = {"lon": xr.DataArray(lon), "lat": xr.DataArray(lat)}
    nearest = day.sel(places, method="nearest").drop_vars(places)
    maps = day[["posterior_mean", "posterior_sd", "noise_sd"]]
    found = maps.interp(places).drop_vars(places).fillna(nearest[list(maps)])
    mean, sd = found.posterior_mean.values, np.hypot(found.posterior_sd, found.noise_sd).values
    box, near = in_withheld_box(lon, lat), nearest.near.values
    strata = {}
    for name, chosen in {"near": near & ~box, "far": ~near & ~box, "box": box}.items():
        chosen = chosen & np.isfinite(mean)
        if chosen.any():
            scores = gaussian_scores(value[chosen], mean[chosen], sd[chosen])
            inside = np.abs(value - mean)[chosen] <= ndtri(0.95) * sd[chosen]
            figures = {"rmse": scores["rmse"], "crps": scores["crps"], "cover_90": inside.mean()}
            strata[name] = {"n": inside.size} | {k: round(float(v), 4) for k, v in figures.items()}
    return strata


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--observations", type=int, default=900_000)
    parser.add_argument("--resolution", type=float, default=_RESOLUTION)
    parser.add_argument("--days", type=int, default=1, help="in the window, ending on the scored")
    parser.add_argument("--effort", default="standard")
    parser.add_argument("--sweeps", type=int, help="a fixed number, to time sweeps briefly")
    parser.add_argument("--cap", type=float, default=7200, help="seconds allowed")
    given = parser.parse_args()

    rng = np.random.default_rng(0)
    globe = Globe.simulate(rng)
    # The paper's two scales, so that every number of pixels meets the same meshes.
    model = {"node_spacing": _NODE_SPACING, "fine_scales": 1}
    model |= {"sweeps": given.sweeps} if given.sweeps else {}
    recipe = {
        "version": 1,
        "title": "SIMULATED global sea surface temperature",
        "sources": [{"inputs": ["SIMULATED-*.nc"]}],
        "grid": {"bbox": [-180, -90, 180, 90], "resolution": given.resolution},
        "fit": {"effort": given.effort, "model": model},
    }
    if given.days > 1:
        recipe |= {"fit": {"effort": given.effort}, "window": {"before": given.days - 1}}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        globe.write_granules(folder, given.observations, rng)
        for earlier in range(1, given.days):  # Only the analysis lasts: detail and clouds are new.
            Globe.simulate(rng).write_granules(folder, given.observations, rng, earlier)
        (folder / "globe.yaml").write_text(yaml.safe_dump(recipe))
        command = [COMMAND, "run", "globe.yaml", "--root", "root", "--date", DAY.date()]
        row = measure(command, folder, given.cap)
        if "seconds" in row:
            product = folder / "root" / "products" / "globe" / f"{DAY:%Y-%m-%d}.zarr"
            kept = OUT / f"simulated-globe-{given.observations}-{given.resolution}.zarr"
            shutil.copytree(product, kept, dirs_exist_ok=True)
            shutil.copy(product.with_suffix(".png"), kept.with_suffix(".png"))
            row |= (
                solver_figures(product)
                if given.days > 1
                else sampler_figures(product, row["seconds"])
            )
            row |= score(product, globe)
    record({"case": "simulated-globe", "arguments": vars(given)} | row)


if __name__ == "__main__":
    main()
