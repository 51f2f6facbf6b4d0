"""Each source's offset, measured against the reference or a source that is measured already."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatial_core.engines.layers.offsets.blocks import CellBlocks
from spatial_core.engines.layers.offsets.carry import CarriedOffset
from spatial_core.engines.layers.offsets.collocation import (
    CellValues,
    SourceView,
    differences,
    within_footprints,
)
from spatial_core.engines.layers.offsets.footprints import thinning, width_in_cells
from spatial_core.engines.layers.offsets.lasting import (
    DifferenceSums,
    LastingDetail,
    LastingField,
    add_days,
    forgetting,
)
from spatial_core.engines.layers.offsets.sizes import block_sums, clustered_variance, fit_sizes
from spatial_core.engines.shared.pixels import in_order_of_reference
from spatial_core.geometry.grid import Grid
from spatial_core.models.matern import whittle_spectrum
from spatial_core.problem import WEATHER_RANGE_KM, CellFunction, Problem
from spatial_core.sources import OffsetSizes, SourceRecord, SourceRecords, at_time_of_day, group_of

# An offset's fields have about a vertex for each block: this wide in bins, but at most so many.
_LEAST_BLOCK_SIDE, _MOST_BLOCKS = 10, 2500
# Where nothing is known of the quantity, an offset is expected to vary by this share of the values.
_USUAL_SHARE = 0.15
_CONSTANT_OVER_FIELD = 2.5  # A constant that was never measured may be this much larger.
_ENOUGH_DIFFERENCES = 300
_MOST_REPEATS = 30


def block_side(cells: float, least: float = _LEAST_BLOCK_SIDE) -> int:
    """Return the width of the blocks in which offsets are measured on a map of so many cells."""
    return round(max(least, np.sqrt(cells / _MOST_BLOCKS)))


@dataclass(frozen=True, eq=False)
class Offset:
    """What is known of one source's offset before the engine runs."""

    sizes: OffsetSizes
    record: SourceRecord | None  # Its constant, and whom that is against, if it was ever measured.
    detail: LastingDetail
    field: LastingField
    differences: Mapping[date, CellValues]
    patch_area: float  # Of the detail.
    repeats: np.ndarray  # By cell, the days on which the source is alone there.
    inherited_sd: float  # Of the level of the source that it was measured against.

    def lasting(self, day: date, cells: np.ndarray) -> np.ndarray:
        """Return the offset in these bins that the other days lead one to expect on a day."""
        if not self.field.is_measured:
            return np.full(cells.size, self.record.bias if self.record else 0.0)
        return self.field.without(day)[0](cells) + self.detail.at(cells, day)[0]

    def passing(self, day: date, cells: np.ndarray) -> np.ndarray:
        """Return the smooth rest of the offset, near where this day's own differences show it."""
        if day not in self.differences:
            return np.zeros(cells.size)
        blocks, (own, values) = self.field.blocks, self.differences[day]
        total, count = blocks.sums(own, values - self.lasting(day, own)), blocks.sums(own)
        # Far from those differences, a wide mean of them takes over.
        near = [blocks.blurred(each, blocks.side / 2) for each in (total, count)]
        far = blocks.local_mean(total, count, max(self.field.range_in_cells / 3, blocks.side))
        return blocks.at((near[0] + far) / (near[1] + 1), cells)

    def lasting_share(self, day: date) -> CellFunction | None:
        """Return the share of the lasting field's SD that is left, or None if all of it is."""
        return self.field.without(day)[1] if self.field.is_measured else None

    def error_variance(self, day: date, cells: np.ndarray, joins_days: bool) -> np.ndarray:
        """Return the noise that stands for the detail's error, which all the days share."""
        variance = self.detail.error_variance(self.detail.at(cells, day)[1], self.patch_area)
        return variance * np.clip(self.repeats[cells], 1, _MOST_REPEATS if joins_days else 1)

    def residuals(self) -> dict[date, CellValues]:
        return {
            day: CellValues(cells, values - self.lasting(day, cells))
            for day, (cells, values) in self.differences.items()
        }

    def carried_on(self, before: CarriedOffset | None, days: list[date]) -> CarriedOffset | None:
        """Return the sums with these days' differences added."""
        if not (new := {day: self.differences[day] for day in days if day in self.differences}):
            return before
        sums = before.sums if before else DifferenceSums(*np.zeros((4, self.repeats.size)))
        sums = forgetting(add_days(sums, new, self.detail.by_day))
        return CarriedOffset(sums, max(new), self.inherited_sd)


