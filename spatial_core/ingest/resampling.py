"""Masks and covariates brought onto the output grid.

Each output cell looks its value up through `Grid.index`, the path that the pixels take. So the
antimeridian, longitudes from 0 to 360 and grids with no CRS need no cases of their own.
"""

import math
from pathlib import Path
from typing import Literal

import numpy as np

from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.places import centre_blocks, convert
from spatial_core.ingest.rasters import Raster, open_raster

Kind = Literal["numbers", "classes", "mask"]

_MAX_SAMPLES = 10  # Along each side of an output cell.
_MAX_WINDOW_CELLS = 1 << 23
_SNAP = 1e-2  # Of a cell: nearer than this to a raster cell's centre is on it.


def resample(path: Path, label: str, grid: Grid, kind: Kind) -> np.ndarray:
    """A raster on `grid`, with NaN in its holes and beyond its edges.

    A finer raster gives each cell's mean or commonest class; any other is interpolated
    bilinearly or gives its nearest class. A mask has the classes 0 and 1.
    """
    values = np.empty(grid.shape)
    with open_raster(path, label) as raster:
        across, along = _samples_per_cell(raster.grid, grid)
        dx, dy = np.meshgrid(_sample_offsets(across), _sample_offsets(along))
        for rows, x, y in centre_blocks(grid, (1 << 20) // dx.size):
            column, row = _locate(
                raster.grid,
                grid,
                x[..., None] + dx.ravel() * grid.dx,
                y[..., None] + dy.ravel() * grid.dy,
            )
            if kind == "numbers" and dx.size == 1:
                values[rows] = _bilinear(raster, column[..., 0], row[..., 0])
                continue
            samples = _look_up(raster, np.floor(column + 0.5), np.floor(row + 0.5))
            if kind == "numbers":
                values[rows] = _mean(samples, np.ones(samples.shape))
                continue
            if kind == "mask":  # A hole is a vote for "outside".
                samples = (np.nan_to_num(samples) != 0).astype(float)
            if (samples[np.isfinite(samples)] % 1).any():
                raise InputError(
                    f"{path} holds fractions, so it cannot give the classes of {label}. Give "
                    "whole numbers, or use --covariate."
                )
            values[rows] = _commonest(samples)
    return values


def _sample_offsets(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count - 0.5


def _locate(source: Grid, grid: Grid, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    with np.errstate(invalid="ignore"):
        indices = source.index(*convert(x, y, grid.crs, source.crs))
        return tuple(np.where(np.abs(i - np.rint(i)) < _SNAP, np.rint(i), i) for i in indices)


def _samples_per_cell(source: Grid, grid: Grid) -> list[int]:
    """How many raster cells a typical output cell spans, in x and in y."""
    x, y = np.meshgrid(grid.x[:: grid.x.size // 9 + 1], grid.y[:: grid.y.size // 9 + 1])
    column, row = _locate(source, grid, x, y)
    counts = []
    for dx, dy in ((grid.dx, 0.0), (0.0, grid.dy)):
        next_column, next_row = _locate(source, grid, x + dx, y + dy)
        spans = np.hypot(next_column - column, next_row - row)
        span = np.median(spans[np.isfinite(spans)]) if np.isfinite(spans).any() else 1
        counts.append(1 if span < 1.5 else min(_MAX_SAMPLES, math.ceil(span - 0.1)))
    return counts


def _look_up(raster: Raster, column: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Values at whole indices, reading strips of bounded size."""
    rows, columns = raster.grid.shape
    if raster.grid.wraps:
        column = column % round(360 / abs(raster.grid.dx))
    inside = (column >= 0) & (column < columns) & (row >= 0) & (row < rows)
    values = np.full(column.shape, np.nan)
    if not inside.any():
        return values
    column, row = column[inside].astype(int), row[inside].astype(int)
    left, right, end = int(column.min()), int(column.max()) + 1, int(row.max()) + 1
    height = max(1, _MAX_WINDOW_CELLS // (right - left))
    found = np.empty(row.size)
    for top in range(int(row.min()), end, height):
        strip = (row >= top) & (row < top + height)
        if strip.any():
            window = raster.read(slice(top, min(top + height, end)), slice(left, right))
            found[strip] = window[row[strip] - top, column[strip] - left]
    values[inside] = np.where(np.isfinite(found), found, np.nan)
    return values


def _bilinear(raster: Raster, column: np.ndarray, row: np.ndarray) -> np.ndarray:
    columns = np.floor(column)[..., None] + np.array([0, 1, 0, 1])
    rows = np.floor(row)[..., None] + np.array([0, 0, 1, 1])
    with np.errstate(invalid="ignore"):
        weights = (1 - np.abs(columns - column[..., None])) * (1 - np.abs(rows - row[..., None]))
    corners = _look_up(raster, columns, rows)
    # A cell is a hole when its nearest raster cell is, so holes neither grow nor shrink.
    nearest = np.take_along_axis(corners, weights.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    return np.where(np.isnan(nearest), np.nan, _mean(corners, weights))


def _mean(samples: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weights = np.where(np.isnan(samples), 0, weights)
    with np.errstate(invalid="ignore"):
        return (np.nan_to_num(samples) * weights).sum(axis=-1) / weights.sum(axis=-1)


def _commonest(samples: np.ndarray) -> np.ndarray:
    """The mode along the last axis, ignoring NaN. A tie goes to the greater class."""
    ordered = np.sort(samples, axis=-1)[..., ::-1]
    votes = [(ordered == ordered[..., [k]]).sum(axis=-1) for k in range(ordered.shape[-1])]
    return np.take_along_axis(ordered, np.argmax(votes, axis=0)[..., None], axis=-1)[..., 0]
