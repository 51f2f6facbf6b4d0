"""Rectangles of a grid's cells, which may straddle the antimeridian, and coarser grids over it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spatial_core.geometry.grid import Grid

Window = tuple[slice, slice]


def goes_round(grid: Grid) -> bool:
    """Return whether the column after the last would be the first again."""
    return grid.is_geographic and abs(grid.x.size * abs(grid.dx) - 360) < 0.01 * abs(grid.dx)


def coarser(grid: Grid, factor: float) -> Grid:
    """Return a grid with the same edges, whose cells are at most `factor` times as wide."""
    counts = (max(math.ceil(cells / factor), 2) for cells in grid.shape)
    rows, columns = (
        (np.arange(count) + 0.5) * cells / count - 0.5
        for count, cells in zip(counts, grid.shape, strict=True)
    )
    return Grid(*grid.coordinates(columns, rows), grid.crs)


@dataclass(frozen=True)
class Patch:
    """A rectangle of cells. On a grid that `goes_round`, its columns may run past either end."""

    rows: range
    columns: range

    @classmethod
    def whole(cls, grid: Grid) -> "Patch":
        return cls(range(grid.y.size), range(grid.x.size))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def grown(self, grid: Grid, rows: int, columns: int) -> "Patch":
        """Return this patch with a margin, as far as the grid goes and at most once round it."""
        height, width = grid.shape
        across = range(self.columns.start - columns, self.columns.stop + columns)
        if not goes_round(grid):
            across = range(max(across.start, 0), min(across.stop, width))
        elif len(across) >= width:
            across = range(width)
        return Patch(
            range(max(self.rows.start - rows, 0), min(self.rows.stop + rows, height)), across
        )

    def on(self, other: Grid, grid: Grid) -> "Patch":
        """Return the cells that cover this patch of `grid`, on an `other` with the same edges."""
        rows, columns = (
            range(own.start * count // cells, -(-own.stop * count // cells))
            for own, count, cells in zip(
                (self.rows, self.columns), other.shape, grid.shape, strict=True
            )
        )
        return Patch(rows, columns)

    def grid(self, whole: Grid) -> Grid:
        """Return the patch as a grid of its own."""
        turns, columns = np.divmod(np.array(self.columns), whole.x.size)
        x = whole.x[columns] + turns * math.copysign(360, whole.dx)
        return Grid(x, whole.y[self.rows.start : self.rows.stop], whole.crs)

    def overlaps(self, other: "Patch", grid: Grid) -> Iterator[tuple[Window, Window]]:
        """Yield each rectangle that the two share, as slices of this patch and of the other."""
        if not (rows := _shared(self.rows, other.rows, 0)):
            return
        for turn in (0, -1, 1) if goes_round(grid) else (0,):
            if columns := _shared(self.columns, other.columns, turn * grid.x.size):
                yield (rows[0], columns[0]), (rows[1], columns[1])

    def touches(self, other: "Patch", grid: Grid) -> bool:
        return any(self.overlaps(other, grid))

    def cut(self, rows: int, columns: int) -> list["Patch"]:
        """Cut it into patches of this shape, row by row. The last of each kind may be smaller."""
        return [
            Patch(self.rows[top : top + rows], self.columns[left : left + columns])
            for top in range(0, len(self.rows), rows)
            for left in range(0, len(self.columns), columns)
        ]


def _shared(own: range, other: range, shift: int) -> tuple[slice, slice] | None:
    start, stop = max(own.start, other.start + shift), min(own.stop, other.stop + shift)
    if start >= stop:
        return None
    first = other.start + shift
    return slice(start - own.start, stop - own.start), slice(start - first, stop - first)
