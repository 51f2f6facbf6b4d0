"""A day's pixels, reduced on the workers to sums in triangles, for the engines with a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.shared.pixels import (
    in_order_of_reference,
    judge_pixels,
    noise_floor_share,
    note_wild_value,
    usable_pixels,
)
from spatial_core.geometry.lattice import Lattice
from spatial_core.models.sums import (
    SourceSums,
    TriangleSums,
    merged,
    relative_errors,
    stacked,
    sum_by_triangle,
)
from spatial_core.problem import AreaMeans, PixelBatch, Problem, Traits


class ErrorGroup(NamedTuple):
    """Pixels whose errors have a part in common: one source's, overpass's or station's."""

    source: str
    overpass: str = ""  # Set only if the source has correlated errors or an offset.
    station: int = 0  # Set only if the station has breaks.


@dataclass(frozen=True, eq=False)
class ReducedDay:
    """A day's pixels, reduced to sums in triangles about the pixels' mean.

    The weights are scaled so that the error variances average 1 in each source.
    """

    sums: SourceSums
    sources: list[str]  # Those with pixels, starting with the reference.
    stated_errors: np.ndarray  # Each source's typical one, or zero if it states none.
    least_noise: np.ndarray  # The floor on each source's noise SD.
    groups: list[ErrorGroup]
    group: np.ndarray  # Each row's index in `groups`.
    n_obs: np.ndarray
    sd: float
    notes: list[str]
    area_means: Sequence[AreaMeans]  # Their sources come last, and have no rows in the sums.

    @property
    def is_averaged(self) -> np.ndarray:
        """Whether each source's pixels are area means, whose noise is its `least_noise`."""
        return np.isin(self.sources, [means.source for means in self.area_means])


@dataclass(frozen=True, eq=False)
class _BatchTriangles:
    sums: dict[int, TriangleSums]  # By station with breaks, and under 0 for the rest.
    cells: np.ndarray
    counts: np.ndarray
    typical_error: float | None
    relative_variance: float  # Summed over the pixels.
    notes: list[str]


@dataclass(eq=False)
class _RunningSums:
    """One source's sums over the batches that have been reduced so far."""

    parts: dict[ErrorGroup, list[TriangleSums]] = field(default_factory=dict)
    first_error: float | None = None
    variance: float = 0.0
    count: int = 0

    def add(self, part: _BatchTriangles, group: ErrorGroup) -> None:
        first = self.first_error = self.first_error or part.typical_error
        ratio = (part.typical_error / first) ** 2 if part.typical_error and first else 1.0
        for station, sums in part.sums.items():
            own = self.parts.setdefault(group._replace(station=station), [])
            own.append(sums.reweighted(1 / ratio))
            # Merging when the new rows outnumber the old bounds both the memory and the work.
            if sum(each.count.size for each in own[1:]) > own[0].count.size:
                own[:] = [merged(own)]
        self.variance += ratio * part.relative_variance
        self.count += int(part.counts.sum())


def reduce_and_judge_day(problem: Problem, lattice: Lattice, workers: Workers) -> ReducedDay:
    """Reduce a day that must make a map by itself, and raise NoObservations if it cannot."""
    observed = reduce_day(problem, lattice, workers)
    notes = judge_sufficiency([] if observed is None else [observed], problem.mask)
    assert observed is not None
    return replace(observed, notes=notes + observed.notes)


def judge_sufficiency(days: Sequence[ReducedDay], mask: np.ndarray) -> list[str]:
    """Return notes on sparse data, or raise NoObservations if these days cannot make a map."""
    n_obs = sum((day.n_obs for day in days), np.zeros(mask.shape, int))
    centres = [day.sums.rows.centre for day in days] or [0.0]
    return judge_pixels(n_obs, mask, centres[0], max([np.ptp(centres), *(day.sd for day in days)]))


