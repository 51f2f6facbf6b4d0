"""Deleting the observations of old days, once nothing needs them.

Recipes that share a root may share a stored granule. Each lays claim to it through its ledger or
its products, and gives up its claim by marking its ledger's entry as expired. The last to do so
deletes it. The mark comes first, so a run that is killed leaves only files that the next deletes.
"""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

from spatial_core.errors import InputError, warn
from spatial_core.ingest.discovery.ledger import Ledger, LedgerEntry
from spatial_core.ingest.granule.record import UNDATED_DAY
from spatial_core.ingest.store.observations import LEDGERS, ObservationStore, group_on
from spatial_core.location import Location
from spatial_core.products.archive.reading import read_provenance
from spatial_core.products.archive.retention import is_abandoned
from spatial_core.products.archive.root import (
    held_names,
    held_stores,
    observations_folder,
    product_names,
    published_stores,
    work_folder,
)

from ..recipes.schema import Recipe, WindowSection
from .discovery import ONE_DAY
from .granule_job import released_days_folder
from .schedule import days_between, days_to_check, is_incomplete

# The ledger that marks granules which only products name: given with --input, or since overwritten.
_UNLISTED = "unlisted"


def expire_observations(
    recipe: Recipe, root: Location, newest: datetime.date, pending: Iterable[datetime.date] = ()
) -> None:
    """Delete what is over `observation_days` older than `newest`, and in no window still to make.

    `pending` are the days that this run has yet to make. A failure costs only disk, so it warns.
    """
    if (keep := recipe.operation.observation_days) is None:
        return
    newest = min(newest, datetime.datetime.now(datetime.UTC).date())  # --date may be mistyped.
    try:
        oldest = newest - datetime.timedelta(int(keep))
        _Expiry(root, recipe.name, oldest, _needed_days(recipe, root, newest, pending)).run()
    except (OSError, InputError) as error:
        warn(
            f"The old observations in {observations_folder(root)} could not all be deleted, and "
            f"the next run tries again: {error}"
        )


def _needed_days(
    recipe: Recipe, root: Location, newest: datetime.date, pending: Iterable[datetime.date]
) -> set[datetime.date]:
    """Return the days in the windows of what this run, another one or the next night may make."""
    window = recipe.window or WindowSection(before=0)
    published = published_stores(root, recipe.name)
    checked = days_to_check(
        recipe.schedule, newest, published, lambda day: is_incomplete(published[day]), window.after
    )
    running = _dates(work_folder(root, "started", recipe.name))
    following = [max(published) + ONE_DAY] if published else []
    return {
        each
        for day in {*pending, *checked, *running, *following}
        for each in days_between(day - window.before * ONE_DAY, day + window.after * ONE_DAY)
    }


def _dates(folder: Location) -> set[datetime.date]:
    found = set()
    for name in folder.children():
        with suppress(ValueError):
            found.add(datetime.date.fromisoformat(name))
    return found


def _identity(key: str) -> str:
    """Return what the keys of all a granule's groups have in common."""
    return group_on("*", key)


class _Claim(NamedTuple):
    ledger: Ledger
    day: datetime.date | None  # That under which it is filed.
    entry: LedgerEntry


