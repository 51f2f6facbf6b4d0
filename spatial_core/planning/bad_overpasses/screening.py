"""Taking the bad overpasses out of a plan's inputs, and saying which they are."""

import datetime
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from spatial_core.errors import NoObservations, warn, warn_of
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.granule.quantities import convertible, leading_input, unit_offset
from spatial_core.planning.bad_overpasses.comparison import Comparisons
from spatial_core.planning.bad_overpasses.limits import Limits, limits_for
from spatial_core.planning.bad_overpasses.texture import Finding, judge_texture
from spatial_core.planning.bad_overpasses.views import View, summarise
from spatial_core.planning.batches import ChunkBatch
from spatial_core.planning.selection import Each, PlanInput
from spatial_core.planning.sources.footprints import StatedFootprint, size_of, with_footprints
from spatial_core.problem import Footprint, PixelBatch

BadOverpasses = Literal["set-aside", "keep"]

DAYS_OF_EVIDENCE = 3  # Days this near to the one to map are evidence, even if they are not fitted.
_FEWEST_PIXELS, _FEWEST_CELLS = 200, 50  # Of a granule that is judged, and of a map as evidence.
_MOST_DOUBTS = 5
_NIGHT_HOURS = 22, 8  # In local solar time: when the afternoon's warming has gone.
_LONGEST_PASS = np.timedelta64(3, "h")
_TO_KEEP = "To use it all the same, give --bad-overpasses keep, or that key in a recipe."


class EarlierMap(NamedTuple):
    """A published day, whose observed cells load as pixels with their noise SD as the error."""

    source: str  # That whose level it has.
    cells: PixelBatch


@dataclass(frozen=True, eq=False)
class Evidence:
    """What is not fitted, but may show which of the fitted overpasses is wrong."""

    inputs: Sequence[PlanInput] = ()
    maps: Mapping[datetime.date, EarlierMap] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Screened:
    """A plan's inputs without the pixels that are set aside."""

    inputs: Sequence[PlanInput]
    set_aside: Sequence[Mapping[str, str]] = ()  # Each has a `name`, `source`, `date` and `reason`.
    doubts: Sequence[str] = ()
    emptied: Collection[PlanInput] = ()

    @property
    def used(self) -> Sequence[PlanInput]:
        """The inputs that are not wholly set aside, unless all are."""
        return [entry for entry in self.inputs if entry not in self.emptied] or self.inputs

    def then(self, later: "Screened") -> "Screened":
        """Join these findings to those of a later screen of their inputs."""
        return Screened(
            later.inputs,
            [*self.set_aside, *later.set_aside],
            [*self.doubts, *later.doubts],
            [*self.emptied, *later.emptied],
        )


def screen_overpasses(
    inputs: Sequence[PlanInput],
    evidence: Evidence,
    footprints: Mapping[str, StatedFootprint | None],
    grid: Grid,
    mask: np.ndarray,
    units: str,
    may_be_empty: bool,
    each: Each = map,
) -> Screened:
    """Leave out each granule's days that are garbage, and warn of them and of those that may be."""
    first = leading_input([entry.granule for entry in inputs])
    alike = [
        entry
        for entry in evidence.inputs
        if entry.granule.variable == first.variable
        and (entry.granule.units == units or convertible(entry.granule.units, units))
        and (entry.crs is None) == (grid.crs is None)
    ]
    entries = [*inputs, *alike]
    widths = _footprint_widths(entries, footprints, grid)
    found_in = each(partial(_views_of, widths, grid, mask, units), entries)
    owners = {view: entry for entry, own in zip(entries, found_in, strict=True) for view in own}
    fitted = [view for view, entry in owners.items() if entry.reaches(view.day)]
    if not fitted:
        return Screened(inputs)
    views = [
        *owners,
        *_views_of_maps(evidence.maps, {view.day for view in owners}, widths, grid, mask),
    ]
    findings = _judge(views, limits_for(first.quantity, units))
    found = {view: findings[view] for view in fitted if view in findings}
    bad = {view: finding.reason for view, finding in found.items() if finding.is_sure}
    set_aside = [
        {
            "name": view.name,
            "source": view.source,
            "date": str(view.day),
            "reason": f"{view.name} holds garbage on {view.day}: {reason}.",
        }
        for view, reason in bad.items()
    ]
    doubts = [
        f"{view.name} may hold garbage on {view.day}: {finding.reason}. Nothing shows that it is "
        "the one at fault, so it is used and the map may be wrong. Look at it, and leave it out "
        "if it is bad."
        for view, finding in found.items()
        if not finding.is_sure
    ]
    kept = {
        entry: entry.without({view.day for view in bad if owners[view] is entry})
        for entry in inputs
    }
    if bad and not may_be_empty and not any(entry.chunks_wanted for entry in kept.values()):
        raise NoObservations(f"{set_aside[0]['reason']} No other pixel is left to map. {_TO_KEEP}")
    emptied = [new for old, new in kept.items() if new is not old and not new.chunks_wanted]
    screened = Screened(list(kept.values()), set_aside, doubts, emptied)
    _warn_of(screened)
    return screened