def reduce_day(
    problem: Problem, lattice: Lattice, workers: Workers, by_group: bool = False
) -> ReducedDay | None:
    """Reduce a day's pixels to sums in triangles, or return None if none is usable.

    The overpasses of a source with an offset are kept apart. With `by_group`, so are those with
    correlated errors, and stations with breaks.
    """
    n_obs = np.zeros(problem.mask.size, np.int32)
    found: dict[str, _RunningSums] = {}
    notes: list[str] = []
    labels = problem.sources_by_batch
    overpasses = problem.batch_overpasses or [""] * len(problem.batches)
    traits = [problem.traits_of(label) if by_group else Traits() for label in labels]
    stations = [[each.station for each in own.breaks] for own in traits]
    task = partial(_reduce_batch, lattice, np.packbits(problem.mask))
    has_offset = [label in problem.offsets for label in labels]
    parts = workers.in_threads().map(task, zip(problem.batches, stations, has_offset, strict=True))
    for label, overpass, own, part in zip(labels, overpasses, traits, parts, strict=True):
        if part is None:
            continue
        group = ErrorGroup(label, overpass if own.correlated_sd or label in problem.offsets else "")
        found.setdefault(label, _RunningSums()).add(part, group)
        notes = notes or part.notes
        n_obs[part.cells] += part.counts
    for means in problem.area_means:
        np.add.at(n_obs, means.cells, 1)
    counts = n_obs.reshape(problem.mask.shape)
    if found:
        return _with_area_means(_joined(problem, found, counts, notes), problem)
    if not problem.area_means:
        return None
    values, none = np.concatenate([means.values for means in problem.area_means]), np.zeros(0, int)
    rows = TriangleSums(
        none, none, np.zeros((0, 3, 3)), np.zeros((0, 3)), np.zeros(0), values.mean()
    )
    empty = ReducedDay(
        SourceSums(rows, none), [], none, none, [], none, counts, values.std(), [], ()
    )
    return _with_area_means(empty, problem)


def _with_area_means(day: ReducedDay, problem: Problem) -> ReducedDay:
    sds = {means.source: means.noise_sd for means in problem.area_means}
    stated, least = (
        np.append(own, list(sds.values())) for own in (day.stated_errors, day.least_noise)
    )
    return replace(
        day,
        sources=[*day.sources, *sds],
        stated_errors=stated,
        least_noise=least,
        area_means=problem.area_means,
    )


def _joined(
    problem: Problem, found: dict[str, _RunningSums], n_obs: np.ndarray, notes: list[str]
) -> ReducedDay:
    """Stack the sources' sums about one centre."""
    names = in_order_of_reference(found, problem.references)
    groups = [group for name in names for group in found[name].parts]
    totals = [merged(found[group.source].parts[group]) for group in groups]
    weight, first = sum(total.gram.sum() for total in totals), totals[0].centre
    centre = first + sum(total.centred(first).linear.sum() for total in totals) / weight
    totals = [total.centred(centre) for total in totals]
    sd = float(np.sqrt(max(sum(total.square.sum() for total in totals), 0) / weight))
    variances = np.array([found[name].variance / found[name].count for name in names])
    stated = np.array([found[name].first_error or 0.0 for name in names]) * np.sqrt(variances)
    least = stated * [noise_floor_share(problem.traits_of(name)) for name in names]
    for number, name in enumerate(names):
        if name in problem.offsets:
            least[number] = np.hypot(least[number], problem.offsets[name].least_noise)
    source = np.array([names.index(group.source) for group in groups], np.int16)
    rows, row_groups = stacked(list(map(TriangleSums.reweighted, totals, variances[source])))
    sums = SourceSums(rows, source[row_groups])
    return ReducedDay(sums, names, stated, least, groups, row_groups, n_obs, sd, notes, ())


def _reduce_batch(
    lattice: Lattice, packed_mask: np.ndarray, task: tuple[PixelBatch, list[int], bool]
) -> _BatchTriangles | None:
    batch, with_breaks, has_offset = task
    pixels, cell = usable_pixels(lattice.grid, packed_mask, batch)
    if not cell.size:
        return None
    # Where an offset is unmeasured, a pixel may be worth next to nothing.
    relative, typical = relative_errors(pixels.error, unbounded=has_offset)
    members: dict[int, np.ndarray | slice] = {0: slice(None)}
    if with_breaks and pixels.station is not None:
        station = pixels.station * np.isin(pixels.station, with_breaks)
        members = {number: station == number for number in np.unique(station).tolist()}
    sums = {
        number: sum_by_triangle(
            lattice, pixels.x[k], pixels.y[k], pixels.value[k], relative[k] ** -2
        )
        for number, k in members.items()
    }
    cells, counts = np.unique(cell, return_counts=True)
    variance = float(np.sum(relative**2))
    return _BatchTriangles(sums, cells, counts, typical, variance, note_wild_value(pixels.value))
