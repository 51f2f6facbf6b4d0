"""Fetch one granule, read it and put it in the observation store, on the driver or on a worker."""

import datetime
import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from spatial_core.cluster.workers import Workers
from spatial_core.errors import InputError, SpatialCoreWarning, Unavailable
from spatial_core.ingest.discovery.candidates import Candidate
from spatial_core.ingest.discovery.downloads import LoginRefused, download, download_place
from spatial_core.ingest.discovery.earthdata import Credentials
from spatial_core.ingest.discovery.folders import local_candidate
from spatial_core.ingest.granule.record import Granule
from spatial_core.ingest.reading import read_granule
from spatial_core.ingest.store.cropping import Region
from spatial_core.ingest.store.observations import ObservationStore, StoredGranule
from spatial_core.location import Location
from spatial_core.products.archive.root import observations_folder, work_folder
from spatial_core.redaction import redact
from spatial_core.scratch import scratch_folder

from ..recipes.schema import Recipe, SourceEntry


class Accepted(NamedTuple):
    """A stored granule's header, and the place among a job's sources of the one that took it."""

    source_index: int
    granule: StoredGranule


JobResult = Accepted | InputError | Unavailable


@dataclass(frozen=True, eq=False)
class GranuleJob:
    """A listed file, with all that any process needs to ingest it but for its ledger."""

    candidate: Candidate
    sources: Sequence[SourceEntry]  # It goes to the first that can read it and accepts its sensor.
    recipe: Recipe
    root: Location
    crop: Region | None
    credentials: Credentials

    def run(self) -> JobResult:
        """Store the granule, or return the error for which it is to be set aside."""
        try:
            return self._read_into_store()
        # A new error has no traceback, whose frames would keep the pixels in memory.
        except InputError as refusal:
            return InputError(str(refusal))
        except LoginRefused as refusal:
            return LoginRefused(str(refusal))
        except Unavailable as failure:
            return Unavailable(str(failure))

    def _read_into_store(self) -> Accepted:
        if self.candidate.is_local:
            source, granule = _read_file(Path(self.candidate.address), self.sources)
        else:
            source, granule = self._fetch_and_read()
        marks = released_days_folder(self.root, self.recipe.name)
        for day in {*marks.children()} & {*map(str, granule.days)}:
            (marks / day).remove()
        store = ObservationStore(observations_folder(self.root).url)
        return Accepted(self.sources.index(source), store.write(granule, region=self.crop))

    def _fetch_and_read(self) -> tuple[SourceEntry, Granule]:
        candidate, recipe = self.candidate, self.recipe
        with scratch_folder() as folder:
            today = datetime.datetime.now(datetime.UTC).date()
            # Only recent granules are kept: a backfill would fill the disk before any expired.
            age = (today - (candidate.day or today)).days
            if self.root.is_local and age < recipe.operation.retention_days:
                folder = Path(work_folder(self.root, "downloads", recipe.name).path)
            fetch = partial(download, candidate, folder, self.credentials)
            # With no checksum listed, only reading shows that an earlier copy is damaged.
            if download_place(candidate, folder).exists():
                with suppress(InputError):
                    return _read_download(fetch(), self.sources)
            return _read_download(fetch(), self.sources)


@dataclass(frozen=True)
class WorkerReport:
    """What a worker made of a job: its result and warnings, or else what stood in its way."""

    result: JobResult | None = None
    warnings: Sequence[Warning] = ()
    obstacle: str = ""


def run_on_worker(marker: Location, job: GranuleJob, workers: Workers) -> WorkerReport:
    """Run a job, if this process sees its file and the `marker` that the driver put in the root.

    It raises nothing, since Dask would log the error and its causes with no secret hidden.
    """
    try:
        if marker.read() is None:
            return WorkerReport(obstacle=f"They do not see {job.root}.")
        if job.candidate.is_local and not _is_here(job.candidate):
            return WorkerReport(obstacle=f"They do not see {job.candidate.address}.")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SpatialCoreWarning)
            result = job.run()
    except Exception as error:
        return WorkerReport(obstacle=redact(str(error)))
    ours = [each.message for each in caught if isinstance(each.message, SpatialCoreWarning)]
    return WorkerReport(result, ours)


def released_days_folder(root: Location, name: str) -> Location:
    """Return the folder that marks the old days whose observations only other recipes keep."""
    return work_folder(root, "released", name)


def _is_here(candidate: Candidate) -> bool:
    """Tell whether this process can read the very file that the driver listed."""
    path = Path(candidate.address)
    return os.access(path, os.R_OK) and local_candidate(path).revision == candidate.revision


def _read_file(path: Path, sources: Sequence[SourceEntry]) -> tuple[SourceEntry, Granule]:
    """Read a file as the first of the sources that can read it and accepts its sensor."""
    refusals = []
    for source in sources:
        try:
            granule = read_granule(path, source.variable, screen=source.screen, hints=source.hints)
        except InputError as error:
            refusals.append(error)
            continue
        if source.matches(granule.source):
            return source, granule
        accepted = ", ".join(name for other in sources for name in other.accepts)
        refusals.append(
            InputError(
                f"{path} is {granule.source} data, and the recipe accepts {accepted}. Choose "
                "another recipe, or add it to a source's `accepts`."
            )
        )
    raise refusals[0]


def _read_download(path: Path, sources: Sequence[SourceEntry]) -> tuple[SourceEntry, Granule]:
    """Read a downloaded file, and delete it if it is refused."""
    try:
        return _read_file(path, sources)
    except InputError as refusal:
        path.unlink(missing_ok=True)
        raise InputError(str(refusal).replace(str(path), path.name)) from None
