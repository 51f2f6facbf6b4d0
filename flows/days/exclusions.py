"""Which published days still hold an excluded granule, in their windows or by inheritance.

A day hands its carried fields, offsets and priors to the next, so a bad granule outlasts the
windows that held it. A product therefore records two lists of the recipe's `exclude` patterns:
those that it is `clean_of`, and those `withdrawn` from an earlier revision of its own day. A day is
spoiled by a pattern that spoils its parent or was withdrawn from it, unless it is clean of that.
"""

import datetime
import shlex
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

from spatial_core.engines.layers.transforms.poq import POQ_KEY
from spatial_core.ingest.discovery.candidates import superseded
from spatial_core.location import Location
from spatial_core.products.archive.reading import read_provenance
from spatial_core.products.archive.root import published_stores

from ..recipes.schema import Recipe
from .discovery import ONE_DAY
from .holdings import Holdings
from .intake import DayGranules
from .record.view import Record

Patterns = frozenset[str]  # Each as SOURCE/PATTERN.
_NONE: Patterns = frozenset()


@dataclass(frozen=True)
class _Trace:
    """What one product's provenance says of the excluded granules and of its parent."""

    used: Patterns
    clean_of: Patterns
    withdrawn: Patterns
    model: str | None
    hands_on: bool  # False if it gives the next day no more than a starting point.
    started_from: datetime.date | None

    def passes_on(self, spoiled: Patterns) -> Patterns:
        """Return what this revision or an earlier one may have passed to the next day."""
        return self.withdrawn | (spoiled if self.hands_on else _NONE)


@dataclass(frozen=True)
class Cleansing:
    """What making a day now would do about the excluded granules."""

    due: Patterns = _NONE  # Those that spoil the published day, and would not spoil a new one.
    record: Mapping[str, list[str]] | None = None  # For the new product's provenance.

    def is_done_in(self, provenance: Mapping[str, Any]) -> bool:
        return self.due.issubset(provenance.get("exclusions", {}).get("clean_of", []))


