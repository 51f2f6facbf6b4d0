"""Choosing which of the given granules take part in a plan, and in what order."""

import datetime
import json
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyproj import CRS

from spatial_core.errors import InputError, NoObservations, warn_of
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.discovery.candidates import GranuleName
from spatial_core.ingest.granule.quantities import require_one_quantity
from spatial_core.ingest.granule.record import UNDATED_DAY, Granule, GranuleHeader
from spatial_core.ingest.store.chunks import Chunk, sorted_days, split_day
from spatial_core.ingest.store.observations import StoredGranule

Span = tuple[datetime.date, datetime.date]  # An open end is the earliest or latest of all dates.


@dataclass(frozen=True, eq=False)
class PlanInput:
    """A granule, with the CRS and date that the user declared where it states none."""

    granule: Granule | StoredGranule
    crs: CRS | None
    grid: Grid | None
    chunks: Sequence[Chunk]
    date: datetime.date | None  # The only day to map, if there is one.
    reach: tuple[int, int] = (0, 0)  # How many days before and after those to map are wanted too.
    span: Span | None = None  # In place of `date`, the first and last days to map.

    @property
    def is_table(self) -> bool:
        return self.granule.reader == "table"

    def without(self, days: Collection[datetime.date]) -> "PlanInput":
        """Return this input with no pixel on these days."""
        if not days:
            return self
        return replace(self, chunks=[c for c in self.chunks if self.day_of(c.day) not in days])

    def shares_cells_with(self, other: "PlanInput") -> bool:
        """Tell whether both are rasters of the very same grid."""
        own, theirs = self.grid, other.grid
        if own is None or theirs is None or self.is_table or other.is_table:
            return False
        return np.array_equal(own.x, theirs.x) and np.array_equal(own.y, theirs.y)

    def day_of(self, day: datetime.date) -> datetime.date:
        undated = self.granule.time_start is None and day == UNDATED_DAY
        return self.date if undated and self.date is not None else day

    @property
    def days(self) -> set[datetime.date]:
        return {self.day_of(day) for day in (*self.granule.days, *(c.day for c in self.chunks))}

    def wants(self, chunk: Chunk) -> bool:
        return self.reaches(self.day_of(chunk.day))

    def reaches(self, day: datetime.date) -> bool:
        first, last = self.span or (self.date or day, self.date or day)
        return (first - day).days <= self.reach[0] and (day - last).days <= self.reach[1]

    @property
    def chunks_wanted(self) -> list[Chunk]:
        return [chunk for chunk in self.chunks if self.wants(chunk)]


# Works like `map`, perhaps on workers, so the function must be one that can be pickled.
Each = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


def select_inputs(
    granules: Sequence[Granule | StoredGranule],
    date: datetime.date | None,
    crs: CRS | None,
    reach: tuple[int, int],
    beyond_input: bool,
    span: Span | None = None,
) -> list[PlanInput]:
    """Return the distinct granules within reach of the days to map, in an order set by content."""
    if not granules:
        raise InputError("No input was given. Name at least one file, folder or pattern.")
    given = [replace(_as_input(g, date, crs), reach=reach, span=span) for g in _distinct(granules)]
    inputs = [entry for entry in given if any(map(entry.reaches, entry.days))]
    near = [day for entry in inputs for day in entry.days if entry.reaches(day)]
    asked = span or (None if date is None or beyond_input else (date, date))
    if not near or (asked and (asked[1] < min(near) or max(near) < asked[0])):
        days = sorted({day for entry in given for day in entry.days})
        held = str(days[0]) if len(days) == 1 else f"{len(days)} days from {days[0]} to {days[-1]}"
        when, remedy = f"on {date}", "another --date, or leave it out"
        if span is not None:
            when, remedy = "between --start and --end", "other days"
        raise NoObservations(
            f"{names_of(given)}: there is no pixel {when}; the input covers {held} (UTC). "
            f"Choose {remedy}."
        )
    require_one_quantity([entry.granule for entry in inputs])
    planes = [entry for entry in inputs if entry.crs is None]
    if 0 < len(planes) < len(inputs):
        raise InputError(
            f"{names_of(planes)}: there is no CRS, unlike the other inputs. Declare it with --crs."
        )
    return inputs


