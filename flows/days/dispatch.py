"""Where granules are ingested: in threads of this process, or as one task each on the workers.

The driver tries whatever a worker could not fetch, see or write, so no granule is set aside for
what a worker's machine lacks.
"""

import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field
from functools import partial
from uuid import uuid4

from spatial_core.cluster.memory import GIB
from spatial_core.cluster.workers import Processes, Workers
from spatial_core.errors import InputError, Unavailable
from spatial_core.ingest.discovery.candidates import Candidate
from spatial_core.ingest.discovery.downloads import LoginRefused
from spatial_core.location import Location
from spatial_core.products.archive.root import work_folder
from spatial_core.redaction import redact

from ..terminal import print_remark
from .granule_job import Accepted, GranuleJob, JobResult, WorkerReport, run_on_worker

_THREADS = 3
# After this many failures in a row a collection or a folder is taken to be out of reach.
_FAILURES_TO_GIVE_UP = 6
# After the driver has ingested this many in a row that workers could not, it keeps their origin.
_MOST_RESCUES = 3
_SECONDS_TO_START = 3  # Of local processes.
_BYTES_A_SECOND = 10e6  # Of compressed files, as one core reads and stores them.
_BYTES_IF_UNLISTED = 5e6
_MEMORY_OF_A_JOB = 1.5 * GIB  # A worker that reads a granule of 17 million pixels.

Take = Callable[[GranuleJob, JobResult], None]


class _Failures:
    """A run's failures, for which later granules are not tried."""

    def __init__(self) -> None:
        self.in_a_row: Counter[str] = Counter()  # By shelf.
        self.killers: set[Candidate] = set()
        self._refused_login: str | None = None

    def refusal(self, candidate: Candidate) -> Unavailable | None:
        """Return the reason not to try a granule, if there is one."""
        if candidate in self.killers:
            return _kills_workers(candidate)
        if candidate.from_cmr and self._refused_login:
            return Unavailable(self._refused_login)
        if self.in_a_row[candidate.shelf] >= _FAILURES_TO_GIVE_UP:
            return Unavailable(f"{candidate.name} was not tried, since those before it failed.")
        return None

    def note(self, candidate: Candidate, result: JobResult) -> JobResult:
        if isinstance(result, Unavailable):
            self.in_a_row[candidate.shelf] += 1
        else:
            self.in_a_row[candidate.shelf] = 0
        if isinstance(result, LoginRefused):
            self._refused_login = str(result)
        return result


@dataclass
class _Round:
    """Jobs that go to the workers one after another, until the driver has something to decide."""

    waiting: deque[GranuleJob]
    take: Take
    workers: int  # How many there were at its start.
    sent: Counter[str] = field(default_factory=Counter)  # By origin.
    served: set[str] = field(default_factory=set)  # The origins from which a worker stored any.
    put_off: list[GranuleJob] = field(default_factory=list)
    returned: dict[GranuleJob, WorkerReport] = field(default_factory=dict)
    suspects: list[GranuleJob] = field(default_factory=list)  # Their workers kept dying.


