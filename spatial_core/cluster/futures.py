"""Work as Dask futures: rounds of resident calls, with one task for each worker, and chains."""

import itertools
import math
import pickle
import time
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from queue import Empty, SimpleQueue
from typing import Any

import dask
from distributed import Client, Future, KilledWorker

from spatial_core.cluster.memory import USABLE_SHARE_OF_LIMIT, Memory
from spatial_core.cluster.residents import forget, run_batch
from spatial_core.cluster.roster import Roster
from spatial_core.cluster.whole_tasks import run_whole
from spatial_core.cluster.workers import Processes, ResidentCall, Usage, Workers
from spatial_core.linalg.backend import one_thread

_MOST_ASKED_FOR_ROUNDS = 8  # With more workers, the driver is the limit.
_CHECK_SECONDS = 10
_MOST_CANCELLATIONS = 10


class DaskWorkers(Processes):
    def __init__(
        self,
        client: Client,
        threads: int,
        expected: int | None = None,
        check: Callable[[], None] = lambda: None,
        wait_minutes: float | None = None,
    ) -> None:
        super().__init__(threads)
        self._client, self._roster = client, Roster(client, expected, check, wait_minutes)
        self._session = uuid.uuid4().hex
        self._homes: dict[Hashable, str] = {}  # The address of each resident's worker.
        self._assigned_among: list[str] = []
        self._movable: set[Hashable] = set()  # Not called since the workers last changed.
        self._moved: dict[str, list[Hashable]] = defaultdict(list)  # For each worker to drop.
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
        usable = USABLE_SHARE_OF_LIMIT * smallest * self.count
        grow = self._grown_to if self._roster.may_grow else None
        return super().memory()._replace(workers=usable, shared=local, grow=grow)

    def _grown_to(self, count: int) -> Memory:
        self._roster.grow_to(count, f"Waiting for {count} Dask workers, whose memory a fit needs.")
        return self.memory()

    def follow(
        self,
        function: Callable[[Any, Workers], Any],
        firsts: Iterable[Any],
        then: Callable[[Any, Any], Any],
    ) -> None:
        running: dict[Future, Any] = {}
        ended: SimpleQueue[Future] = SimpleQueue()
        priorities = itertools.count(step=-1)  # Dask would shuffle tasks that come together.

        def start(item: Any) -> None:
            if item is not None:
                message = pickle.dumps((function, item), protocol=5)
                future = self._submit(run_whole, message, self.count, priority=next(priorities))
                running[future] = item
                future.add_done_callback(ended.put)

        try:
            for item in firsts:
                start(item)
            while running:
                self._roster.refresh()
                self._roster.withdraw()  # These tasks are all the request that is needed.
                try:
                    future = ended.get(timeout=_CHECK_SECONDS)
                except Empty:
                    continue
                item = running.pop(future)
                try:
                    replies = self._gather([future])
                except KilledWorker:
                    start(then(item, None))
                else:
                    start(item if replies is None else then(item, pickle.loads(replies[0])))
        finally:
            for future in running:
                future.release()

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
        self._roster.ask_for(min(len(calls), _MOST_ASKED_FOR_ROUNDS))
        while len(results) < len(calls):
            batches = self._assign({i: call for i, call in enumerate(calls) if i not in results})
            futures = []
            for address, numbers in batches.items():
                entries = [self._entry(number, calls[number]) for number in numbers]
                if address not in self._leases or self._leases[address].cancelled():
                    self._leases[address] = self._submit(int, workers=[address])
                lease = self._leases[address]
                # Plain bytes, so that Dask does not search the arguments for keys.
                heading = self._session, lease.key, self._moved.pop(address, [])
                message = pickle.dumps((*heading, function, entries), protocol=5)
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
        self._movable.clear()
        self._moved.clear()

    def close(self) -> None:
        """Leave nothing on the cluster, so that an adaptive one may shrink."""
        self._roster.withdraw()

    def _submit(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        workers: list[str] | None = None,
        priority: int = 0,
    ) -> Future:
        # A resident's first task carries its data, so large graphs are expected.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self._client.submit(
                function,
                *arguments,
                pure=False,
                workers=workers,
                allow_other_workers=bool(workers),
                priority=priority,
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
            # A result that is lost with the last worker waits for a newcomer, so poll meanwhile.
            fetching = (pool := ThreadPoolExecutor(1)).submit(self._client.gather, futures)
            pool.shutdown(wait=False)
            while not wait([fetching], _CHECK_SECONDS).done:
                if present.isdisjoint(self._roster.refresh()):
                    self._client.cancel(futures)
            results = fetching.result()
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
            self._homes = {key: home for key, home in self._homes.items() if home in addresses}
            self._leases = {at: lease for at, lease in self._leases.items() if at in addresses}
            self._assigned_among, self._movable = addresses, set(self._homes)
        if self._movable:
            self._move_surplus(list(calls.values()), len(addresses))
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

    def _move_surplus(self, calls: list[ResidentCall], workers: int) -> None:
        """Take from each worker the residents beyond its share of a round, for newcomers."""
        share, load = sum(call.cost for call in calls) / workers, defaultdict[str, float](float)
        for call in sorted(calls, key=lambda call: -call.cost):
            if (home := self._homes.get(call.key)) is None:
                continue
            if call.key in self._movable and load[home] and load[home] + call.cost / 2 > share:
                self._moved[self._homes.pop(call.key)].append(call.key)
            else:
                load[home] += call.cost
            self._movable.discard(call.key)


def _on_one_thread(function: Callable[[Any], Any], item: Any) -> Any:
    with one_thread():
        return function(item)