def inputs_beyond_reach(
    granules: Sequence[Granule | StoredGranule],
    date: datetime.date | None,
    crs: CRS | None,
    reach: tuple[int, int],
    days: int,
) -> list[PlanInput]:
    """Return the dated granules within `days` of `date` that `select_inputs` leaves out."""
    if date is None:
        return []
    beyond = []
    for granule in sorted(granules, key=_canonical_order):
        gaps = [(day - date).days for day in granule.days if granule.time_start is not None]
        if any(abs(gap) <= days for gap in gaps) and not any(
            -reach[0] <= gap <= reach[1] for gap in gaps
        ):
            beyond.append(replace(_as_input(granule, date, crs), reach=reach))
    return beyond


def require_kept_pixels(inputs: Sequence[PlanInput]) -> None:
    if not any(entry.chunks_wanted for entry in inputs):
        raise NoObservations(_nothing_kept(inputs, inputs[0].date))


def names_of(inputs: Iterable[PlanInput], limit: int = 5) -> str:
    names = [entry.granule.name for entry in inputs]
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest


def _distinct(granules: Sequence[Granule | StoredGranule]) -> list[Granule | StoredGranule]:
    """Drop copies, even those saved anew, and granules of which a later processing is given."""
    namings = {granule: GranuleName.of(granule.name) for granule in granules}
    by_age = sorted(granules, key=lambda granule: namings[granule].stamp)
    newest = {(namings[granule].acquisition, granule.source): granule for granule in by_age}
    distinct: dict[tuple[object, ...], Granule | StoredGranule] = {}
    for granule in sorted(granules, key=_canonical_order):
        latest = newest[namings[granule].acquisition, granule.source]
        if namings[latest].stamp != namings[granule].stamp:
            warn_of(
                granule.name,
                f"{granule.name} is left out, since {latest.name} is a later processing of it.",
            )
            continue
        content = granule.pixels_sha256 if granule.n_kept else granule.sha256
        key = content, granule.variable.lower(), granule.units
        if key in distinct:
            warn_of(
                granule.name,
                f"{granule.name} has the same content as {distinct[key].name}, and is used once.",
            )
        distinct.setdefault(key, granule)
    return list(distinct.values())


def _canonical_order(granule: GranuleHeader) -> tuple[str, ...]:
    screen = json.dumps(granule.screen, sort_keys=True)
    return granule.time_start or "", granule.sha256, granule.variable, screen, granule.name


def _as_input(
    granule: Granule | StoredGranule, date: datetime.date | None, declared: CRS | None
) -> PlanInput:
    chunks: Sequence[Chunk]
    if isinstance(granule, StoredGranule):
        chunks = granule.chunks
    else:
        pixels = granule.observations
        chunks = [chunk for day in sorted_days(pixels) for chunk in split_day(*day, pixels)]
    crs = granule.crs or declared
    latitudes = [abs(edge) for chunk in chunks for edge in chunk.bounds[1::2]]
    if granule.crs is None and crs and crs.is_geographic and max(latitudes, default=0) > 90:
        raise InputError(
            f"{granule.name} has y beyond ±90, so --crs cannot declare it to be in degrees. Give "
            "the CRS that its coordinates are in."
        )
    grid = None if granule.grid is None else Grid(granule.grid.x, granule.grid.y, crs)
    return PlanInput(granule, crs, grid, chunks, date)


def screened_out(inputs: Iterable[PlanInput]) -> str:
    """List how many valid pixels each screen dropped. Those that were not asked for are no loss."""
    dropped = sum((Counter(entry.granule.dropped) for entry in inputs), Counter())
    del dropped["outside_bbox"], dropped["other_day"]
    return ", ".join(f"{reason}: {count:,}" for reason, count in dropped.items())


def _nothing_kept(inputs: Sequence[PlanInput], date: datetime.date | None) -> str:
    when = f" on {date}" if date else ""
    if reasons := screened_out(inputs):
        of_all = "over all its days, " if any(entry.chunks for entry in inputs) else ""
        return (
            f"{names_of(inputs)}: every pixel{when} is cloudy, missing or screened out ({of_all}"
            f"{reasons}). Add clearer granules, or loosen the screen in a recipe."
        )
    if not any(e.chunks for e in inputs) and any(
        "outside_bbox" in e.granule.dropped for e in inputs
    ):
        return (
            f"{names_of(inputs)}: there are valid pixels{when}, but none near the bbox. Either it "
            "is cloudy there, or the box misses them: `spatial-core inspect` gives their bounds."
        )
    return (
        f"{names_of(inputs)}: there is no valid pixel{when}; all are cloudy or missing. Add "
        "clearer granules, or choose another day."
    )