class Dispatcher:
    """Runs one run's jobs, and remembers what has failed and what its workers cannot reach.

    `workers` is called only when there is work for them. `are_chosen` says that the user asked
    for a cluster.
    """

    def __init__(self, workers: Callable[[], Workers] | None, are_chosen: bool) -> None:
        self._workers, self._are_chosen = workers, are_chosen
        self._failures = _Failures()
        self._proven: set[str] = set()  # The origins that workers are known to reach.
        self._rescues: Counter[str] = Counter()  # By origin.
        self._has_remarked = False

    def run(self, jobs: Sequence[GranuleJob], take: Take, has_news: Callable[[], bool]) -> None:
        """Run one source's jobs, and give each result to `take` on this thread, as it comes.

        `has_news` tells whether any of them may lead to a fit, which would need the workers too.
        """
        self._failures.in_a_row.clear()
        waiting = deque(jobs)
        processes = self._processes_for(list(filter(self._suits_workers, jobs)), has_news)
        if processes is not None and (marker := _mark_root(jobs[0])) is not None:
            try:
                while any(map(self._suits_workers, waiting)):
                    self._on_workers(processes, marker, waiting, take)
            finally:
                marker.remove()
        self._in_threads(waiting, take)

    def _suits_workers(self, job: GranuleJob) -> bool:
        is_refused = self._failures.refusal(job.candidate) is not None
        return not is_refused and self._rescues[_origin(job)] < _MOST_RESCUES

    def _processes_for(
        self, jobs: Sequence[GranuleJob], has_news: Callable[[], bool]
    ) -> Processes | None:
        if not jobs or self._workers is None:
            return None
        seconds = sum(job.candidate.size or _BYTES_IF_UNLISTED for job in jobs) / _BYTES_A_SECOND
        # Each thread reads in a helper process, so the threads already fill as many cores.
        to_gain = seconds / _THREADS - _SECONDS_TO_START
        if self._are_chosen:
            is_worthwhile = to_gain > 0 or has_news()
        else:
            cores = max(self._workers().count, 1) if to_gain > 0 else 1
            is_worthwhile = seconds / min(len(jobs), cores) < to_gain
        return self._workers().in_processes() if is_worthwhile else None

    def _in_threads(self, jobs: Iterable[GranuleJob], take: Take) -> None:
        def attempt(job: GranuleJob) -> JobResult:
            refusal = self._failures.refusal(job.candidate)
            return refusal or self._failures.note(job.candidate, job.run())

        pool = ThreadPoolExecutor(_THREADS)
        try:
            futures = {pool.submit(attempt, job): job for job in jobs}
            for future in as_completed(futures):
                take(futures[future], future.result())
        except Exception:
            pool.shutdown(cancel_futures=True)
            raise
        finally:  # An interrupt does not wait for the downloads under way.
            pool.shutdown(wait=False, cancel_futures=True)

    def _on_workers(
        self, processes: Processes, marker: Location, waiting: deque[GranuleJob], take: Take
    ) -> None:
        """Run one round. The jobs that it does not reach are left in `waiting`."""
        most_at_once = _most_at_once(processes)
        round_ = _Round(waiting, take, processes.count)

        def then(job: GranuleJob, report: WorkerReport | None) -> GranuleJob | None:
            self._receive(round_, job, report)
            # No chain can be added to a round, so a cluster that has outgrown it gets another.
            return None if processes.count > 2 * round_.workers else self._next(round_)

        firsts = [job for _ in range(most_at_once) if (job := self._next(round_))]
        processes.follow(partial(run_on_worker, marker), firsts, then)
        waiting.extendleft(reversed(round_.put_off))
        self._in_threads(round_.returned, partial(self._take_returned, round_))
        for job in round_.suspects:
            if len(round_.suspects) > 1:  # Dask also blames the tasks that wait on a dying worker.
                self._on_workers(processes, marker, alone := deque([job]), take)
                waiting.extend(alone)
            else:
                self._failures.killers.add(job.candidate)
                take(job, self._failures.note(job.candidate, _kills_workers(job.candidate)))

    def _next(self, round_: _Round) -> GranuleJob | None:
        while round_.waiting and not round_.suspects and len(round_.returned) < _MOST_RESCUES:
            job = round_.waiting.popleft()
            origin = _origin(job)
            # A server gets few requests until one has worked: a wrong password may lock an account.
            is_on_trial = not job.candidate.is_local and origin not in self._proven
            if self._suits_workers(job) and not (is_on_trial and round_.sent[origin] >= _THREADS):
                round_.sent[origin] += 1
                return job
            round_.put_off.append(job)
        return None

    def _receive(self, round_: _Round, job: GranuleJob, report: WorkerReport | None) -> None:
        if report is None:
            round_.suspects.append(job)
            return
        result, origin = report.result, _origin(job)
        if isinstance(result, Accepted):
            self._proven.add(origin)
            round_.served.add(origin)
            self._rescues[origin] = 0
        if isinstance(result, Accepted | LoginRefused) or (
            isinstance(result, InputError) and origin in self._proven
        ):
            for warning in report.warnings:
                warnings.warn(warning, stacklevel=1)
            round_.take(job, self._failures.note(job.candidate, result))
        else:
            round_.returned[job] = report

    def _take_returned(self, round_: _Round, job: GranuleJob, result: JobResult) -> None:
        """Take the driver's result for a job that a worker returned, and judge workers by it."""
        report, origin = round_.returned[job], _origin(job)
        if isinstance(result, InputError) and isinstance(report.result, InputError):
            self._proven.add(origin)
        elif isinstance(result, Accepted) and origin not in round_.served:
            self._rescues[origin] += 1
            if self._rescues[origin] == _MOST_RESCUES and not self._has_remarked:
                self._has_remarked = True
                print_remark(
                    f"The workers cannot ingest from {origin}, so this process does. "
                    f"{report.obstacle or report.result}"
                )
        round_.take(job, result)


def _origin(job: GranuleJob) -> str:
    """Return the folder of a local file, or else the server or bucket."""
    candidate = job.candidate
    if candidate.is_local:
        return candidate.shelf
    return "/".join(redact(candidate.address).split("/")[:3])


def _mark_root(job: GranuleJob) -> Location | None:
    """Write a file by which a worker can tell the driver's root from another of the same name."""
    marker = work_folder(job.root, "started", job.recipe.name) / f"ingest-{uuid4().hex}"
    try:
        marker.write(b".")
    except OSError:  # A day that is up to date must get by on a full disk.
        return None
    return marker


def _most_at_once(processes: Processes) -> int:
    """Return two tasks for each worker, so that none waits, unless one machine lacks the memory."""
    memory = processes.memory()
    fitting = max(_THREADS, int(memory.driver / _MEMORY_OF_A_JOB))
    return fitting if memory.shared and fitting < processes.count else 2 * processes.count


def _kills_workers(candidate: Candidate) -> Unavailable:
    return Unavailable(
        f"{candidate.name} could not be ingested: each worker that tried it died, most likely for "
        "lack of memory. Give the workers more, or add it to `exclude`."
    )
