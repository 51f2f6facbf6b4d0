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

from spatial_core.cluster.workers import Job, Memory, Usage, Workers
from spatial_core.linalg.backend import one_thread
from spatial_core.linalg.clock import algebra_seconds

_WAIT_FOR_WORKERS_SECONDS = 600
_ROLL_CALL_SECONDS = 5

# On a worker: its residents, by session and worker address.
_RESIDENTS: dict[tuple[str, str], dict[Hashable, Any]] = {}


class DaskWorkers(Workers):
    def __init__(self, client: Client, expected: int = 1) -> None:
        self._client = client
        self._expected = expected
        self._session = uuid.uuid4().hex
        self._addresses: list[str] = []
        self._next_roll_call = 0.0
        self._homes: dict[Hashable, str] = {}

    @property
    def count(self) -> int:
        return len(self._roll_call())

    def memory(self) -> Memory:
        here = super().memory()
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        if all(worker["host"] in ("127.0.0.1", "localhost", "::1") for worker in workers):
            return here
        return here._replace(workers=sum(worker["memory_limit"] or math.inf for worker in workers))

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        # Keep few results in flight, since each may be as large as a mesh.
        pending: deque[Future] = deque()
        for item in items:
            pending.append(self._submit(_call, function, item))
            if len(pending) > 2 * self.count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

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
            began = time.perf_counter()
            replies = self._client.gather(futures)
            self.usage += Usage(time.perf_counter() - began, bytes_moved=sum(map(len, replies)))
            for numbers, reply in zip(batches.values(), replies, strict=True):
                address, done, usage = pickle.loads(reply)
                self.usage += usage
                results.update(done)
                for number in numbers:
                    if number in done:
                        self._homes[jobs[number].key] = address
                    else:  # It ran on a worker that lacks its resident: send that again.
                        del self._homes[jobs[number].key]
                        self._next_roll_call = 0.0
        return [results[number] for number in range(len(jobs))]

    def release(self) -> None:
        if self._client.status == "running":
            self._client.run(_forget, self._session, on_error="ignore")
        self._homes.clear()

    def _submit(
        self, function: Callable[..., Any], *arguments: Any, workers: list[str] | None = None
    ) -> Future:
        # A block's first task carries its data, which is meant.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self._client.submit(
                function, *arguments, pure=False, workers=workers, allow_other_workers=bool(workers)
            )

    def _entry(self, number: int, job: Job) -> tuple[int, Hashable, Any, tuple[Any, ...]]:
        return number, job.key, None if job.key in self._homes else job.build(), job.arguments

    def _share_out(self, jobs: dict[int, Job]) -> dict[str, list[int]]:
        """Jobs go to their resident's home; new ones, largest first, to the least loaded worker."""
        load = dict.fromkeys(self._roll_call(), 0.0)
        batches = defaultdict(list)
        for number in sorted(jobs, key=lambda n: (jobs[n].key not in self._homes, -jobs[n].cost)):
            address = self._homes.get(jobs[number].key) or min(load, key=load.__getitem__)
            load[address] = load.get(address, 0.0) + jobs[number].cost
            batches[address].append(number)
        return batches

    def _roll_call(self) -> list[str]:
        if time.monotonic() >= self._next_roll_call:
            if len(addresses := sorted(self._client.nthreads())) < self._expected:
                self._client.wait_for_workers(self._expected, timeout=_WAIT_FOR_WORKERS_SECONDS)
                addresses = sorted(self._client.nthreads())
            self._expected = 1
            if addresses != self._addresses and self._homes:
                self.release()  # Share the residents out afresh among the workers there are now.
            self._addresses = addresses
            self._next_roll_call = time.monotonic() + _ROLL_CALL_SECONDS
        return self._addresses


def _call(function: Callable[[Any], Any], item: Any) -> Any:
    with one_thread():
        return function(item)


def _run_batch(message: bytes) -> bytes:
    began, algebra = time.perf_counter(), algebra_seconds()
    session, function, entries = pickle.loads(message)
    address = get_worker().address
    residents = _RESIDENTS.setdefault((session, address), {})
    done = {}
    with one_thread():
        for number, key, resident, arguments in entries:
            if resident is not None:
                residents[key] = resident
            if key in residents:
                done[number] = function(residents[key], *arguments)
    usage = Usage(0.0, time.perf_counter() - began, algebra_seconds() - algebra)
    return pickle.dumps((address, done, usage), protocol=5)


def _forget(session: str) -> None:
    for key in list(_RESIDENTS):
        if key[0] == session:
            _RESIDENTS.pop(key, None)
