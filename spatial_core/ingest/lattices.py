"""Keeping gridded inputs on their own cells: joining and cropping."""

from collections.abc import Sequence

import numpy as np

from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.places import LONLAT, centre_blocks, convert, same_crs
from spatial_core.ingest.record import Bounds

MAX_GRID_CELLS = 50_000_000
_TOLERANCE = 0.05  # Of a cell. Float32 coordinates are seldom better than a hundredth.


def require_workable_size(rows: float, columns: float) -> None:
    if rows * columns > MAX_GRID_CELLS:
        raise InputError(
            f"The output grid would have {rows:,.0f} by {columns:,.0f} cells, and the limit is "
            f"{MAX_GRID_CELLS:,} in all. Give a coarser --resolution or a smaller --bbox."
        )


def join(grids: Sequence[Grid]) -> Grid | None:
    """The smallest grid that has all their cells, or None if they share no lattice."""
    first = grids[0]
    columns, rows = [], []
    for grid in grids:
        if not same_crs(grid.crs, first.crs):
            return None
        for found, index in zip((columns, rows), first.index(grid.x, grid.y), strict=True):
            whole = np.rint(index)
            if np.abs(index - whole).max() > _TOLERANCE or np.median(np.abs(np.diff(whole))) != 1:
                return None
            found.append(whole)
    x = _extended(first.x, first.dx, np.concatenate(columns))
    y = _extended(first.y, first.dy, np.concatenate(rows))
    if first.is_geographic and x.min() < -180 <= first.x.min():
        x = x + 360  # Across the antimeridian, longitudes run on past 180.
    return Grid(x, y, first.crs)


def _extended(axis: np.ndarray, step: float, indices: np.ndarray) -> np.ndarray:
    before = axis[0] + step * np.arange(indices.min(), 0)
    after = axis[0] + step * np.arange(axis.size, indices.max() + 1)
    return np.concatenate([before, axis, after])


def crop(grid: Grid, box: Bounds) -> Grid | None:
    """The rows and columns with a cell centre in a box whose east is not below its west.

    The box is in degrees, or in a plane's own units. None if that leaves under two of either.
    """
    west, south, east, north = box
    if grid.crs is not None and grid.crs.is_projected:
        in_rows, in_columns = np.zeros(grid.y.size, bool), np.zeros(grid.x.size, bool)
        for rows, x, y in centre_blocks(grid):
            lon, lat = convert(x, y, grid.crs, LONLAT)
            inside = ((lon - west) % 360 <= east - west) & (lat >= south) & (lat <= north)
            in_rows[rows] = inside.any(axis=1)
            in_columns |= inside.any(axis=0)
    else:
        slack = 1e-3 * abs(grid.dx)  # A centre on the edge is inside, float32 or not.
        in_rows = (grid.y >= south - slack) & (grid.y <= north + slack)
        eastward = (grid.x - west + slack) % 360 if grid.is_geographic else grid.x - west + slack
        in_columns = (eastward >= 0) & (eastward <= east - west + 2 * slack)
    if in_rows.sum() < 2 or in_columns.sum() < 2:
        return None

    columns = _span(grid.x, in_columns)
    if grid.wraps and columns.size > in_columns.sum():  # The box lies across the grid's seam.
        columns = grid.x[in_columns]
        columns = np.unique(columns - 360 * np.floor((columns - west + slack) / 360))
        columns = columns if grid.dx > 0 else columns[::-1]
    return Grid(columns, _span(grid.y, in_rows), grid.crs)


def _span(axis: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    index = np.flatnonzero(chosen)
    return axis[index[0] : index[-1] + 1]
