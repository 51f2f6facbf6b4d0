"""Rounds of resident calls as Dask futures: one task for each worker in each round."""

import math
import pickle
import time
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask
from distributed import Client, Future

from spatial_core.cluster.memory import Memory
from spatial_core.cluster.residents import forget, run_batch
from spatial_core.cluster.roster import Roster
from spatial_core.cluster.workers import ResidentCall, Usage, Workers
from spatial_core.linalg.backend import one_thread

# Dask pauses a worker at 80% of its limit, and residents cannot be spilled to bring it back.
_USABLE_SHARE_OF_LIMIT = 0.6
_CHECK_SECONDS = 10
_MOST_CANCELLATIONS = 10


class DaskWorkers(Workers):
    def __init__(
        self,
        client: Client,
        threads: int,
        expected: int = 1,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(threads)
        self._client, self._roster = client, Roster(client, expected, check)
        self._session = uuid.uuid4().hex
        self._homes: dict[Hashable, str] = {}  # The address of each resident's worker.
        self._assigned_among: list[str] = []
        self._leases: dict[str, Future] = {}
        self._cancellations = 0

    @property
    def count(self) -> int:
        return len(self._roster.addresses or self._roster.refresh())

    def check(self) -> None:
        self._roster.check_present()

    def backends(self) -> set[str]:
        self._roster.refresh()
        return super().backends() | set(filter(None, [self._roster.backend]))

    def memory(self) -> Memory:
        self._roster.refresh()
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        smallest = min((worker["memory_limit"] or math.inf for worker in workers), default=math.inf)
        local = all(worker["host"] in ("127.0.0.1", "localhost", "::1") for worker in workers)
        usable = _USABLE_SHARE_OF_LIMIT * smallest * self.count
        return super().memory()._replace(workers=usable, shared=local)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        # Keep few results in flight, since each may be as large as a mesh.
        pending: deque[tuple[Any, Future]] = deque()

        def next_result() -> Any:
            item, future = pending.popleft()
            while (results := self._gather([future])) is None:
                future = self._submit(_on_one_thread, function, item)
            return results[0]

        for item in items:
            pending.append((item, self._submit(_on_one_thread, function, item)))
            if len(pending) > 2 * self.count:
                yield next_result()
        while pending:
            yield next_result()

    def run(self, function: Callable[..., Any], calls: Sequence[ResidentCall]) -> list[Any]:
        results: dict[int, Any] = {}
        while len(results) < len(calls):
            batches = self._assign({i: call for i, call in enumerate(calls) if i not in results})
            futures = []
            for address, numbers in batches.items():
                entries = [self._entry(number, calls[number]) for number in numbers]
                if address not in self._leases or self._leases[address].cancelled():
                    self._leases[address] = self._submit(int, workers=[address])
                lease = self._leases[address]
                # Plain bytes, so that Dask does not search the arguments for keys.
                message = pickle.dumps((self._session, lease.key, function, entries), protocol=5)
                futures.append(self._submit(run_batch, message, lease, workers=[address]))
                self.usage += Usage(bytes_moved=len(message))
            if (replies := self._gather(futures)) is None:
                self.release()
                continue
            for numbers, reply in zip(batches.values(), replies, strict=True):
                address, done, usage = pickle.loads(reply)
                self.usage += usage + Usage(bytes_moved=len(reply))
                results.update(done)
                for number in numbers:
                    if number in done:
                        self._homes[calls[number].key] = address
                    else:  # It ran on a worker that lacks its resident: send that again.
                        del self._homes[calls[number].key]
                        self._roster.expire()
        return [results[number] for number in range(len(calls))]

    def release(self) -> None:
        if self._assigned_among and self._client.status == "running":
            self._client.run(forget, self._session, on_error="ignore")
        # A worker that missed this must never serve its old residents to the next fit.
        self._session = uuid.uuid4().hex
        self._homes.clear()
        self._leases.clear()

    def _submit(
        self, function: Callable[..., Any], *arguments: Any, workers: list[str] | None = None
    ) -> Future:
        # A resident's first task carries its data, so large graphs are expected.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self._client.submit(
                function, *arguments, pure=False, workers=workers, allow_other_workers=bool(workers)
            )

    def _gather(self, futures: list[Future]) -> list[Any] | None:
        """Wait for the results, or return None if the scheduler dropped them, as on a restart."""
        began, present = time.perf_counter(), set(self._roster.addresses)
        try:
            for future in futures:
                while not future.done():
                    try:
                        future.exception(_CHECK_SECONDS)
                    except TimeoutError:
                        # The roster gives up if every worker has gone for good. Dask never
                        # hands a newcomer the tasks that were meant for workers that all left.
                        if present.isdisjoint(self._roster.refresh()):
                            self._client.cancel(futures)
            results = self._client.gather(futures)
        except CancelledError:
            self._cancellations += 1
            if self._client.status != "running" or self._cancellations > _MOST_CANCELLATIONS:
                raise RuntimeError(
                    "The Dask scheduler has gone, or keeps losing its tasks or all its workers. "
                    "Check it, and run again."
                ) from None
            self._roster.expire()
            return None
        finally:
            self.usage += Usage(waiting_seconds=time.perf_counter() - began)
        self._cancellations = 0
        return results

    def _entry(self, number: int, call: ResidentCall) -> tuple[int, Hashable, Any, tuple[Any, ...]]:
        return number, call.key, None if call.key in self._homes else call.build(), call.arguments

    def _assign(self, calls: dict[int, ResidentCall]) -> dict[str, list[int]]:
        """Send calls to their residents' workers; new ones, largest first, to the least loaded."""
        if (addresses := self._roster.refresh()) != self._assigned_among:
            self.release()  # Share the residents out afresh among the workers there are now.
            self._assigned_among = addresses
        load = dict.fromkeys(addresses, 0.0)
        batches, held = defaultdict(list), Counter(self._homes.values())
        order = sorted(calls, key=lambda n: (calls[n].key not in self._homes, -calls[n].cost))
        for number in order:
            # Else rounds of a few calls would put every resident in the first workers' memory.
            address = self._homes.get(calls[number].key) or min(
                load, key=lambda each: (load[each], held[each])
            )
            load[address] = load.get(address, 0.0) + calls[number].cost
            batches[address].append(number)
        return batches


def _on_one_thread(function: Callable[[Any], Any], item: Any) -> Any:
    with one_thread():
        return function(item)
