"""Decide which listed granules to ingest, keep their ledgers, and set aside those that fail."""

import datetime
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from spatial_core.cluster.workers import Workers
from spatial_core.digests import digest
from spatial_core.errors import InputError, NoObservations, Unavailable, folded_warnings
from spatial_core.ingest.discovery.candidates import Candidate, GranuleName
from spatial_core.ingest.discovery.cmr import Shortfall
from spatial_core.ingest.discovery.earthdata import Credentials
from spatial_core.ingest.discovery.ledger import Ledger, LedgerEntry
from spatial_core.ingest.granule.positions import parse_crs
from spatial_core.ingest.store.cropping import Region
from spatial_core.ingest.store.observations import LEDGERS, Damaged, ObservationStore, StoredGranule
from spatial_core.location import Location
from spatial_core.planning.grid_choice import grid_of_file
from spatial_core.products.archive.reading import read_provenance
from spatial_core.products.archive.root import observations_folder, published_store
from spatial_core.redaction import redact

from ..recipes.schema import Recipe, SourceEntry
from .discovery import ONE_DAY, SourceListing
from .dispatch import Dispatcher
from .granule_job import Accepted, GranuleJob, JobResult
from .idle_screens import IdleScreens

# A file, and the sources among which it goes to the first that accepts it.
_Offer = tuple[Candidate, Sequence[SourceEntry]]


@dataclass(frozen=True, eq=False)
class IngestedGranule:
    """A granule in the observation store, with its source and its entry in that source's ledger."""

    source: SourceEntry
    entry: LedgerEntry
    granule: StoredGranule
    filed_under: datetime.date | None  # The day under which the ledger lists it.
    ledger: str | None  # None for a file given with --input.

    def covers(self, day: datetime.date, takes_undated: bool = False) -> bool:
        if self.granule.time_start is not None:
            return day in self.granule.days
        return takes_undated if self.filed_under is None else self.filed_under == day


@dataclass(frozen=True)
class SetAside:
    """A listed file that could not be fetched or read."""

    name: str
    source: str | None
    error: Exception
    revision: str = ""


@dataclass
class DayGranules:
    """The granules that were ingested for a day, and those that could not be."""

    ingested: list[IngestedGranule] = field(default_factory=list)
    set_aside: list[SetAside] = field(default_factory=list)
    failed_listings: list[tuple[str, Exception]] = field(default_factory=list)  # By source.
    lost: list[str] = field(default_factory=list)  # Stored once, and no longer to be had.

    def covering(self, day: datetime.date, takes_undated: bool = False) -> list[IngestedGranule]:
        """Return the granules of `day`, and with `takes_undated` also those that have no date."""
        return [each for each in self.ingested if each.covers(day, takes_undated)]

    def days_covered(self) -> list[datetime.date]:
        for each in self.ingested:
            if each.granule.time_start is None and each.granule.n_kept:
                name = each.entry.name
                raise InputError(f"{name} states no date. Give the product's with --date.")
        if not self.ingested:
            raise self.why_empty("The recipe's inputs hold no granule. Check their paths.")
        return sorted({day for each in self.ingested for day in each.granule.days})

    @property
    def access_failure(self) -> Exception | None:
        """The first failure of a search or a download, which may have hidden usable granules."""
        failures = [error for _, error in self.failed_listings if not isinstance(error, Shortfall)]
        failures += [each.error for each in self.set_aside if isinstance(each.error, Unavailable)]
        return next(iter(failures), None)

    def why_empty(self, otherwise: str) -> Exception:
        """Blame a failure of access first, then an unreadable file, and else say `otherwise`."""
        reason = str(self.set_aside[0].error) if self.set_aside else otherwise
        return self.access_failure or NoObservations(reason)


