"""A day's pixels, reduced on the workers to what an engine needs of them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.interface import PixelBatch, Pixels, Problem, Traits
from spatial_core.errors import NoObservations
from spatial_core.geometry.grid import Grid
from spatial_core.geometry.lattice import Lattice
from spatial_core.models.sums import (
    SourceSums,
    TriangleSums,
    merged,
    relative_errors,
    sum_by_triangle,
)

# Every prior is scaled by the data's own spread, which a handful of pixels cannot show.
_FEWEST_PIXELS, _FEW_CELLS = 10, 100
# A value this many times the central 98% of the values away from them is no measurement.
_WILD = 10
# Overlapping footprints make a swath look noiseless. A fit that believes so chases the smoothest
# detail and underrates the gaps, so this share of the producer's SD always counts as noise.
_LEAST_SHARE_OF_STATED = 0.2


@dataclass(frozen=True, eq=False)
class Observed:
    """Sums about the pixels' mean. In each source, weights make error variances average 1."""

    sums: SourceSums
    sources: list[str]  # Those with pixels, starting with the reference.
    stated_errors: np.ndarray  # Each source's typical one, or zero if it states none.
    least_noise: np.ndarray  # By source.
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
    notes: list[str]


@dataclass(eq=False)
class _Source:
    """One source's sums so far."""

    parts: list[TriangleSums] = field(default_factory=list)
    first_error: float | None = None
    variance: float = 0.0

    def add(self, part: _Reduced) -> None:
        first = self.first_error = self.first_error or part.typical_error
        ratio = (part.typical_error / first) ** 2 if part.typical_error and first else 1.0
        self.parts.append(part.sums.reweighted(1 / ratio))
        # Merging when the new rows outnumber the old bounds both the memory and the work.
        if sum(each.count.size for each in self.parts[1:]) > self.parts[0].count.size:
            self.parts = [merged(self.parts)]
        self.variance += ratio * part.relative_variance


def reduce_pixels(problem: Problem, lattice: Lattice, workers: Workers) -> Observed:
    """A day that must make a map by itself."""
    observed = reduce_day(problem, lattice, workers)
    notes = judge_sufficiency([] if observed is None else [observed], problem.mask)
    assert observed is not None
    return replace(observed, notes=notes + observed.notes)


def judge_sufficiency(days: Sequence[Observed], mask: np.ndarray) -> list[str]:
    """Notes for the user; NoObservations if these days together cannot make a map."""
    n_obs = sum((day.n_obs for day in days), np.zeros(mask.shape, int))
    centres = [day.sums.rows.centre for day in days] or [0.0]
    return judge_pixels(n_obs, mask, centres[0], max([np.ptp(centres), *(day.sd for day in days)]))


def judge_pixels(n_obs: np.ndarray, mask: np.ndarray, centre: float, spread: float) -> list[str]:
    """The same, from the pixels' counts by cell and their values' centre and spread."""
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


def reduce_day(problem: Problem, lattice: Lattice, workers: Workers) -> Observed | None:
    n_obs = np.zeros(problem.mask.size, np.int32)
    found: dict[str, _Source] = {}
    notes: list[str] = []
    task = partial(_reduce, lattice, np.packbits(problem.mask))
    labels = problem.batch_sources or [""] * len(problem.batches)
    for label, part in zip(labels, workers.map(task, problem.batches), strict=True):
        if part is None:
            continue
        found.setdefault(label, _Source()).add(part)
        notes = notes or part.notes
        n_obs[part.cells] += part.counts
    if not found:
        return None
    names = in_order_of_reference(found, problem.references)
    totals = [merged(found[name].parts) for name in names]
    weight, first = sum(total.gram.sum() for total in totals), totals[0].centre
    centre = first + sum(total.centred(first).linear.sum() for total in totals) / weight
    totals = [total.centred(centre) for total in totals]
    sd = float(np.sqrt(max(sum(total.square.sum() for total in totals), 0) / weight))
    variances = [found[n].variance / t.count.sum() for n, t in zip(names, totals, strict=True)]
    stated = np.array([found[name].first_error or 0.0 for name in names]) * np.sqrt(variances)
    sums = SourceSums.stack([t.reweighted(v) for t, v in zip(totals, variances, strict=True)])
    least = stated * [least_share(problem.traits_of(name)) for name in names]
    return Observed(sums, names, stated, least, n_obs.reshape(problem.mask.shape), sd, notes)


def least_share(traits: Traits) -> float:
    """Of a source's stated errors, the share that always counts as noise."""
    return 1.0 if traits.errors_are_independent else _LEAST_SHARE_OF_STATED


def in_order_of_reference(present: Collection[str], references: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(name for name in (*references, *sorted(present)) if name in present))


def usable_pixels(
    grid: Grid, packed_mask: np.ndarray, batch: PixelBatch
) -> tuple[Pixels, np.ndarray]:
    """Those with a value in a cell to estimate, and their cells."""
    pixels = batch()
    cell = grid.cell(pixels.x, pixels.y)
    used = (cell >= 0) & np.unpackbits(packed_mask).view(bool)[cell] & np.isfinite(pixels.value)
    return pixels.select(used), cell[used]


def _reduce(lattice: Lattice, packed_mask: np.ndarray, batch: PixelBatch) -> _Reduced | None:
    pixels, cell = usable_pixels(lattice.grid, packed_mask, batch)
    if not cell.size:
        return None
    relative, typical = relative_errors(pixels.error)
    sums = sum_by_triangle(lattice, pixels.x, pixels.y, pixels.value, relative**-2)
    cells, counts = np.unique(cell, return_counts=True)
    variance = float(np.sum(relative**2))
    return _Reduced(sums, cells, counts, typical, variance, note_wild_value(pixels.value))


def note_wild_value(values: np.ndarray) -> list[str]:
    low, high = np.quantile(values[:: values.size // 10_000 + 1], [0.01, 0.99], method="nearest")
    reach = _WILD * (high - low)
    extremes = [v for v in (values.min(), values.max()) if not low - reach <= v <= high + reach]
    return [
        f"The value {value:g} lies far from all others, and spoils the map if it is a fill "
        "value. Declare it as one, or remove it."
        for value in extremes[:1]
        if reach
    ]
