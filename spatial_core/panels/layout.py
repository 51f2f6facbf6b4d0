"""Cutting a grid into overlapping panels, under ever coarser overviews until one fit is enough."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from spatial_core.geometry.grid import Grid
from spatial_core.geometry.patches import Patch, coarser, goes_round

HALO = 32  # The cells by which a panel's window reaches beyond its core.
BLOCK = 4  # The width of an overview's cell, in the cells below it.
_FEWEST_IN_A_RING = 3  # With fewer panels round a parallel, they would meet themselves.


@dataclass(frozen=True)
class Panel:
    """A window that is fitted by itself. The cores of a level's panels tile its grid."""

    level: int  # 0 on the product's grid, and one more for each overview.
    number: int
    core: Patch
    window: Patch
    stretch: float  # How many columns are as wide as a row is high, where meridians converge.
    is_ring: bool  # Whether it goes right round the globe.

    @property
    def name(self) -> str:
        return f"{self.level}-{self.number}"

    def weights(self) -> np.ndarray:
        """Return the window's weights in a blend, which fall smoothly to zero at each cut edge."""
        down = _taper(self.core.rows, self.window.rows)
        across = _taper(self.core.columns, self.window.columns)
        return np.outer(down, across).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Level:
    grid: Grid
    panels: list[Panel]


def cut_levels(grid: Grid, size: int, on_sphere: bool) -> list[Level]:
    """Cut the grid into panels of about `size` cells a side, and likewise each overview of it."""
    levels = [Level(grid, _cut(grid, size, on_sphere, 0))]
    while True:
        grid, level = coarser(grid, BLOCK), len(levels)
        if grid.x.size * grid.y.size <= (size + 2 * HALO) ** 2:
            whole = Patch.whole(grid)
            return [*levels, Level(grid, [Panel(level, 0, whole, whole, 1, goes_round(grid))])]
        levels.append(Level(grid, _cut(grid, size, on_sphere, level)))


def smoothstep(share: np.ndarray) -> np.ndarray:
    share = np.clip(share, 0, 1)
    return share * share * (3 - 2 * share)


def _cut(grid: Grid, size: int, on_sphere: bool, level: int) -> list[Panel]:
    """Cut bands of rows. On a sphere a mesh grows with the area, so polar bands have few panels."""
    panels: list[Panel] = []
    width, converges = grid.x.size, on_sphere and grid.is_geographic
    for top, bottom in pairwise(_band_edges(grid, size, converges)):
        latitudes = np.abs(grid.y[top:bottom]) if converges else np.zeros(1)
        stretch, widest = (
            abs(grid.dy / grid.dx) ** converges / max(math.cos(math.radians(each)), 1e-6)
            for each in (latitudes.mean(), latitudes.max())
        )
        count, halo = math.ceil(width / (size * stretch)), math.ceil(min(HALO * widest, width))
        is_ring = goes_round(grid) and (
            count < _FEWEST_IN_A_RING or width / count + 2 * halo >= width
        )
        for left, right in pairwise(_edges(0, width, 1 if is_ring else count)):
            core = Patch(range(top, bottom), range(left, right))
            window = core.grown(grid, HALO, halo)
            panels.append(Panel(level, len(panels), core, window, stretch, is_ring))
    return panels


def _band_edges(grid: Grid, size: int, converges: bool) -> list[int]:
    """Return the bands' first rows, and the end. A polar cap is a disc, so it has half as many."""
    rows, cap = grid.y.size, size // 2
    first, last = (
        cap * (converges and rows > 3 * cap and 90 - abs(edge) < HALO * abs(grid.dy))
        for edge in grid.y[[0, -1]]
    )
    inner = _edges(first, rows - last, math.ceil((rows - first - last) / size))
    return sorted({0, *inner, rows})


def _edges(start: int, stop: int, count: int) -> list[int]:
    return [start + (stop - start) * k // count for k in range(count + 1)]


def _taper(core: range, window: range) -> np.ndarray:
    centres, weights = np.array(window) + 0.5, np.ones(len(window))
    if halo := core.start - window.start:
        weights *= smoothstep((centres - window.start) / (2 * halo))
    if halo := window.stop - core.stop:
        weights *= smoothstep((window.stop - centres) / (2 * halo))
    return weights
