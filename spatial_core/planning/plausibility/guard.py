"""Stopping, setting aside or reporting implausible inputs before any fit."""

import datetime
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from spatial_core.errors import InputError, NoObservations, warn_of
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.granule.quantities import SCALE_GAP_KELVIN, is_temperature, leading_input
from spatial_core.ingest.granule.record import Bounds, GranuleHeader, Observations
from spatial_core.ingest.store.chunks import Chunk
from spatial_core.planning.bad_overpasses.screening import EarlierMap, Screened
from spatial_core.planning.physical_ranges import (
    Interval,
    KnownQuantity,
    known_quantity,
    suggested_quantity,
)
from spatial_core.planning.plausibility.differences import (
    DAY_AND_NIGHT,
    Difference,
    Yardstick,
    like_day_and_night,
)
from spatial_core.planning.plausibility.levels import Level, Sample, pixels_by_day, samples_of
from spatial_core.planning.plausibility.ranges import fit_of, why_impossible
from spatial_core.planning.selection import Each, PlanInput

Implausible = Literal["set-aside", "keep"]

_DOUBTFUL_SHARE = 0.25  # Of unusual values. Fires and missed cloud seldom fill as much.
_TO_KEEP = "If the values are right, give --implausible keep, or that key in a recipe."
_TO_MATCH = "State each file's true units and scale, or give only the files of one layer."


@dataclass(frozen=True, eq=False)
class Record:
    """What a nightly record knows, with which it goes on where a single fill would stop."""

    maps: Mapping[datetime.date, EarlierMap] = field(default_factory=dict)
    sources: Sequence[str] = ()  # The most trusted first.


@dataclass(frozen=True, eq=False)
class _Within:
    """A chunk without its values outside an interval."""

    day: datetime.date
    bounds: Bounds
    chunk: Chunk
    interval: Interval

    def load(self) -> Observations:
        pixels = self.chunk.load()
        return pixels.select(~_outside(pixels.value, self.interval))


def _outside(values: np.ndarray, interval: Interval) -> np.ndarray:
    return (values < interval[0]) | (values > interval[1])


def guard_inputs(
    inputs: Sequence[PlanInput],
    grid: Grid,
    mask: np.ndarray,
    units: str,
    policy: Implausible,
    record: Record | None,
    may_be_empty: bool,
    each: Each = map,
) -> Screened:
    """Leave out what is impossible or wildly unlike the rest, and report what is only doubtful.

    Outside a `record`, an InputError is raised unless the sound inputs clearly outweigh the others.
    """
    samples = list(samples_of(inputs, grid, mask, units, each))
    guard = _Guard(inputs, grid, mask, samples, policy == "keep", record)
    guard.judge_ranges()
    guard.judge_differences()
    kept = {entry: guard.what_is_left(entry) for entry in inputs}
    set_aside = [
        {"name": s.name, "source": s.entry.granule.source, "date": str(s.day), "reason": reason}
        for s, reason in guard.bad.items()
    ]
    if guard.bad and not guard.sound and not may_be_empty:
        raise NoObservations(f"{set_aside[0]['reason']} No other pixel is left to map. {_TO_KEEP}")
    for entry, own in itertools.groupby(guard.bad, lambda sample: sample.entry):
        first, *others = own
        which = f"{len(others) + 1} of its days from {first.day} are" if others else "It is"
        if not others and len(entry.days) > 1:
            which = f"Its day {first.day} is"
        warn_of(first.name, f"{guard.bad[first]} {which} set aside. {_TO_KEEP}")
    for (name, _), doubt in guard.doubts.items():
        warn_of(name, doubt)
    emptied = [new for old, new in kept.items() if old.chunks_wanted and not new.chunks_wanted]
    return Screened(list(kept.values()), set_aside, list(guard.doubts.values()), emptied)