class Intake:
    """Ingests granules for one run. With no `workers`, all is done in this process."""

    def __init__(
        self,
        recipe: Recipe,
        root: Location,
        credentials: Credentials,
        workers: Callable[[], Workers] | None = None,
        workers_are_chosen: bool = False,
    ) -> None:
        self._recipe, self._root, self._credentials = recipe, root, credentials
        self.store = ObservationStore(observations_folder(root).url)
        # A local file may be listed for many days, and need be read only once.
        self._results: dict[tuple[str, str, str], IngestedGranule | InputError] = {}
        # The second widens as native grids turn up, which may reach beyond the recipe's box.
        self._stated_region = self._region = _region_of(recipe)
        self._recalled: set[str] = set()  # Keys in the store.
        self._listed: set[str] = set()  # The names of the files that this run has been offered.
        self._dispatcher = Dispatcher(workers, workers_are_chosen)
        self._idle_screens = IdleScreens()

    @folded_warnings()
    def ingest(
        self,
        listings: Sequence[SourceListing],
        day: datetime.date | None,
        report: Callable[[float], None],
    ) -> DayGranules:
        """Ingest what is new or revised. An ingested granule stays until a newer replaces it."""
        while True:
            known = [self._in_ledger(listing, day) for listing in listings]
            self._allow_for(each for own in known for each in own.values())
            granules, region = DayGranules(), self._region
            for number, (listing, own) in enumerate(zip(listings, known, strict=True)):
                progress = partial(_report_part, report, number, len(listings))
                self._ingest_listing(listing, own, day, granules, progress)
            self._allow_for(granules.ingested)
            if self._region == region or all(map(self._suffices, granules.ingested)):
                break
        granules.set_aside = [f for f in granules.set_aside if not self._is_anothers(f, granules)]
        self._idle_screens.warn_of((g.source, g.entry.name, g.granule) for g in granules.ingested)
        return granules

    def recall(self, granules: Iterable[IngestedGranule], day: datetime.date | None = None) -> bool:
        """Have `ingest` read again those whose pixels have expired. Return whether any have.

        Until then it gives their headers alone, which are enough to show that a day is current.
        If the product of `day` used one that no source lists, it will be kept, so none is fetched.
        """
        gone = [each.entry for each in granules if not self.store.holds(each.entry.key)]
        used = {each["name"] for each in self._published_inputs(day)} if gone and day else set()
        lost = [entry for entry in gone if entry.name in used and entry.name not in self._listed]
        self._recalled = {entry.key for entry in lost or gone}
        return bool(gone)

    def end_recall(self) -> bool:
        """Have `ingest` give expired granules' headers again. Return whether any was recalled."""
        recalled, self._recalled = self._recalled, set()
        return bool(recalled)

    def header(self, entry: LedgerEntry) -> StoredGranule | None:
        """Return an entry's granule, expired or not, or None if it is damaged or was deleted."""
        if self.store.holds(entry.key):
            return self.store.open(entry.key)
        with suppress(Damaged):
            return self.store.from_summary(entry.key, entry.expired) if entry.expired else None
        return None

    def _ingest_listing(
        self,
        listing: SourceListing,
        known: Mapping[tuple[str, str], IngestedGranule],
        day: datetime.date | None,
        granules: DayGranules,
        report: Callable[[float], None],
    ) -> None:
        """Add one source's granules to `granules`: those `known` to its ledger, and those due."""
        source, stored = listing.source, dict(known)
        owner = source.name if source else None
        self._listed.update(each.name for each in listing.candidates)
        # Late arrivals come before old failures.
        due = [c for c in reversed(listing.candidates) if self._is_due(c, known.get(c.identity))]
        sources = [source] if source else self._recipe.sources
        results = self._ingest_all([(each, sources) for each in due], source, day, report)
        later: list[_Offer] = []
        for candidate, result in zip(due, results, strict=True):
            if isinstance(result, IngestedGranule):
                stored[candidate.identity] = result
                later += [] if source else [(candidate, [s]) for s in self._later_screens(result)]
            else:
                failure = SetAside(candidate.name, owner, result, candidate.revision)
                granules.set_aside.append(failure)
        again = self._ingest_all(later, None, day, lambda _: None)
        granules.ingested += [each for each in again if isinstance(each, IngestedGranule)]
        tried = {each.identity for each in due}
        for identity, each in stored.items():
            if not (lack := self._lack(each)):
                granules.ingested.append(each)
            elif day is None or each.covers(day):
                granules.lost.append(each.entry.name)
                if identity not in tried:
                    granules.set_aside.append(SetAside(each.entry.name, owner, lack))
        if source is not None and day is not None:
            self._keep_published(source, day, granules)
        granules.failed_listings += [(source.name, each) for each in listing.failures if source]

    def _is_due(self, candidate: Candidate, known: IngestedGranule | None) -> bool:
        if known is None or not known.entry.is_as_new_as(candidate):
            return True
        # An earlier processing does not stand in for the one that was read.
        return known.entry.name == candidate.name and not self._suffices(known)

    def _suffices(self, ingested: IngestedGranule) -> bool:
        return ingested.granule.covers(self._region) and not self._lack(ingested)

    def _lack(self, ingested: IngestedGranule) -> InputError | None:
        """Say why a granule cannot be used unless it is read again, if that is so."""
        name, key = ingested.entry.name, ingested.entry.key
        if not ingested.granule.covers(self._stated_region):
            cause = "was stored only for an earlier region or grid (operation.crop)"
        elif key in self._recalled and not self.store.holds(key):
            cause = "has expired from the store (operation.observation_days)"
        else:
            return None
        return InputError(
            f"{name} {cause}, and its source does not list it now. Restore it there to use it."
        )

    def _allow_for(self, granules: Iterable[IngestedGranule]) -> None:
        for each in granules:
            if self._region is not None and each.granule.grid is not None:
                self._region = self._region.allowing_for(each.granule)

    def _later_screens(self, first: IngestedGranule) -> list[SourceEntry]:
        """List the later sources that read an --input file too, since screens divide it."""
        sources = self._recipe.sources
        return [
            other
            for other in sources[sources.index(first.source) + 1 :]
            if other.matches(first.granule.source)
            and (other.screen.has_conditions or first.source.screen.has_conditions)
        ]

    def _is_anothers(self, file: SetAside, granules: DayGranules) -> bool:
        """Return whether a source refused a file only because it shares a folder with its owner.

        One that accepts the file's sensor and can read nothing at all may be set up wrongly.
        """
        source = next((each for each in self._recipe.sources if each.name == file.source), None)
        if source is None or not isinstance(file.error, InputError):
            return False
        works = any(each.source == source for each in granules.ingested)
        return any(
            works or not source.matches(each.granule.source)
            for each in granules.ingested
            if each.entry.name == file.name and each.source != source
        )

    def _keep_published(
        self, source: SourceEntry, day: datetime.date, granules: DayGranules
    ) -> None:
        """Add the published product's granules that left the ledger, as overwritten files do."""
        own = [
            t for t in granules.ingested if day in t.granule.days or t.granule.time_start is None
        ]
        present = {key for t in own for key in (t.granule.sha256, t.entry.identity[1])}
        ledger = source_ledger(self._recipe, self._root, source).name
        for used in (each for each in self._published_inputs(day) if not each.get("neighbour")):
            name, key = used["name"], used["observations"]
            replaced = {used["sha256"], GranuleName.of(name).acquisition} & present
            if used.get("ledger") != ledger or replaced or source.excludes(name):
                continue
            entry = LedgerEntry(name, "", used.get("revision", ""), used.get("url"), key)
            if (stored := self.header(entry)) and stored.covers(self._stated_region):
                granules.ingested.append(IngestedGranule(source, entry, stored, day, ledger))
            elif name not in granules.lost:
                granules.lost.append(name)

    def _published_inputs(self, day: datetime.date) -> list[Mapping[str, Any]]:
        return self._provenance(day).get("inputs", [])

    def _provenance(self, day: datetime.date | None) -> Mapping[str, Any]:
        store = published_store(self._root, self._recipe.name, day) if day else None
        return read_provenance(store) if store else {}

    def _in_ledger(
        self, listing: SourceListing, day: datetime.date | None
    ) -> dict[tuple[str, str], IngestedGranule]:
        if (source := listing.source) is None:
            return {}
        days = {c.day for c in listing.candidates} if day is None else {None, day - ONE_DAY, day}
        stored, ledger = {}, source_ledger(self._recipe, self._root, source)
        for filed_under in sorted(days, key=str):
            for identity, entry in ledger.entries(filed_under).items():
                if not source.excludes(entry.name) and (header := self.header(entry)):
                    stored[identity] = IngestedGranule(
                        source, entry, header, filed_under, ledger.name
                    )
        return stored

    def _ingest_all(
        self,
        offers: Sequence[_Offer],
        owner: SourceEntry | None,
        day: datetime.date | None,
        report: Callable[[float], None],
    ) -> list[IngestedGranule | Exception]:
        """Ingest the files of their `owner`, or --input files, and return the results in order."""
        results: dict[int, IngestedGranule | Exception] = {}
        jobs: dict[GranuleJob, int] = {}
        for number, (candidate, sources) in enumerate(offers):
            earlier = self._results.get(_result_key(candidate, sources))
            if isinstance(earlier, InputError):
                results[number] = earlier
            elif earlier is not None and self._suffices(earlier):
                results[number] = replace(earlier, filed_under=candidate.day)
            else:
                jobs[self._job(candidate, sources)] = number

        def take(job: GranuleJob, result: JobResult) -> None:
            report(len(results) / len(offers))
            results[jobs[job]] = self._record(job, result, owner)

        self._dispatcher.run(list(jobs), take, partial(self._has_news, jobs, day))
        return [results[number] for number in range(len(offers))]

    def _job(self, candidate: Candidate, sources: Sequence[SourceEntry]) -> GranuleJob:
        crop = self._region if self._recipe.operation.crop else None
        # The login leaves this process only with a granule that needs it.
        login = self._credentials if candidate.from_cmr else Credentials()
        return GranuleJob(candidate, sources, self._recipe, self._root, crop, login)

    def _has_news(self, jobs: Iterable[GranuleJob], day: datetime.date | None) -> bool:
        """Tell whether any file is unknown to the day's product. Bad ones are due in each run."""
        provenance, lists = self._provenance(day), ("inputs", "unused_inputs", "set_aside")
        known = {each["name"] for key in lists for each in provenance.get(key, [])}
        return any(job.candidate.name not in known for job in jobs)

    def _record(
        self, job: GranuleJob, result: JobResult, owner: SourceEntry | None
    ) -> IngestedGranule | Exception:
        """Put a stored granule in its owner's ledger, and remember what no ledger will."""
        candidate, key = job.candidate, _result_key(job.candidate, job.sources)
        if not isinstance(result, Accepted):
            if isinstance(result, InputError) and (owner is None or candidate.is_local):
                self._results[key] = result
            return result
        source, stored = job.sources[result.source_index], result.granule
        if stored.root != self.store.root:  # On a worker's machine the root is a link.
            stored = replace(self.store.open(stored.key), name=stored.name)
        entry = LedgerEntry.of(candidate, stored.key)
        if owner is None:
            self._results[key] = given = IngestedGranule(source, entry, stored, candidate.day, None)
            return given
        ledger = source_ledger(self._recipe, self._root, owner)
        ledger.record(candidate.day, entry)
        return IngestedGranule(source, entry, stored, candidate.day, ledger.name)


