"""A day's pixels, reduced on the workers to what an engine needs of them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.interface import PixelBatch, Problem
from spatial_core.errors import InputError
from spatial_core.geometry.lattice import Lattice
from spatial_core.models.sums import TriangleSums, merged, relative_errors, sum_by_triangle

# Every prior is scaled by the data's own spread, which a handful of pixels cannot show.
_FEWEST_PIXELS, _FEW_CELLS = 10, 100
# A value this many times the central 98% of the values away from them is no measurement.
_WILD = 10
# Overlapping footprints make a swath look noiseless. A fit that believes so chases the smoothest
# detail and underrates the gaps, so this share of the producer's SD always counts as noise.
_LEAST_SHARE_OF_STATED = 0.2


@dataclass(frozen=True, eq=False)
class Observed:
    """Sums about the pixels' mean. Weights are scaled so that error variances average 1."""

    sums: TriangleSums
    n_obs: np.ndarray
    sd: float
    notes: list[str]


@dataclass(frozen=True, eq=False)
class _Reduced:
    sums: TriangleSums
    cells: np.ndarray
    counts: np.ndarray
    typical_error: float | None
    relative_variance: float  # Summed over the pixels.
    wild_value: float | None


def reduce_pixels(problem: Problem, lattice: Lattice, workers: Workers) -> Observed:
    n_obs = np.zeros(problem.mask.size, np.int64)
    parts: list[TriangleSums] = []
    reference: float | None = None
    variance, wild = 0.0, []
    task = partial(_reduce, lattice, np.packbits(problem.mask))
    for part in filter(None, workers.map(task, problem.batches)):
        reference = reference or part.typical_error
        ratio = (part.typical_error / reference) ** 2 if part.typical_error and reference else 1.0
        parts.append(part.sums.reweighted(1 / ratio))
        # Merging when the new rows outnumber the old bounds both the memory and the work.
        if sum(each.count.size for each in parts[1:]) > parts[0].count.size:
            parts = [merged(parts)]
        variance += ratio * part.relative_variance
        wild += [] if part.wild_value is None else [part.wild_value]
        n_obs[part.cells] += part.counts
    if n_obs.sum() < _FEWEST_PIXELS:
        raise InputError(
            f"{n_obs.sum()} observations lie in the cells to estimate, and a map needs at least "
            f"{_FEWEST_PIXELS}. Check the date, the region and the mask."
        )
    total = merged(parts)
    weight = total.gram.sum()
    total = total.centred(total.centre + total.linear.sum() / weight)
    sd = float(np.sqrt(max(total.square.sum(), 0) / weight))
    if sd <= 1e-9 * abs(total.centre):
        raise InputError(
            f"Every observation is {total.centre:g}, so there is no variation to model. "
            "Check that the right variable is read."
        )
    notes = []
    if (cells := np.count_nonzero(n_obs)) < min(_FEW_CELLS, problem.mask.sum() / 10):
        notes.append(f"Only {cells} cells are observed, so the SD far from them may be too small.")
    if wild:
        notes.append(
            f"The value {wild[0]:g} lies far from all others, and spoils the map if it is a fill "
            "value. Declare it as one, or remove it."
        )
    relative_variance = variance / n_obs.sum()
    least_noise = _LEAST_SHARE_OF_STATED * (reference or 0.0) * np.sqrt(relative_variance)
    sums = replace(total.reweighted(relative_variance), least_noise=float(least_noise))
    return Observed(sums, n_obs.reshape(problem.mask.shape), sd, notes)


def _reduce(lattice: Lattice, packed_mask: np.ndarray, batch: PixelBatch) -> _Reduced | None:
    pixels = batch()
    cell = lattice.grid.cell(pixels.x, pixels.y)
    used = (cell >= 0) & np.unpackbits(packed_mask).view(bool)[cell] & np.isfinite(pixels.value)
    if not used.any():
        return None
    relative, typical = relative_errors(pixels.error[used])
    sums = sum_by_triangle(
        lattice, pixels.x[used], pixels.y[used], pixels.value[used], relative**-2
    )
    cells, counts = np.unique(cell[used], return_counts=True)
    return _Reduced(
        sums, cells, counts, typical, float(np.sum(relative**2)), _wild_value(pixels.value[used])
    )


def _wild_value(values: np.ndarray) -> float | None:
    low, high = np.quantile(values[:: values.size // 10_000 + 1], [0.01, 0.99], method="nearest")
    reach = _WILD * (high - low)
    extremes = [v for v in (values.min(), values.max()) if not low - reach <= v <= high + reach]
    return float(extremes[0]) if extremes and reach else None
