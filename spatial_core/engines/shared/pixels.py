"""Which pixels an engine uses, whether they can make a map, and how their sources count."""

from collections.abc import Collection, Sequence

import numpy as np

from spatial_core.errors import NoObservations
from spatial_core.geometry.grid import Grid
from spatial_core.problem import PixelBatch, Pixels, Problem, Traits

# Every prior is scaled by the data's own spread, which a handful of pixels cannot show.
_FEWEST_PIXELS, _FEW_CELLS = 10, 100
# A value that lies this many widths outside the central 98% of the values is no measurement.
_WILD_WIDTHS = 10
# Overlapping footprints make a swath look noiseless. A fit that believes so chases the smoothest
# detail and underrates the gaps, so this share of the producer's SD always counts as noise.
_LEAST_SHARE_OF_STATED = 0.2


def usable_pixels(
    grid: Grid, packed_mask: np.ndarray, batch: PixelBatch
) -> tuple[Pixels, np.ndarray]:
    """Load a batch, and return its pixels with a value in a cell to estimate, and their cells."""
    pixels = batch()
    cell = grid.cell(pixels.x, pixels.y)
    used = is_usable(packed_mask, cell, pixels.value)
    return pixels.select(used), cell[used]


def is_usable(packed_mask: np.ndarray, cell: np.ndarray, value: np.ndarray) -> np.ndarray:
    return (cell >= 0) & np.unpackbits(packed_mask).view(bool)[cell] & np.isfinite(value)


def cell_counts(problem: Problem) -> np.ndarray:
    """Return a map of how many usable pixels each cell has."""
    counts, packed = np.zeros(problem.mask.size, np.int32), np.packbits(problem.mask)
    for batch in problem.batches:
        counts += np.bincount(usable_pixels(problem.grid, packed, batch)[1], minlength=counts.size)
    return counts.reshape(problem.mask.shape)


def cell_means(problem: Problem) -> np.ndarray:
    """Return a map of the mean of each cell's pixels, with NaN where there is none."""
    total, count = np.zeros((2, problem.mask.size))
    for batch in problem.batches:
        pixels = batch()
        cells = problem.grid.cell(pixels.x, pixels.y)
        inside = cells >= 0
        np.add.at(total, cells[inside], pixels.value[inside])
        np.add.at(count, cells[inside], 1.0)
    return (total / np.where(count > 0, count, np.nan)).reshape(problem.mask.shape)


def judge_pixels(n_obs: np.ndarray, mask: np.ndarray, centre: float, spread: float) -> list[str]:
    """Return notes on sparse data, or raise NoObservations if the pixels cannot make a map."""
    if n_obs.sum() < _FEWEST_PIXELS:
        raise NoObservations(
            f"{n_obs.sum()} observations lie in the cells to estimate, and a map needs at least "
            f"{_FEWEST_PIXELS}. Check the date, the region and the mask."
        )
    if spread <= 1e-9 * abs(centre):
        raise NoObservations(
            f"Every observation is {centre:g}, so there is no variation to model. "
            "Check that the right variable is read."
        )
    if (cells := np.count_nonzero(n_obs)) < min(_FEW_CELLS, mask.sum() / 10):
        return [f"Only {cells} cells are observed, so the SD far from them may be too small."]
    return []


def note_wild_value(values: np.ndarray) -> list[str]:
    """Return a note on a value so far from the rest that it may be an undeclared fill value."""
    low, high = np.quantile(values[:: values.size // 10_000 + 1], [0.01, 0.99], method="nearest")
    reach = _WILD_WIDTHS * (high - low)
    extremes = [v for v in (values.min(), values.max()) if not low - reach <= v <= high + reach]
    return [
        f"The value {value:g} lies far from all others, and spoils the map if it is a fill "
        "value. Declare it as one, or remove it."
        for value in extremes[:1]
        if reach
    ]


def noise_floor_share(traits: Traits) -> float:
    """Return the share of a source's stated errors that always counts as noise."""
    return 1.0 if traits.errors_are_independent else _LEAST_SHARE_OF_STATED


def in_order_of_reference(present: Collection[str], references: Sequence[str]) -> list[str]:
    """Sort the present sources: the `references` in their order, then the rest by name."""
    return list(dict.fromkeys(name for name in (*references, *sorted(present)) if name in present))
