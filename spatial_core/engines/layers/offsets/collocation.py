"""What each source saw on each day, and the differences between two sources at the same places."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.layers.offsets.blocks import CellBlocks
from spatial_core.engines.layers.offsets.footprints import (
    area_means,
    averaged_sources,
    width_in_cells,
)
from spatial_core.engines.shared.pixels import usable_pixels
from spatial_core.geometry.grid import Grid
from spatial_core.problem import AreaMeans, Period, PixelBatch, Pixels, Problem

# A footprint is compared with finer pixels only if they cover this share of it.
_LEAST_COVER = 0.8
_CALM = 2.5  # The most that its shape may matter, as a multiple of the median.


class CellValues(NamedTuple):
    """One value in each of some cells, which are flat indices of the grid in rising order."""

    cells: np.ndarray
    values: np.ndarray


@dataclass(eq=False)
class SourceView:
    """One source's pixels over a period, as a mean in each bin of cells or as area means."""

    points: dict[date, CellValues] = field(default_factory=dict)
    areas: dict[date, list[AreaMeans]] = field(default_factory=dict)
    stated_sd: float = 0.0  # Its typical stated error, if it states any.

    @property
    def days(self) -> set[date]:
        return {*self.points, *self.areas}

    def cells_on(self, day: date) -> np.ndarray:
        own = [means.cells for means in self.areas.get(day, [])]
        return (
            self.points[day].cells
            if day in self.points
            else np.concatenate([np.zeros(0, int), *own])
        )


class _BatchView(NamedTuple):
    content: Pixels | tuple[np.ndarray, np.ndarray, np.ndarray]  # Or bins, sums and counts.
    stated_sd: float


def view_sources(
    period: Period, reference: str, workers: Workers
) -> tuple[dict[str, SourceView], CellBlocks]:
    """Reduce every batch on the workers, and return the views with their bins.

    Bins are as wide as the finest source's pixels. Much wider ones act through their footprints.
    """
    first = period.problems[period.wanted[0]]
    present = {name for problem in period.problems.values() for name in problem.batch_sources}
    widths = {name: width_in_cells(first, name) for name in {reference, *present}}
    bins, averaged = (
        CellBlocks(first.grid.shape, round(min(widths.values()))),
        averaged_sources(widths),
    )
    labels, tasks = [], []
    for day, problem in sorted(period.problems.items()):
        overpasses = problem.batch_overpasses or [""] * len(problem.batches)
        for source, overpass, batch in zip(
            problem.sources_by_batch, overpasses, problem.batches, strict=True
        ):
            labels.append((source, day, overpass if source in averaged else ""))
            tasks.append((batch, source in averaged))
    parts = defaultdict(list)
    stated: dict[str, list[float]] = defaultdict(list)
    reduce = partial(_view_batch, first.grid, np.packbits(first.mask), bins)
    for label, view in zip(labels, workers.map(reduce, tasks), strict=True):
        if view is not None:
            parts[label].append(view.content)
            stated[label[0]] += [view.stated_sd] * (view.stated_sd > 0)
    views = {
        source: SourceView(stated_sd=float(np.median(sds or 0))) for source, sds in stated.items()
    }
    for (source, day, overpass), own in parts.items():
        if source not in averaged:
            views[source].points[day] = _bin_means(own)
        elif (means := area_means(first, source, overpass, own)) is not None:
            views[source].areas.setdefault(day, []).append(means)
    return {source: view for source, view in views.items() if view.days}, bins


def differences(
    view: SourceView, other: Mapping[date, CellValues], problem: Problem, bins: CellBlocks
) -> dict[date, CellValues]:
    """Return by day how much higher a source reads than `other`, where both see a place."""
    found = {}
    for day in sorted(view.days & other.keys()):
        if day in view.points:
            own, theirs = view.points[day], other[day]
            cells, i, j = np.intersect1d(own.cells, theirs.cells, True, return_indices=True)
            found[day] = CellValues(cells, own.values[i] - theirs.values[j])
        else:
            parts = []
            for means in view.areas[day]:
                covered, mean, _ = within_footprints(means, other[day], problem.mask, bins)
                # At a front, a difference shows the footprint's shape rather than an offset.
                calm = means.shape_sds[covered] <= _CALM * np.median(means.shape_sds)
                cells, gaps = means.cells[covered][calm], (means.values[covered] - mean)[calm]
                parts.append((bins.first_cell(cells), gaps, np.ones(gaps.size)))
            found[day] = _bin_means(parts)
    return {day: each for day, each in found.items() if each.cells.size}


def within_footprints(
    means: AreaMeans, finer: CellValues, mask: np.ndarray, bins: CellBlocks
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return which footprints finer pixels cover, and those pixels' mean and variance in each."""
    centre, by_cell = finer.values.mean(), np.full(mask.size, np.nan)
    by_cell[finer.cells] = finer.values - centre
    values = by_cell[bins.first_cell(np.flatnonzero(mask))]
    seen, values = np.isfinite(values), np.nan_to_num(values)
    cover, total, squares = (means.weights @ np.column_stack([seen, values, values**2])).T
    covered = cover >= _LEAST_COVER
    mean = total[covered] / cover[covered]
    return covered, centre + mean, squares[covered] / cover[covered] - mean**2


def _view_batch(
    grid: Grid, packed_mask: np.ndarray, bins: CellBlocks, task: tuple[PixelBatch, bool]
) -> _BatchView | None:
    batch, keep_pixels = task
    pixels, cell = usable_pixels(grid, packed_mask, batch)
    if not cell.size:
        return None
    known = pixels.error[pixels.error > 0]
    stated = float(np.median(known)) if known.size else 0.0
    if keep_pixels:
        return _BatchView(pixels, stated)
    cells, member = np.unique(bins.first_cell(cell), return_inverse=True)
    return _BatchView((cells, np.bincount(member, pixels.value), np.bincount(member)), stated)


def _bin_means(parts: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> CellValues:
    cells, sums, counts = map(np.concatenate, zip(*parts, strict=True))
    cells, member = np.unique(cells, return_inverse=True)
    return CellValues(cells, np.bincount(member, sums) / np.bincount(member, counts))