class _Guard:
    """The findings on a plan's inputs, as they are made."""

    def __init__(
        self,
        inputs: Sequence[PlanInput],
        grid: Grid,
        mask: np.ndarray,
        samples: list[Sample],
        keeps_all: bool,
        record: Record | None,
    ) -> None:
        self._grid, self._mask, self._keeps_all, self._record = grid, mask, keeps_all, record
        self._first = leading_input([entry.granule for entry in inputs])
        self._samples = samples
        self._intervals: dict[PlanInput, dict[datetime.date, Interval]] = defaultdict(dict)
        self._doubted: set[Sample] = set()
        self.bad: dict[Sample, str] = {}
        self.doubts: dict[tuple[str, str], str] = {}  # One for each file and kind of fault.

    @property
    def sound(self) -> list[Sample]:
        return [sample for sample in self._samples if sample not in self.bad]

    def what_is_left(self, entry: PlanInput) -> PlanInput:
        entry, intervals = (
            entry.without({sample.day for sample in self.bad if sample.entry is entry}),
            self._intervals.get(entry),
        )
        if not intervals:
            return entry
        chunks = [
            _Within(c.day, c.bounds, c, own) if (own := intervals.get(entry.day_of(c.day))) else c
            for c in entry.chunks
        ]
        return replace(entry, chunks=chunks)

    def _doubt(self, sample: Sample, kind: str, text: str) -> None:
        self._doubted.add(sample)
        self.doubts.setdefault((sample.name, kind), f"{text} It is used, and the map may be wrong.")

    def _known(self, granule: GranuleHeader) -> KnownQuantity | None:
        """Return an input's quantity. One that does not say is taken to hold the others'."""
        return known_quantity(granule) or known_quantity(self._first)

    def judge_ranges(self) -> None:
        impossible: dict[Sample, str] = {}
        mislabelled = []
        for sample in self._samples:
            stated = self._known(sample.entry.granule)
            if (known := stated or suggested_quantity(sample.entry.granule)) is None:
                continue
            fit = fit_of(sample, known)
            if fit.is_impossible and stated and not self._keeps_all:
                impossible[sample] = why_impossible(sample, known, fit)
                mislabelled += [sample] * bool(fit.apparent_units)
            elif fit.is_impossible:
                self._doubt(sample, "range", why_impossible(sample, known, fit))
            elif stated and not self._keeps_all and _has_strays(sample, fit.extreme):
                self._intervals[sample.entry][sample.day] = fit.extreme
            elif fit.share_unusual > _DOUBTFUL_SHARE or _has_strays(sample, fit.extreme):
                self._doubt(
                    sample,
                    "range",
                    f"{sample.name} has values from {sample.least:.5g} to {sample.greatest:.5g}, "
                    f"some of them implausible for {known.subject}. If they mark gaps, name them "
                    "with --missing.",
                )
        for entry in self._intervals:
            self._report_strays(entry)
        if self._record is None and impossible:
            labels = {sample.entry.granule.units for sample in mislabelled}
            if len(mislabelled) == len(self._samples) and len(labels) == 1:
                for sample in mislabelled:  # The map's numbers are right, and only its label wrong.
                    self._doubt(sample, "range", impossible[sample])
                return
            if 2 * len(impossible) >= len(self._samples):
                raise InputError(self._refusal(impossible, bool(mislabelled)))
        self.bad |= impossible

    def _refusal(self, impossible: Mapping[Sample, str], mislabelled: bool) -> str:
        first, *_ = impossible
        text = impossible[first]
        if others := len({sample.entry for sample in impossible}) - 1:
            text += f" {others} more of the inputs hold impossible values."
        if sound := next((each for each in self._samples if each not in impossible), None):
            text += f" {sound.name} has about {sound.describe()}"
            text += ", so one is in kelvin and the other in Celsius." if mislabelled else "."
        return f"{text} {_TO_KEEP}"

    def _report_strays(self, entry: PlanInput) -> None:
        intervals, count, ends = self._intervals[entry], 0, []
        for day, parts in pixels_by_day(entry, self._grid, self._mask):
            for part in parts if day in intervals else ():
                if (strays := part.value[_outside(part.value, intervals[day])]).size:
                    count += strays.size
                    ends += [strays.min(), strays.max()]
        name, known = entry.granule.name, self._known(entry.granule)
        assert known is not None
        self.doubts[name, "strays"] = (
            f"{name} has values that are impossible for {known.subject}: {count:,} of them, from "
            f"{min(ends):.5g} to {max(ends):.5g}. They are left out, and the rest is used. If they "
            f"mark gaps, name them with --missing. {_TO_KEEP}"
        )

    @cached_property
    def _yardstick(self) -> Yardstick:
        first, known = self._first, known_quantity(self._first)
        named = first.quantity != "other" or "temp" in first.variable.lower()
        return Yardstick(
            named or is_temperature(first.units) or bool(known and known.is_temperature),
            bool(first.units),
            bool(known and known.is_skewed),
            bool(known and math.isfinite(known.usual[1])),
            known.gap if known else math.inf,
        )

    def judge_differences(self) -> None:
        for one, other, difference in self._pairs():
            text = (
                f"{one.name} has values of about {one.describe()}"
                f"{'' if one.day == other.day else f' on {one.day}'} and {other.name} of about "
                f"{other.describe()} on {other.day}, so {difference.cause}. {_TO_MATCH}"
            )
            if blank := next((s for s in (one, other) if s.least == s.greatest), None):
                text += (
                    f" If the {blank.least:g} that fills {blank.name} marks gaps, give --missing "
                    f"{blank.least:g}."
                )
            if difference.is_sure and not self._keeps_all:
                for loser in self._losers(one, other, text):
                    self.bad[loser] = text if loser in (one, other) else _likewise(loser, text)
            elif not self._doubted & {one, other}:
                self._doubted |= {one, other}
                doubt = f"{text} Both are used, and the map may be wrong."
                self.doubts.setdefault((one.name, "difference"), doubt)

    def _pairs(self) -> Iterator[tuple[Sample, Sample, Difference]]:
        """Yield pairs that differ wildly, of which neither is set aside by then."""
        while mixed := self._on_two_scales():
            yield mixed
            if self._keeps_all:
                break
        days = defaultdict(list)
        for sample in self._comparable():
            days[sample.day].append(sample)
        for own in days.values():
            for one, other in itertools.combinations(own, 2):
                difference = self._yardstick.differ(one.level, other.level)
                if difference is None and self._are_blended(one, other):
                    difference = DAY_AND_NIGHT
                if difference and one not in self.bad and other not in self.bad:
                    yield one, other, difference

    def _are_blended(self, one: Sample, other: Sample) -> bool:
        """Tell whether unlike temperatures have one source, grid and hour, as two layers have."""
        first, second = one.entry.granule, other.entry.granule
        hours = {(each.time_start or "")[10:] for each in (first, second)}
        if first.source != second.source or len(hours) > 1:
            return False
        if not (
            like_day_and_night(one.level, other.level) and one.entry.shares_cells_with(other.entry)
        ):
            return False
        named = suggested_quantity(first)
        return self._yardstick.is_temperature or bool(named and named.is_temperature)

    def _on_two_scales(self) -> tuple[Sample, Sample, Difference] | None:
        """Find inputs of any days on either side of a hole, which seasons would have filled."""
        ranked = sorted(self._comparable(), key=lambda sample: sample.level.median)
        steps = np.diff([sample.level.median for sample in ranked])
        if not steps.size or steps.max() <= SCALE_GAP_KELVIN:
            return None
        hole = int(steps.argmax())
        for one, other in (ranked[hole : hole + 2], (ranked[0], ranked[-1])):
            mixed = self._yardstick.mixes_units(one.level, other.level)
            # One file's bare numbers may be anything, such as the depth of snow.
            if mixed and (self._yardstick.is_temperature or one.entry is not other.entry):
                return one, other, mixed
        return None

    def _comparable(self) -> list[Sample]:
        """Leave out those with so many strays that their level is not that of what is kept."""
        return [
            sample
            for sample in self.sound
            if (interval := self._intervals.get(sample.entry, {}).get(sample.day)) is None
            or sample.share_within(*interval) > 0.9
        ]

    def _losers(self, one: Sample, other: Sample, text: str) -> list[Sample]:
        """Return the inputs that side with the less trusted of two."""

        def sides_with(level: Level, own: Sample, rival: Sample) -> bool:
            against = self._yardstick.differ(level, rival.level)
            return bool(against) and not self._yardstick.differ(level, own.level)

        def camp(own: Sample, rival: Sample) -> list[Sample]:
            return [s for s in self.sound if s is own or sides_with(s.level, own, rival)]

        camps = {(own, rival): camp(own, rival) for own, rival in ((one, other), (other, one))}
        days = {pair: len({sample.day for sample in own}) for pair, own in camps.items()}
        if (record := self._record) is None:
            # Numbers on one day prove nothing: a scene has more layers of flags than of values.
            if max(days.values()) <= 2 * min(days.values()):
                raise InputError(f"{text} {_TO_KEEP}")
            return camps[min(days, key=days.__getitem__)]

        def trust(pair: tuple[Sample, Sample]) -> tuple[int, ...]:
            sources = {sample.entry.granule.source for sample in camps[pair]}
            return (
                sum(sides_with(level, *pair) for level in self._map_levels),
                days[pair],
                len(camps[pair]),
                any(source in sources for source in record.sources[:1]),
                sum(sample.count for sample in camps[pair]),
            )

        return camps[min(camps, key=trust)]

    @cached_property
    def _map_levels(self) -> list[Level]:
        maps = (each.cells() for each in (self._record.maps.values() if self._record else ()))
        return [Level.of(m.x, m.y, m.value, self._grid) for m in maps if m.value.size]


def _has_strays(sample: Sample, extreme: Interval) -> bool:
    return sample.least < extreme[0] or sample.greatest > extreme[1]


def _likewise(sample: Sample, text: str) -> str:
    return f"{sample.name}, of about {sample.describe()}, is like one of these two: {text}"
