"""The size of a field's gradient, and its SD, from joint draws."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from spatial_core.geometry.grid import Grid
from spatial_core.geometry.steepness import slope


def gradient_maps(draws: xr.DataArray, grid: Grid) -> tuple[da.Array, da.Array]:
    """Return the mean and SD over the draws of |∇field|, per km, by day and lazily.

    The gradient of the posterior mean would fade under cloud, where that mean is smooth. Each draw
    keeps fronts there, each in its own place, so the size stays typical and its SD grows.
    """
    values = da.asarray(draws.data)
    outside = {2: np.nan, 3: "periodic" if grid.wraps else np.nan}
    down, across = (
        da.map_overlap(
            partial(slope, axis=axis),
            values,
            depth={axis: 1},
            boundary=outside,
            dtype=values.dtype,
        ).rechunk(values.chunks)
        for axis in (2, 3)
    )
    axes = (
        da.from_array(own, (sizes,))
        for own, sizes in zip((grid.y, grid.x), values.chunks[2:], strict=True)
    )
    y, x = axes
    metric = da.blockwise(
        partial(_inverse_metric, grid), "kij", y, "i", x, "j", new_axes={"k": 3}, dtype=np.float32
    )
    squared = metric[0] * across**2 + 2 * metric[1] * across * down + metric[2] * down**2
    sizes = da.where(da.isnan(values), np.nan, da.sqrt(da.maximum(squared, 0)))
    return sizes.mean(axis=1), sizes.std(axis=1, ddof=1)


def _inverse_metric(grid: Grid, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the terms that turn slopes per column and per row into a squared slope per km."""
    with np.errstate(invalid="ignore", divide="ignore"):
        across, down = grid.cell_sides(*np.meshgrid(x, y))
        xx, xy, yy = ((a * b).sum(-1) for a, b in ((across, across), (across, down), (down, down)))
        return (np.array([yy, -xy, xx]) / (xx * yy - xy**2)).astype(np.float32)
