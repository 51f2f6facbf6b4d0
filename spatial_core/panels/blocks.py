"""Going between a window's cells and the overview's blocks, but never across a barrier."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy import ndimage

from spatial_core.geometry.grid import Grid
from spatial_core.geometry.patches import Patch

_AROUND = np.ones((3, 3), bool)
_BLOCKS_AT_ONCE = 20_000


class Blocks:
    """The blocks of the `overview` that cover a `window` of the `grid` below it."""

    def __init__(self, grid: Grid, overview: Grid, window: Patch) -> None:
        self.patch = window.on(overview, grid)
        self._axes = [
            _Axis(own, blocks, cells / count)
            for own, blocks, cells, count in zip(
                (window.rows, window.columns),
                (self.patch.rows, self.patch.columns),
                grid.shape,
                overview.shape,
                strict=True,
            )
        ]

    @cached_property
    def of_cell(self) -> np.ndarray:
        """The flat number of the block that holds each cell's centre."""
        down, across = (axis.block for axis in self._axes)
        return down[:, None] * self.patch.shape[1] + across

    def means(self, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Return each block's mean over the mask's cells, or NaN if it has none."""
        return _ratio([axis.cover for axis in self._axes], values, mask)

    def interpolate(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Interpolate between the `known` blocks' centres, with NaN where none is beside a cell."""
        return _ratio([axis.tents for axis in self._axes], values, known)

    def smooth_part(self, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Return the part of a map that its block means show."""
        means = self.means(values, mask)
        return self.interpolate(means, np.isfinite(means))

    def open_blocks(self, mask: np.ndarray, barrier: bool) -> np.ndarray:
        """Return the blocks that an overview estimates.

        With a barrier, those near two separate waters are left out, since they would join them.
        """
        shape = self.patch.shape
        found = np.bincount(self.of_cell[mask], minlength=shape[0] * shape[1]).reshape(shape) > 0
        if not barrier:
            return found
        ashore = np.bincount(self.of_cell[~mask], minlength=found.size).reshape(shape) > 0
        rows, columns = np.nonzero(found & ndimage.binary_dilation(ashore, _AROUND))
        padded = np.pad(mask, ((0, 1), (0, 1)))
        down, across = (axis.neighbourhoods for axis in self._axes)
        for start in range(0, rows.size, _BLOCKS_AT_ONCE):
            row, column = (each[start : start + _BLOCKS_AT_ONCE] for each in (rows, columns))
            waters = padded[down[row][:, :, None], across[column][:, None, :]]
            labels, _ = ndimage.label(waters, np.pad(_AROUND[None], ((1, 1), (0, 0), (0, 0))))
            first = np.where(waters, labels, labels.max() + 1).min(axis=(1, 2))
            found[row, column] = first == labels.max(axis=(1, 2))
        return found


class _Axis:
    """One axis of a window, on which a block is `ratio` cells wide."""

    def __init__(self, cells: range, blocks: range, ratio: float) -> None:
        self._starts = np.array(cells) / ratio - blocks.start
        self._ratio, self._count = ratio, len(blocks)
        self.block = np.floor(self._starts + 0.5 / ratio).astype(int).clip(0, self._count - 1)

    @cached_property
    def cover(self) -> sp.csr_matrix:
        """The share of each cell that lies in each block, by block."""
        first = np.floor(self._starts + 1e-9)
        return self._pairs(first, (self._starts - first - 1) * self._ratio + 1).T.tocsr()

    @cached_property
    def tents(self) -> sp.csr_matrix:
        """Each cell's weights on the centres of the two nearest blocks."""
        return self._pairs(*np.divmod(self._starts + 0.5 / self._ratio - 0.5, 1))

    @cached_property
    def neighbourhoods(self) -> np.ndarray:
        """The cells of each block and of those beside it, padded with -1."""
        numbers = np.arange(self._count)
        first, stop = (np.searchsorted(self.block, numbers + k) for k in (-1, 2))
        cells = first[:, None] + np.arange((stop - first).max())
        return np.where(cells < stop[:, None], cells, -1)

    def _pairs(self, first: np.ndarray, second_share: np.ndarray) -> sp.csr_matrix:
        share = np.where(second_share < 1e-9, 0, second_share).clip(0, 1)
        columns = np.column_stack([first, first + 1]).astype(int).clip(0, self._count - 1)
        entries = np.column_stack([1 - share, share]).ravel(), columns.ravel()
        return sp.csr_matrix((*entries, 2 * np.arange(first.size + 1)), (first.size, self._count))


def _ratio(by_axis: list[sp.csr_matrix], values: np.ndarray, known: np.ndarray) -> np.ndarray:
    down, across = by_axis
    total, weight = ((across @ (down @ each).T).T for each in (np.where(known, values, 0.0), known))
    return np.divide(total, weight, out=np.full(total.shape, np.nan), where=weight > 1e-9)


def diffused(values: np.ndarray, steps: int) -> np.ndarray:
    """Smooth a map among its finite cells, by an SD of √(steps / 2) cells. NaN is a barrier."""
    known = np.isfinite(values)

    def blurred(each: np.ndarray) -> np.ndarray:
        for axis in (0, 1):
            each = ndimage.correlate1d(each, [0.25, 0.5, 0.25], axis, mode="constant")
        return each

    weight, values = np.where(known, blurred(1.0 * known), np.inf), np.where(known, values, 0)
    for _ in range(steps):
        values = blurred(values) / weight
    return np.where(known, values, np.nan)


def nearest_within(mask: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's nearest source along a path within the mask, and the steps to it.

    A source is given by its flat index. A cell with no such path has -1, and infinite steps.
    """
    height, width = mask.shape
    nearest = np.pad(
        np.where(sources, np.arange(mask.size).reshape(mask.shape), -1), 1, constant_values=-1
    )
    steps = np.pad(np.where(sources, 0, np.inf), 1)
    waiting = np.flatnonzero(np.pad(mask & ~sources, 1))
    # Those that share a side come last, and so are preferred.
    around = np.array([-1, -1, 1, 1, -1, 1, 0, 0]) * (width + 2) + [-1, 1, -1, 1, 0, 0, -1, 1]
    for step in range(1, height + width):
        found = np.full(waiting.size, -1)
        for beside in nearest.ravel()[waiting + around[:, None]]:
            found = np.where(beside >= 0, beside, found)
        if not (reached := found >= 0).any():
            break
        nearest.flat[waiting[reached]], steps.flat[waiting[reached]] = found[reached], step
        waiting = waiting[~reached]
    return nearest[1:-1, 1:-1], steps[1:-1, 1:-1]
