"""The workers of a user who chose none: threads, and local processes once a round needs them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from spatial_core.cluster.workers import InProcessWorkers, Processes, ResidentCall, Usage, Workers


class DefaultWorkers(Workers):
    """`count` threads for calls that release the GIL, and as many processes for the others.

    `start` starts the processes, which takes seconds and some hundreds of megabytes for each.
    """

    def __init__(self, count: int, start: Callable[[], Workers]) -> None:
        self._threads, self._start = InProcessWorkers(count), start
        self._pool = self._threads._pool
        self._processes: Workers | None = None

    @property
    def count(self) -> int:
        return self._threads.count

    @property
    def usage(self) -> Usage:  # type: ignore[override]
        return self._threads.usage + (self._processes.usage if self._processes else Usage())

    def in_threads(self) -> Workers:
        return self._threads

    def in_processes(self) -> Processes | None:
        return self._started().in_processes()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return self._started().map(function, items)

    def run(self, function: Callable[..., Any], calls: Sequence[ResidentCall]) -> list[Any]:
        return self._started().run(function, calls) if calls else []

    def release(self) -> None:
        self._threads.release()
        if self._processes is not None:
            self._processes.release()

    def _started(self) -> Workers:
        if self._processes is None:
            # With one core, another process could only take turns with this one.
            self._processes = self._start() if self.count > 1 else InProcessWorkers()
        return self._processes
