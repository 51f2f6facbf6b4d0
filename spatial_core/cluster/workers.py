"""The interface to workers, which run rounds of calls on data that stays with them."""

import math
import operator
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

from spatial_core.cluster.machine import memory_bytes
from spatial_core.cluster.memory import Memory
from spatial_core.cluster.threads import ThreadPool
from spatial_core.linalg.backend import algebra_seconds, backend_name, one_thread

_Piece = TypeVar("_Piece")
_Result = TypeVar("_Result")


class ResidentCall(NamedTuple):
    """A call on a resident: an object that is sent once and then kept by its worker.

    A resident may cache what it likes, but results must depend on the arguments alone, since it
    is built afresh whenever its worker is lost.
    """

    key: Hashable
    cost: float  # Relative to the other calls, for balancing the load.
    build: Callable[[], Any]
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class Usage:
    """The time and traffic of all rounds so far."""

    waiting_seconds: float = 0.0  # Spent by the driver.
    busy_seconds: float = 0.0  # Summed over the workers.
    algebra_seconds: float = 0.0  # The part of that inside factorisations and solves.
    bytes_moved: float = 0.0

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(*map(operator.add, vars(self).values(), vars(other).values()))

    def __sub__(self, other: "Usage") -> "Usage":
        return Usage(*map(operator.sub, vars(self).values(), vars(other).values()))


class Workers(ABC):
    """Where a fit's rounds run. The driver may use `threads` threads for its own work."""

    usage = Usage()

    def __init__(self, threads: int) -> None:
        self._pool = ThreadPool(threads)
        weakref.finalize(self, self._pool.close)

    def in_threads(self) -> "Workers":
        """Return the workers for calls that release the GIL, and so need no other process.

        They are threads of this process, unless the user chose the workers. Their calls may run
        side by side, and must change neither their arguments nor anything that residents share.
        """
        return self

    def in_processes(self) -> "Processes | None":
        """Return workers that can run whole tasks side by side, if there are any."""
        return None

    def spread(
        self, function: Callable[[_Piece], _Result], pieces: Iterable[_Piece]
    ) -> list[_Result]:
        """Return `function` of each piece, in order, computed on the driver's own threads.

        Nothing is pickled, so it may be a closure that fills its piece of a large array. For a
        seed to repeat, the pieces must not depend on the machine.
        """
        with one_thread():
            return list(self._pool.map(function, pieces))

    @contextmanager
    def beside(self, task: Callable[[], object]) -> Iterator[None]:
        """Run a task on the driver's own threads while the block runs, and end with both done."""
        with one_thread(), self._pool.beside(task):
            yield

    def memory(self) -> Memory:
        return Memory(memory_bytes(), self.count)

    def check(self) -> None:  # noqa: B027
        """Raise now if a worker could not do the work, or if nobody waits for it any more."""

    def backends(self) -> set[str]:
        """Return the sparse Cholesky libraries in use, here and on the workers."""
        return {backend_name()}

    @property
    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Yield `function` of each item, in order."""

    @abstractmethod
    def run(self, function: Callable[..., Any], calls: Sequence[ResidentCall]) -> list[Any]:
        """Run one round, and return `function(resident, *arguments)` for each call, in order.

        No two calls of a round have the same key.
        """

    @abstractmethod
    def release(self) -> None:
        """Drop every resident."""


class Processes(Workers):
    """Workers that are processes of their own."""

    def in_processes(self) -> "Processes":
        return self

    @abstractmethod
    def follow(
        self,
        function: Callable[[_Piece, Workers], _Result],
        firsts: Iterable[_Piece],
        then: Callable[[_Piece, _Result | None], _Piece | None],
    ) -> None:
        """Run chains of ordinary tasks side by side, and return when all have ended.

        A task is `function` of an item and of the workers within its own process. On the driver,
        `then` gets the item and its result, or None if it kept killing its workers, and returns
        the chain's next item if there is one. A task whose worker is lost is run again.
        """


class InProcessWorkers(Workers):
    """Workers that are `threads` threads of this process, or with 0 the calling thread alone.

    `most_bytes` is this process's share of a machine that it does not have to itself.
    """

    def __init__(self, threads: int = 0, most_bytes: float = math.inf) -> None:
        super().__init__(threads)
        self._count, self._most_bytes = threads, most_bytes
        self._residents: dict[Hashable, Any] = {}

    @property
    def count(self) -> int:
        return self._count

    def memory(self) -> Memory:
        return Memory(min(memory_bytes(), self._most_bytes), 0)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        # Keep few results in flight, since each may be as large as a mesh.
        return self._pool.map(function, items, ahead=2 * self._pool.count - 1)

    def run(self, function: Callable[..., Any], calls: Sequence[ResidentCall]) -> list[Any]:
        residents = self._residents  # A call that outlives an interrupt must not fill the next.

        def work(number: int) -> tuple[Any, float, float]:
            call = calls[number]
            began, algebra = perf_counter(), algebra_seconds()
            if call.key not in residents:
                residents[call.key] = call.build()
            result = function(residents[call.key], *call.arguments)
            return result, perf_counter() - began, algebra_seconds() - algebra

        began = perf_counter()
        order = sorted(range(len(calls)), key=lambda number: -calls[number].cost)
        done = dict(zip(order, self.spread(work, order), strict=True))
        busy, algebra = (sum(each[column] for each in done.values()) for column in (1, 2))
        self.usage += Usage(perf_counter() - began, busy, algebra)
        return [done[number][0] for number in range(len(calls))]

    def release(self) -> None:
        self._residents = {}
