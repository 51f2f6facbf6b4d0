"""Fit a case in small panels and in one piece, and measure how far the two differ.

    python -m benchmarks.panels viirs-tile --size 300
    python -m benchmarks.panels hatteras --size 128 --draws 96 --cloudy-panel
    python -m benchmarks.panels --products whole.zarr panels.zarr

Options that are not listed here are passed on to `spatial-core fill`.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from benchmarks.cases import BenchmarkCase, list_cases, run_fill
from benchmarks.measure import OUT, record
from spatial_core.geometry.grid import Grid
from spatial_core.panels.layout import Panel, cut_levels
from spatial_core.products.dataset.schema import FILLED, OUTSIDE

_CAP_SECONDS = 7200


def differences(whole: xr.Dataset, panels: xr.Dataset, cells: np.ndarray) -> dict[str, float]:
    """Return how far the mean moves, in the whole fit's SDs, and the ratio of the SDs."""
    mean, sd, other_mean, other_sd = (
        each[name].to_numpy()[cells].astype(float)
        for each in (whole, panels)
        for name in ("posterior_mean", "posterior_sd")
    )
    shift, ratio = (other_mean - mean) / sd, other_sd / sd
    figures = {
        "rms_shift": np.sqrt(np.mean(shift**2)),
        "median_sd_ratio": np.median(ratio),
        "mean_sd_ratio": ratio.mean(),
    }
    return {name: round(float(figure), 3) for name, figure in figures.items()}


def compare_products(whole: Path, panels: Path) -> dict[str, Any]:
    first, second = xr.open_zarr(whole), xr.open_zarr(panels)
    figures = {"gaps": differences(first, second, first["mask"].to_numpy() == FILLED)}
    if (whole / "draws").exists():
        figures["area_means"] = _area_means(whole, panels)
    return figures


def _panels_of(product: xr.Dataset, size: int) -> list[Panel]:
    y, x = (product[axis].to_numpy() for axis in product["mask"].dims[1:])
    return cut_levels(Grid(x, y, None), size, on_sphere=False)[0].panels


def _area_means(whole: Path, panels: Path) -> dict[str, Any]:
    """Compare the SDs of means over squares as wide as a panel, about each corner of four."""
    product = xr.open_zarr(panels)
    day, *_ = json.loads(product.provenance)["days"].values()
    size, ratios = day["settings"]["panels"]["size"], []
    draws = [xr.open_zarr(each, group="draws").posterior_draws for each in (whole, panels)]
    for core in (panel.core for panel in _panels_of(product, size)):
        if core.rows.start and core.columns.start:
            rows, columns = (
                slice(max(own.start - size // 2, 0), own.start + size // 2)
                for own in (core.rows, core.columns)
            )
            if (product["mask"][0, rows, columns] != OUTSIDE).mean() > 0.5:
                boxes = (each[..., rows, columns].to_numpy() for each in draws)
                sds = [np.nanmean(box, axis=(2, 3), dtype=float).std(axis=1) for box in boxes]
                ratios += (sds[1] / sds[0]).tolist()
    low, median, high = np.quantile(ratios, [0.1, 0.5, 0.9]).round(3).tolist()
    return {"count": len(ratios), "median_sd_ratio": median, "tenth": low, "ninetieth": high}


def with_cloudy_panel(case: BenchmarkCase, whole: Path, size: int) -> tuple[BenchmarkCase, Panel]:
    """Write a case's pixels again without those of one whole window: that of the fullest panel."""
    product = xr.open_zarr(whole).load()
    seen = xr.open_zarr(whole, group="diagnostics").observation_mean.load()
    inside = product["mask"][0] != OUTSIDE
    panel = max(
        _panels_of(product, size), key=lambda p: int(inside[p.window.rows, p.window.columns].sum())
    )
    seen[:, panel.window.rows, panel.window.columns] = np.nan
    seen.attrs = {
        k: v for k, v in product.posterior_mean.attrs.items() if k != "ancillary_variables"
    }
    folder = OUT / f"{case.name}-cloudy"
    folder.mkdir(exist_ok=True)
    seen.drop_encoding().to_dataset(name="value").to_netcdf(folder / "train.nc")
    mask = inside.drop_vars("time").astype(np.int8).assign_attrs(product["mask"].attrs)
    mask.attrs = {key: text for key, text in mask.attrs.items() if key == "grid_mapping"}
    mask.drop_encoding().to_dataset(name="mask").to_netcdf(folder / "mask.nc")
    return BenchmarkCase(folder.name, folder, ["train.nc", "--mask", "mask.nc"]), panel


def fit_both(
    case: BenchmarkCase, size: int, options: list[str], reuse: bool
) -> tuple[dict[str, Any], Path, Path]:
    """Return both fits' scores and costs, and their products."""
    whole, figures = OUT / f"{case.name}-default.zarr", {}
    if not (reuse and whole.exists()):
        figures["whole"] = run_fill(case, "default", options, _CAP_SECONDS)[0]
    apart = BenchmarkCase(f"{case.name}-{size}", case.folder, case.arguments)
    figures["panels"], panels = run_fill(
        apart, "default", [*options, "--panel-size", str(size)], _CAP_SECONDS
    )
    kept = "crps", "coverage", "seconds", "cpu_seconds", "peak_gib", "converged"
    figures = {name: {k: own[k] for k in kept if k in own} for name, own in figures.items()}
    return figures, whole, panels


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--size", type=int, default=128, help="the panels' width")
    parser.add_argument("--cloudy-panel", action="store_true", help="also with one panel hidden")
    parser.add_argument("--reuse", action="store_true", help="keep an earlier fit in one piece")
    parser.add_argument("--products", nargs=2, type=Path, help="compare these, and fit nothing")
    given, options = parser.parse_known_args()
    if given.products:
        record({"products": list(map(str, given.products))} | compare_products(*given.products))
    for case in (list_cases()[name] for name in given.cases):
        label = {"case": case.name, "panel_size": given.size, "options": options}
        figures, whole, panels = fit_both(case, given.size, options, given.reuse)
        record(label | figures | compare_products(whole, panels))
        if given.cloudy_panel:
            cloudy, panel = with_cloudy_panel(case, whole, given.size)
            _, whole, panels = fit_both(cloudy, given.size, [], given.reuse)
            first, second = xr.open_zarr(whole), xr.open_zarr(panels)
            core = np.zeros(first["mask"].shape, bool)
            core[np.ix_(range(len(core)), panel.core.rows, panel.core.columns)] = True
            hidden = core & (first["mask"].to_numpy() != OUTSIDE)
            record(label | {"cloudy_panel": differences(first, second, hidden)})


if __name__ == "__main__":
    main()