def source_ledger(recipe: Recipe, root: Location, source: SourceEntry) -> Ledger:
    """Return a source's ledger. Another way of finding or reading granules gets another."""
    keys = source.model_dump(
        include={"accepts", "variable", "screen", "hints"}, exclude_defaults=True
    )
    region = [recipe.search.tiles, recipe.search_bbox] if source.cmr else []
    places = [*map(redact, source.inputs), *map(str, source.cmr)]
    folder = observations_folder(root) / LEDGERS / recipe.name
    return Ledger(folder / digest(keys, region, sorted(places)))


def _result_key(candidate: Candidate, sources: Sequence[SourceEntry]) -> tuple[str, str, str]:
    return str([each.name for each in sources]), candidate.address, candidate.revision


def _region_of(recipe: Recipe) -> Region | None:
    """Return the recipe's region, or None if its grid follows the granules wherever they lie."""
    grid = recipe.grid
    if (box := recipe.region) is None:
        return None
    region = Region.of(box, grid.resolution, parse_crs(grid.crs) if grid.crs else None)
    if grid.like is not None and Path(grid.like).is_absolute():  # Otherwise it names a source.
        return region.on_cells_of(grid_of_file(Path(grid.like)))
    return region


def _report_part(report: Callable[[float], None], number: int, parts: int, done: float) -> None:
    report((number + done) / parts)
