"""Running rounds of jobs whose data stays on the workers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple


class Job(NamedTuple):
    """A call on a resident: an object that is sent once and then kept by its worker.

    A resident may cache what it likes, but results must depend on the arguments alone, since it
    is built afresh whenever its worker is lost.
    """

    key: Hashable
    cost: float
    build: Callable[[], Any]
    arguments: tuple[Any, ...]


class Workers(ABC):
    @property
    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """`function` of each item, in order."""

    @abstractmethod
    def run(self, function: Callable[..., Any], jobs: Sequence[Job]) -> list[Any]:
        """One round: `function(resident, *arguments)` for each job, in order."""

    @abstractmethod
    def release(self) -> None:
        """Drop every resident."""


class InProcessWorkers(Workers):
    def __init__(self) -> None:
        self._residents: dict[Hashable, Any] = {}

    @property
    def count(self) -> int:
        return 0

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return map(function, items)

    def run(self, function: Callable[..., Any], jobs: Sequence[Job]) -> list[Any]:
        for job in jobs:
            if job.key not in self._residents:
                self._residents[job.key] = job.build()
        return [function(self._residents[job.key], *job.arguments) for job in jobs]

    def release(self) -> None:
        self._residents.clear()
