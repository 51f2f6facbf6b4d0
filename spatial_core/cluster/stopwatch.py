"""How the driver's wall time divides among the stages of a command."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter

_seconds: dict[str, float] = defaultdict(float)
_current: ContextVar[str | None] = ContextVar("stage", default=None)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Count the time inside to this stage, and not to any stage around it."""
    outer, token, began = _current.get(), _current.set(name), perf_counter()
    _seconds[name] += 0  # Stages are listed in the order in which they begin.
    try:
        yield
    finally:
        _current.reset(token)
        seconds = perf_counter() - began
        _seconds[name] += seconds
        if outer is not None:
            _seconds[outer] -= seconds


def seconds_by_stage() -> dict[str, float]:
    """Return the time that this process has spent in each stage."""
    return dict(_seconds)
