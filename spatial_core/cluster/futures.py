"""Rounds of jobs as Dask futures: one task for each worker in each round."""

import math
import pickle
import time
import uuid
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import dask
from distributed import Client, Future, get_worker

from spatial_core.cluster.roster import Roster
from spatial_core.cluster.workers import Job, Memory, Usage, Workers
from spatial_core.linalg.backend import one_thread
from spatial_core.linalg.clock import algebra_seconds

# Dask pauses a worker at 80% of its limit, and residents cannot be spilled to bring it back.
_USABLE_SHARE_OF_LIMIT = 0.6
_CHECK_SECONDS = 10
# A killed driver cannot release its residents, so the next one does, once they are this old.
_ABANDONED_SECONDS = 3600

# On a worker: when each (session, address) was last used, and its residents.
_RESIDENTS: dict[tuple[str, str], tuple[float, dict[Hashable, Any]]] = {}


class DaskWorkers(Workers):
    def __init__(
        self, client: Client, expected: int = 1, check: Callable[[], None] = lambda: None
    ) -> None:
        self._client, self._roster = client, Roster(client, expected, check)
        self._session = uuid.uuid4().hex
        self._homes: dict[Hashable, str] = {}
        self._shared_among: list[str] = []

    @property
    def count(self) -> int:
        return len(self._roster.addresses or self._roster.call())

    def backends(self) -> set[str]:
        self._roster.call()
        return super().backends() | set(filter(None, [self._roster.backend]))

    def memory(self) -> Memory:
        self._roster.call()
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        smallest = min((worker["memory_limit"] or math.inf for worker in workers), default=math.inf)
        return (
            super()
            .memory()
            ._replace(
                workers=_USABLE_SHARE_OF_LIMIT * smallest * self.count,
                shared=all(
                    worker["host"] in ("127.0.0.1", "localhost", "::1") for worker in workers
                ),
            )
        )

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        # Keep few results in flight, since each may be as large as a mesh.
        pending: deque[Future] = deque()
        for item in items:
            pending.append(self._submit(_call, function, item))
            if len(pending) > 2 * self.count:
                yield from self._gather([pending.popleft()])
        yield from self._gather(list(pending))

    def run(self, function: Callable[..., Any], jobs: Sequence[Job]) -> list[Any]:
        results: dict[int, Any] = {}
        while len(results) < len(jobs):
            batches = self._share_out({i: job for i, job in enumerate(jobs) if i not in results})
            futures = []
            for address, numbers in batches.items():
                entries = [self._entry(number, jobs[number]) for number in numbers]
                # Plain bytes, so that Dask does not search the arguments for keys.
                message = pickle.dumps((self._session, function, entries), protocol=5)
                futures.append(self._submit(_run_batch, message, workers=[address]))
                self.usage += Usage(bytes_moved=len(message))
            for numbers, reply in zip(batches.values(), self._gather(futures), strict=True):
                address, done, usage = pickle.loads(reply)
                self.usage += usage + Usage(bytes_moved=len(reply))
                results.update(done)
                for number in numbers:
                    if number in done:
                        self._homes[jobs[number].key] = address
                    else:  # It ran on a worker that lacks its resident: send that again.
                        del self._homes[jobs[number].key]
                        self._roster.expire()
        return [results[number] for number in range(len(jobs))]

    def release(self) -> None:
        if self._shared_among and self._client.status == "running":
            self._client.run(_forget, self._session, on_error="ignore")
        # A worker that missed this must never serve its old residents to the next fit.
        self._session = uuid.uuid4().hex
        self._homes.clear()

    def _submit(
        self, function: Callable[..., Any], *arguments: Any, workers: list[str] | None = None
    ) -> Future:
        # A block's first task carries its data, which is meant.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self._client.submit(
                function, *arguments, pure=False, workers=workers, allow_other_workers=bool(workers)
            )

    def _gather(self, futures: list[Future]) -> list[Any]:
        began = time.perf_counter()
        for future in futures:
            while not future.done():
                try:
                    future.exception(_CHECK_SECONDS)
                except TimeoutError:
                    self._roster.call()  # It gives up if every worker has gone for good.
        results = self._client.gather(futures)
        self.usage += Usage(waiting_seconds=time.perf_counter() - began)
        return results

    def _entry(self, number: int, job: Job) -> tuple[int, Hashable, Any, tuple[Any, ...]]:
        return number, job.key, None if job.key in self._homes else job.build(), job.arguments

    def _share_out(self, jobs: dict[int, Job]) -> dict[str, list[int]]:
        """Jobs go to their resident's home; new ones, largest first, to the least loaded worker."""
        if (addresses := self._roster.call()) != self._shared_among:
            self.release()  # Share the residents out afresh among the workers there are now.
            self._shared_among = addresses
        load = dict.fromkeys(addresses, 0.0)
        batches = defaultdict(list)
        for number in sorted(jobs, key=lambda n: (jobs[n].key not in self._homes, -jobs[n].cost)):
            address = self._homes.get(jobs[number].key) or min(load, key=load.__getitem__)
            load[address] = load.get(address, 0.0) + jobs[number].cost
            batches[address].append(number)
        return batches


def _call(function: Callable[[Any], Any], item: Any) -> Any:
    with one_thread():
        return function(item)


def _run_batch(message: bytes) -> bytes:
    began, algebra = time.perf_counter(), algebra_seconds()
    session, function, entries = pickle.loads(message)
    address = get_worker().address
    _, residents = _RESIDENTS.get((session, address), (0.0, {}))
    _RESIDENTS[session, address] = time.monotonic(), residents
    _forget(None)
    done = {}
    with one_thread():
        for number, key, resident, arguments in entries:
            if resident is not None:
                residents[key] = resident
            if key in residents:
                done[number] = function(residents[key], *arguments)
    usage = Usage(0.0, time.perf_counter() - began, algebra_seconds() - algebra)
    return pickle.dumps((address, done, usage), protocol=5)


def _forget(session: str | None) -> None:
    """Drop this session's residents, and any that are abandoned."""
    for key, (used, _) in list(_RESIDENTS.items()):
        if key[0] == session or time.monotonic() - used > _ABANDONED_SECONDS:
            _RESIDENTS.pop(key, None)