class Exclusions:
    """Follows excluded granules through a record. It reads nothing if the recipe excludes none."""

    def __init__(
        self, recipe: Recipe, root: Location, read_holdings: Callable[[], Holdings]
    ) -> None:
        self._recipe, self._root, self._read_holdings = recipe, root, read_holdings
        self._patterns = frozenset(f"{s.name}/{p}" for s in recipe.sources for p in s.exclude)
        self._traces: dict[datetime.date, _Trace | None] = {}

    def forget(self, day: datetime.date) -> None:
        """Have a day's product read again, since it may have been replaced."""
        self._traces.pop(day, None)

    def cleansing(self, day: datetime.date, model: str, view: Record) -> Cleansing:
        """Return what a new product of `day` with this `model` digest would be cleansed of."""
        if not self._patterns:
            return Cleansing()
        traces = self._published()
        spoiled = self._spoiled(traces)
        parent = _latest_before(day, model, {d: t for d, t in traces.items() if not view.hides(d)})
        inherited = spoiled[parent] if parent and traces[parent].hands_on else _NONE
        own = spoiled.get(day, _NONE)
        record = {
            "clean_of": sorted(self._patterns - inherited),
            "withdrawn": sorted(traces[day].passes_on(own) if day in traces else own),
            "still_inherited": sorted(inherited),
        }
        return Cleansing(own - inherited, record)

    def spoiled_days(self, since: datetime.date = datetime.date.min) -> list[datetime.date]:
        """List the spoiled products, but for patterns that spoil a product before `since`."""
        traces = self._published()
        spoiled = {day: own for day, own in self._spoiled(traces).items() if day in traces}
        too_old = _NONE.union(*(own for day, own in spoiled.items() if day < since))
        return sorted(day for day, own in spoiled.items() if own - too_old)

    def advice(self, recipe_address: str, from_given_files: bool) -> str | None:
        """Name the spoiled days, and the command that remakes them."""
        if not (days := self.spoiled_days()):
            return None
        first, last = days[0], days[-1]
        which = f"{len(days)} days from {first} to {last} still hold"
        words = ["spatial-core", "backfill", recipe_address, "--root", str(self._root)]
        command = shlex.join([*words, "--start", str(first), "--end", str(last)])
        remedy = f"To remake {'them' if days[1:] else 'it'}, run: {command}"
        if from_given_files:
            remedy = "Run each again with its --input files, oldest first."
        return (
            f"{which if days[1:] else f'{first} still holds'} an excluded granule, in a window or "
            f"through what earlier days handed on. {remedy}"
        )

    def _published(self) -> dict[datetime.date, _Trace]:
        stores = published_stores(self._root, self._recipe.name) if self._patterns else {}
        for day in stores.keys() - self._traces.keys():
            self._traces[day] = self._trace(read_provenance(stores[day]), day)
        return {day: trace for day in stores if (trace := self._traces[day])}

    def _trace(self, provenance: Mapping[str, Any], day: datetime.date) -> _Trace | None:
        if not provenance.get("sources"):
            return None
        names = [each["name"] for each in provenance["sources"]]
        used = frozenset(
            f"{source.name}/{pattern}"
            for source in self._recipe.sources
            for pattern in source.exclude
            for each in provenance["inputs"]
            # A lone source's labels are its sensors' names.
            if (each["source"].startswith(f"{source.name}/") or names == [source.name])
            and each["n_kept"]
            and fnmatchcase(each["name"], pattern)
        )
        recorded, started = provenance.get("exclusions", {}), provenance.get("started_from")
        fitted = provenance["days"][str(day)]["parameters"]
        return _Trace(
            used,
            self._patterns.intersection(recorded.get("clean_of", [])),
            self._patterns.intersection(recorded.get("withdrawn", [])),
            provenance["recipe"].get("model"),
            "window" in provenance or len(fitted.get("sources", {})) > 1 or POQ_KEY in fitted,
            started and datetime.date.fromisoformat(started),
        )

    def _spoiled(self, traces: Mapping[datetime.date, _Trace]) -> dict[datetime.date, Patterns]:
        """Return the patterns that spoil each product, and each deleted one that has a child."""
        # After a long gap a product names no start, yet takes the offsets and the carried fields.
        parents = {
            day: trace.started_from or _latest_before(day, trace.model, traces)
            for day, trace in traces.items()
        }
        # A deleted product is taken to have handed on what its child does.
        named = {parent for day, parent in parents.items() if parent and traces[day].hands_on}
        spoiled: dict[datetime.date, Patterns] = {}
        handed_on: dict[datetime.date | None, Patterns] = defaultdict(frozenset)
        previous = None
        for day in sorted({*traces, *named}):
            if trace := traces.get(day):
                spoiled[day] = trace.used | (handed_on[parents[day]] - trace.clean_of)
                handed_on[day] = trace.passes_on(spoiled[day])
            else:
                handed_on[day] = spoiled[day] = self._in_ledgers(day) | handed_on[previous]
            previous = day
        return spoiled

    def _in_ledgers(self, day: datetime.date) -> Patterns:
        """Return the patterns that match a granule once ingested for the window of a day."""
        window = self._recipe.window
        before, after = (window.before, window.after) if window else (0, 0)
        first, last = day - before * ONE_DAY, day + after * ONE_DAY
        return frozenset(
            f"{source.name}/{pattern}"
            for source in self._recipe.sources
            for pattern in source.exclude
            for entry, filed_under in self._holdings.near(source, first, last)
            if fnmatchcase(entry.name, pattern)
            and any(first <= each <= last for each in self._holdings.days_of(entry, filed_under))
        )

    @cached_property
    def _holdings(self) -> Holdings:
        return self._read_holdings()


def without_withdrawn(granules: DayGranules) -> DayGranules:
    """Leave out excluded --input files, and quick looks whose refined granules have arrived."""
    kept = [each for each in granules.ingested if not each.source.excludes(each.entry.name)]
    replaced = {
        (source, name)
        for source in {each.source.name for each in kept}
        for name in superseded(each.entry.name for each in kept if each.source.name == source)
    }
    not_lost = superseded([*granules.lost, *(each.entry.name for each in kept)])
    return replace(
        granules,
        ingested=[each for each in kept if (each.source.name, each.entry.name) not in replaced],
        lost=[name for name in granules.lost if name not in not_lost],
    )


def _latest_before(
    day: datetime.date, model: str | None, traces: Mapping[datetime.date, _Trace]
) -> datetime.date | None:
    earlier = (each for each, trace in traces.items() if each < day and trace.model == model)
    return max(earlier, default=None)