class _Claims:
    """One recipe's claims on stored granules, each day's read when first asked for."""

    def __init__(self, root: Location, name: str) -> None:
        self._folder = observations_folder(root) / LEDGERS / name
        ledgers = [Ledger(self._folder / each) for each in self._folder.children()]
        self._ledgers = {ledger: ledger.days() for ledger in ledgers}
        self._products = published_stores(root, name), held_stores(root, name)
        self._filed, self._used = cache(self._read_ledgers), cache(self._read_products)

    @cached_property
    def _everywhere(self) -> dict[str, list[datetime.date | None]]:
        filed: dict[str, list[datetime.date | None]] = {}
        for day in set().union(*self._ledgers.values()):
            for identity in self._filed(day):
                filed.setdefault(identity, []).append(day)
        return filed

    def days_of(self, key: str, stored_on: list[datetime.date]) -> Sequence[datetime.date | None]:
        """Return the days that a granule serves: its own, or if undated those it is filed under."""
        return self._everywhere.get(_identity(key), []) if stored_on == [UNDATED_DAY] else stored_on

    def on(self, key: str, served: Sequence[datetime.date | None]) -> list[_Claim]:
        """Return the claims on a granule that serves these days, expired or not."""
        days = list(filter(None, served))
        identity, filed = _identity(key), {None, *days, *(day - ONE_DAY for day in days)}
        claims = [claim for day in filed for claim in self._filed(day).get(identity, [])]
        return claims or [claim for day in days if (claim := self._used(day).get(identity))]

    def _read_ledgers(self, day: datetime.date | None) -> dict[str, list[_Claim]]:
        found: dict[str, list[_Claim]] = {}
        for ledger, days in self._ledgers.items():
            for entry in ledger.entries(day).values() if day in days else ():
                found.setdefault(_identity(entry.key), []).append(_Claim(ledger, day, entry))
        return found

    def _read_products(self, day: datetime.date) -> dict[str, _Claim]:
        stores = [each[day] for each in self._products if day in each]
        inputs = [used for store in stores for used in read_provenance(store).get("inputs", [])]
        ledger, claims = Ledger(self._folder / _UNLISTED), {}
        for used in inputs:
            if key := used.get("observations"):
                entry = LedgerEntry(used["name"], key, "", None, key)
                claims[_identity(key)] = _Claim(ledger, day, entry)
        return claims


class _Expiry:
    """One pass over the store's old days."""

    def __init__(
        self, root: Location, name: str, oldest: datetime.date, needed: set[datetime.date]
    ) -> None:
        self._root, self._name, self._oldest, self._needed = root, name, oldest, needed
        self._store = ObservationStore(observations_folder(root).url)
        self._is_settled: dict[str, bool] = {}

    @cached_property
    def _own(self) -> _Claims:
        return _Claims(self._root, self._name)

    @cached_property
    def _others(self) -> list[_Claims]:
        ledgers = (observations_folder(self._root) / LEDGERS).children()
        names = {*ledgers, *product_names(self._root), *held_names(self._root)} - {self._name}
        return [_Claims(self._root, name) for name in sorted(names)]

    def run(self) -> None:
        marks = released_days_folder(self._root, self._name)
        released = _dates(marks)
        for day, sources in self._store.days().items():
            if day in released or not self._has_expired(day):
                continue
            groups = [key for source in sources for key in self._store.groups(source, day)]
            settled = [self._settle(key, day) for key in groups]
            left = any(self._store.groups(source, day) for source in sources)
            if left and all(settled) and day != UNDATED_DAY:
                with suppress(OSError):  # The mark only saves later runs a look.
                    (marks / str(day)).write(b"")

    def _has_expired(self, day: datetime.date | None) -> bool:
        return day is not None and day < self._oldest and day not in self._needed

    def _settle(self, key: str, day: datetime.date) -> bool:
        """Delete a granule or leave it to other recipes. Return False if it must wait."""
        if (identity := _identity(key)) not in self._is_settled:
            self._is_settled[identity] = self._release(key, day)
        return self._is_settled[identity]

    def _release(self, key: str, day: datetime.date) -> bool:
        summary = self._store.summary(key) or next(
            (c.entry.expired for c in self._own.on(key, [day]) if c.entry.expired), None
        )
        stored_on = _days_in(summary) if summary else [day]
        days = self._own.days_of(key, stored_on)
        if not days or not all(map(self._has_expired, days)):
            return False
        claims = self._own.on(key, days)
        for ledger, filed_under, entry in claims:
            if summary and not entry.expired:
                # On a full disk it is better to fetch the granule again than to free nothing.
                with suppress(OSError):
                    ledger.record(filed_under, replace(entry, expired=summary))
        if any(_is_claimed(other, key, stored_on) for other in self._others):
            return True
        # With no claim at all it was replaced, or else another run is writing it just now.
        if not claims and not is_abandoned(observations_folder(self._root) / key):
            return False
        self._store.remove([group_on(each, key) for each in stored_on])
        return True


def _is_claimed(claims: _Claims, key: str, stored_on: list[datetime.date]) -> bool:
    return any(not each.entry.expired for each in claims.on(key, claims.days_of(key, stored_on)))


def _days_in(summary: Mapping[str, Any]) -> list[datetime.date]:
    return sorted(map(datetime.date.fromisoformat, summary["granule"]["days"]))