class _Comparison(NamedTuple):
    against: str | None
    differences: dict[date, CellValues]


@dataclass(frozen=True, eq=False)
class OffsetSurvey:
    """The sources of a period, with what earlier nights found of them."""

    problem: Problem  # Any of the days', for what they share.
    views: Mapping[str, SourceView]
    bins: CellBlocks  # As wide as the finest source's pixels.
    reference: str
    known: SourceRecords
    carried: Mapping[str, CarriedOffset]

    @cached_property
    def blocks(self) -> CellBlocks:
        least = _LEAST_BLOCK_SIDE / (self.problem.whole.cell_width if self.problem.whole else 1)
        side = block_side(self.problem.mask.sum(), max(least, 4 * self.bins.side))
        return replace(self.bins, side=side)

    @cached_property
    def tilt_distance(self) -> float:
        """The root mean square distance from the middle of a square as large as the map."""
        return float(self._cell_size * np.sqrt(self.problem.mask.sum() / 6))

    def measure(self) -> dict[str, Offset]:
        """Measure every source but the reference, the best compared first."""
        waiting = in_order_of_reference(
            self.views.keys() - {self.reference}, self.problem.references
        )
        offsets: dict[str, Offset] = {}
        comparisons = {name: [_Comparison(None, {})] for name in waiting}
        newest = self.reference
        while waiting:
            if newest in self.views:
                levelled = self._levelled(newest, offsets.get(newest))
                for name in waiting:
                    if newest == self.reference and self._has_areas(newest):
                        found = self._above_area_means(name, newest)
                    else:
                        found = differences(self.views[name], levelled, self.problem, self.bins)
                    comparisons[name].append(_Comparison(newest, found))
            pairs = [(name, each) for name in waiting for each in comparisons[name]]
            newest, best = max(pairs, key=lambda pair: self._merit(*pair))
            offsets[newest] = self._offset(newest, best, offsets.get(best.against or ""))
            waiting.remove(newest)
        return offsets

    def sizes_in(
        self, name: str, sums: Mapping[date, np.ndarray], grid: Grid, blocks: CellBlocks
    ) -> OffsetSizes:
        """Fit a source's sizes to its differences from the reference on a finer grid."""
        least_range = 2 * blocks.side * self._cell_size * self.problem.grid.x.size / grid.x.size
        known = record.offset if (record := self.known.get(name)) else None
        expected = known or self._expected(name, least_range)
        return fit_sizes(sums, grid, blocks, expected, bool(known), least_range, self.tilt_distance)

    def least_range(self, name: str) -> float:
        """Return the shortest range that the mesh of a source's offset resolves."""
        return 2 * max(self.blocks.side, width_in_cells(self.problem, name)) * self._cell_size

    def unmeasured_sd(self, name: str) -> float:
        """Return the SD of a constant that nothing has measured, unless the user has stated one."""
        stated = self.problem.traits_of(name).systematic_sd is not None
        return 0.0 if stated else _CONSTANT_OVER_FIELD * self._usual(name)

    def area_noise(self, name: str) -> float:
        """Return the noise SD of a source's area means, before any are compared."""
        return self.views[name].stated_sd or self._usual(name)

    def less_stated_errors(self, name: str, sizes: OffsetSizes) -> OffsetSizes:
        """Return the sizes without the correlated errors that a source and the reference state."""
        stated = [self.problem.traits_of(each) for each in (name, self.reference)]
        stated = [each for each in stated if each.correlated_sd and each.correlated_range]
        # That of the widest patches in `clustered_variance`.
        wavenumber = 1.5 * np.pi / (self.blocks.side * self._cell_size)
        patches = sum(
            each.correlated_sd**2 * whittle_spectrum(wavenumber, each.correlated_range)
            for each in stated
        )
        clustered = sizes.clustered_sd**2 - patches / (self.bins.side * self._cell_size) ** 2
        overpass = sizes.overpass_sd**2 - sum(each.correlated_sd**2 for each in stated)
        return replace(
            sizes,
            overpass_sd=max(overpass, sizes.overpass_sd**2 / 25) ** 0.5,
            clustered_sd=max(clustered, 0) ** 0.5,
        )

    def _merit(self, name: str, comparison: _Comparison) -> tuple[float, ...]:
        """Given enough differences, prefer the same time of day, and then the reference."""
        count = sum(each.cells.size for each in comparison.differences.values())
        if comparison.against is None or not count:
            # With nothing to compare, begin at a source with points whose level is known.
            is_tied = group_of(self.known, name) == self.reference
            return 0, bool(self.views[name].points), is_tied, name in self.known
        own, other = (self.problem.traits_of(n).time_of_day for n in (name, comparison.against))
        is_reference = comparison.against == self.reference
        return min(count / _ENOUGH_DIFFERENCES, 1), own == other, is_reference, count

    def _levelled(self, name: str, offset: Offset | None) -> Mapping[date, CellValues]:
        return {
            day: CellValues(cells, values - (offset.lasting(day, cells) if offset else 0))
            for day, (cells, values) in self.views[name].points.items()
        }

    def _has_areas(self, name: str) -> bool:
        return bool(self.views[name].areas)

    def _above_area_means(self, name: str, coarse: str) -> dict[date, CellValues]:
        below = differences(self.views[coarse], self.views[name].points, self.problem, self.bins)
        return {day: CellValues(cells, -values) for day, (cells, values) in below.items()}

    def _offset(self, name: str, comparison: _Comparison, other: Offset | None) -> Offset:
        view, grid, found = self.views[name], self.problem.grid, comparison.differences
        before, record = self.carried.get(name), self._earlier_record(name)
        past = before.sums if before else DifferenceSums(*np.zeros((4, grid.x.size * grid.y.size)))
        detail = LastingDetail.fit(found, past, self.blocks)
        sizes = record.offset if record and record.offset else None
        is_known, sizes = sizes is not None, sizes or self._expected(name, self.least_range(name))
        count, earlier = sum(each.cells.size for each in found.values()), sizes
        against = comparison.against or name
        wider = against if self._has_areas(against) else name
        if found:
            blocks = thinning(self.problem, wider) if self._has_areas(wider) else self.blocks
            smooth = {
                day: block_sums(CellValues(cells, values - detail.at(cells, day)[0]), blocks)
                for day, (cells, values) in found.items()
            }
            distances = self.least_range(wider), self.tilt_distance
            sizes = fit_sizes(smooth, grid, blocks, sizes, is_known, *distances)
        sizes = self._as_in_whole(name, comparison.against or self.reference, sizes)
        age = 0 if found or before is None else max((min(view.days) - before.last_day).days, 0)
        field = LastingField.of(
            found, past, detail, self.blocks, sizes, sizes.range / self._cell_size, age
        )
        if before is None and record and record.group == self.reference:
            field = replace(field, recorded=record)
        inherited = before.inherited_sd if before and not found else 0.0
        if field.is_measured:
            group = self.reference
            if other is not None and comparison.against is not None:
                group = other.record.group if other.record else comparison.against
                inherited = other.record.bias_sd if other.record else self.unmeasured_sd(group)
            sd = float(np.hypot(field.constant_sd, inherited))
            record = replace(record or SourceRecord(), bias=field.constant, bias_sd=sd, group=group)
        repeats = np.zeros(past.days.size, np.int16)
        for day, own in view.points.items():
            repeats[
                np.setdiff1d(own.cells, found[day].cells if day in found else own.cells[:0], True)
            ] += 1
        area = detail.patch_area(grid.shape, self.bins.side)
        offset = Offset(sizes, record, detail, field, found, area, repeats, inherited)
        measured = {"scatter_sd": sizes.scatter_sd}
        if found and not self._has_areas(wider):
            measured["clustered_sd"] = (
                clustered_variance(offset.residuals(), self.blocks, self.bins.side) ** 0.5
            )
        elif found and view.areas:
            measured["unresolved_sd"] = self._unresolved_sd(view, self.views[against])
        # A night with few differences hardly moves what earlier nights found.
        share = count / (count + _ENOUGH_DIFFERENCES) if is_known else 1.0
        for key, sd in measured.items():
            measured[key] = float(np.sqrt(share * sd**2 + (1 - share) * getattr(earlier, key) ** 2))
        return replace(offset, sizes=replace(sizes, detail_sd=detail.variance**0.5, **measured))

    def _as_in_whole(self, name: str, against: str, sizes: OffsetSizes) -> OffsetSizes:
        """In an overview, take the fields' sizes that the product's own cells have shown."""
        whole = self.problem.whole
        if whole is None or (pooled := whole.offset_sizes.get((name, against))) is None:
            return sizes
        return replace(pooled, scatter_sd=sizes.scatter_sd, clustered_sd=sizes.clustered_sd)

    def _earlier_record(self, name: str) -> SourceRecord | None:
        """Return a source's record, doubted if it is a bare constant that pooled day and night."""
        if (record := self.known.get(name)) is None or record.offset:
            return record
        split = {at_time_of_day(n, t) for n in (name, self.reference) for t in ("day", "night")}
        doubt = max(map(self._usual, split & self.views.keys()), default=0.0)
        return replace(record, bias_sd=float(np.hypot(record.bias_sd, doubt)))

    def _unresolved_sd(self, view: SourceView, finer: SourceView) -> float:
        variances = [
            within_footprints(means, finer.points[day], self.problem.mask, self.bins)[2]
            for day in view.areas.keys() & finer.points.keys()
            for means in view.areas[day]
        ]
        return float(np.sqrt(max(np.median(np.concatenate(variances)), 0)))

    def _expected(self, name: str, least_range: float) -> OffsetSizes:
        usual, view, grid = self._usual(name), self.views[name], self.problem.grid
        extent = self._cell_size * np.sqrt(self.problem.mask.sum())
        reach = extent / 2 if grid.crs is None else min(WEATHER_RANGE_KM, extent)
        return OffsetSizes(
            day_sd=usual / 2,
            lasting_sd=usual / np.sqrt(2),
            overpass_sd=usual / np.sqrt(2),
            range=float(max(reach, 1.5 * least_range)),
            block_sd=self.area_noise(name) if view.areas else usual / 4,
            unresolved_sd=_USUAL_SHARE * self._spread if view.areas else 0.0,
        )

    def _usual(self, name: str) -> float:
        return self.problem.traits_of(name).usual_offset or _USUAL_SHARE * self._spread

    @cached_property
    def _cell_size(self) -> float:
        grid, (row, column) = self.problem.grid, np.nonzero(self.problem.mask)
        return grid.cell_size(*grid.coordinates(column, row))

    @cached_property
    def _spread(self) -> float:
        """The SD of one source's values on one day."""
        days = [each.values for view in self.views.values() for each in view.points.values()]
        days += [
            m.values for view in self.views.values() for own in view.areas.values() for m in own
        ]
        variance = np.average([each.var() for each in days], weights=[each.size for each in days])
        return float(np.sqrt(variance)) or 1.0