def _warn_of(screened: Screened) -> None:
    for each in screened.set_aside:
        warn_of(each["name"], f"{each['reason']} It is set aside. {_TO_KEEP}")
    for doubt in screened.doubts[:_MOST_DOUBTS]:
        warn(doubt)
    if more := len(screened.doubts[_MOST_DOUBTS:]):
        warn(f"{more} more granules may hold garbage. The provenance lists them under `doubts`.")


def _judge(views: Sequence[View], limits: Limits | None) -> dict[View, Finding]:
    """Judge textures, then compare the views. One that is surely bad testifies no further."""
    findings = {view: found for view in views if (found := judge_texture(view, views, limits))}
    while True:
        left = [view for view in views if view not in findings or not findings[view].is_sure]
        comparisons = Comparisons(left, limits)
        found_now = {view: found for view in left if (found := comparisons.judge(view))}
        if not (sure := {view: found for view, found in found_now.items() if found.is_sure}):
            return found_now | findings
        findings |= sure


def _footprint_widths(
    entries: Sequence[PlanInput], stated: Mapping[str, StatedFootprint | None], grid: Grid
) -> dict[str, float]:
    """Return the width of each source's footprint in cells, or 1 if it is narrower."""
    cell = size_of(Footprint(abs(grid.dx), abs(grid.dy), "box", "grid"), grid)
    return {entry.granule.source: 1.0 for entry in entries} | {
        source: max(size_of(traits.footprint, grid) / cell, 1.0)
        for source, traits in with_footprints({}, entries, stated, grid).items()
    }


def _views_of(
    widths: Mapping[str, float], grid: Grid, mask: np.ndarray, units: str, entry: PlanInput
) -> list[View]:
    """Return a granule's view on each day that is fitted or is evidence. A table has none."""
    granule, width = entry.granule, widths[entry.granule.source]
    if entry.is_table:
        return []
    near, offset = replace(entry, reach=(DAYS_OF_EVIDENCE,) * 2), unit_offset(granule.units, units)
    days: dict[datetime.date, list[ChunkBatch]] = defaultdict(list)
    for chunk in entry.chunks:
        batch = ChunkBatch(chunk, entry.crs, grid, offset, granule.source)
        if (entry.wants(chunk) or near.wants(chunk)) and batch.may_touch_grid():
            days[entry.day_of(chunk.day)].append(batch)
    return [
        View(granule.name, granule.source, day, _is_at_night(entry), *summary, width)
        for day, batches in days.items()
        if (summary := summarise((batch() for batch in batches), grid, mask, _FEWEST_PIXELS))
    ]


def _views_of_maps(
    maps: Mapping[datetime.date, EarlierMap],
    seen: Collection[datetime.date],
    widths: Mapping[str, float],
    grid: Grid,
    mask: np.ndarray,
) -> Iterator[View]:
    """Yield the latest maps as views, for as many days as the granules fall short of.

    There is always one, to bear out the oldest granule if a real change came just after it.
    """
    unseen = sorted(set(maps) - set(seen), reverse=True)
    for day in unseen[: max(DAYS_OF_EVIDENCE + 1 - len(seen), 1)]:
        if summary := summarise([maps[day].cells()], grid, mask, _FEWEST_CELLS):
            texture, shape, blocks, means = summary
            # A map lacks the noise that its pixels had.
            roughness, spread = (math.hypot(each, texture.stated_error) for each in texture[:2])
            texture = texture._replace(roughness=roughness, spread=spread)
            source = maps[day].source
            # Among several sources, a map has its reference's level but may have any one's detail.
            width = widths[source] if set(widths) == {source} else None
            yield View("the map", source, day, True, texture, shape, blocks, means, width, True)


def _is_at_night(entry: PlanInput) -> bool:
    granule = entry.granule
    if not (granule.time_start and granule.time_end and granule.bounds and granule.crs):
        return False
    start, end = (np.datetime64(t.rstrip("Z"), "s") for t in (granule.time_start, granule.time_end))
    hour = (start - start.astype("datetime64[D]")) / np.timedelta64(1, "h")
    if end - start > _LONGEST_PASS or (start == end and hour in (0, 12)):  # A nominal time.
        return False
    west, _, east, _ = granule.bounds
    local = (hour + np.linspace(west, east + 360 * (east < west), 9) / 15) % 24
    return bool(np.all((local >= _NIGHT_HOURS[0]) | (local < _NIGHT_HOURS[1])))
