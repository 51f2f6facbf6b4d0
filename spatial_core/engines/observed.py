"""A day's pixels, reduced on the workers to what an engine needs of them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.interface import PixelBatch, Problem
from spatial_core.errors import InputError
from spatial_core.geometry.lattice import Lattice
from spatial_core.models.sums import TriangleSums, merged, relative_errors, sum_by_triangle


@dataclass(frozen=True, eq=False)
class Observed:
    """Sums about the pixels' mean. Weights are scaled so that error variances average 1."""

    sums: TriangleSums
    n_obs: np.ndarray
    sd: float


@dataclass(frozen=True, eq=False)
class _Reduced:
    sums: TriangleSums
    cells: np.ndarray
    counts: np.ndarray
    typical_error: float | None
    relative_variance: float  # Summed over the pixels.


def reduce_pixels(problem: Problem, lattice: Lattice, workers: Workers) -> Observed:
    n_obs = np.zeros(problem.mask.size, np.int64)
    parts: list[TriangleSums] = []
    reference: float | None = None
    variance = 0.0
    task = partial(_reduce, lattice, np.packbits(problem.mask))
    for part in filter(None, workers.map(task, problem.batches)):
        reference = reference or part.typical_error
        ratio = (part.typical_error / reference) ** 2 if part.typical_error and reference else 1.0
        parts.append(part.sums.reweighted(1 / ratio))
        # Merging when the new rows outnumber the old bounds both the memory and the work.
        if sum(each.count.size for each in parts[1:]) > parts[0].count.size:
            parts = [merged(parts)]
        variance += ratio * part.relative_variance
        n_obs[part.cells] += part.counts
    if not parts:
        raise InputError(
            "No observation lies in a cell to estimate. Check the date, the region and the mask."
        )
    total = merged(parts)
    weight = total.gram.sum()
    total = total.centred(total.centre + total.linear.sum() / weight)
    # Equal values have no scale of their own, and the priors need one.
    sd = max(np.sqrt(max(total.square.sum(), 0) / weight), 1e-6 * abs(total.centre)) or 1e-6
    sums = total.reweighted(variance / n_obs.sum())
    return Observed(sums, n_obs.reshape(problem.mask.shape), float(sd))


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
    return _Reduced(sums, cells, counts, typical, float(np.sum(relative**2)))
