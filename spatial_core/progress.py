"""Show how far a long job has got, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from spatial_core.linalg.compilation import watching_compilation
from spatial_core.problem import Progress

_SECONDS_TO_FIRST_LINE = 5
_SECONDS_BETWEEN_LINES = 20
# A fit that overruns its plan stays at this share, so no time left is forecast from here on.
_NEARLY_DONE = 0.99
_LEAST_BASIS, _LEAP = 0.06, 0.15  # Shares: that a forecast needs, and that no first step reaches.


@contextmanager
def progress_display(shown: bool = True) -> Iterator[Progress]:
    """Yield a progress callback that draws a bar on a terminal, or else writes occasional lines."""
    if not shown:
        yield lambda stage, share: None
        return
    with watching_compilation(_explain_compilation) as compiling:
        left = _TimeLeft(lambda: time.monotonic() - compiling())
        with (_bar if sys.stderr.isatty() else _lines)(left) as report:
            yield report


@cache
def _explain_compilation() -> None:
    message = "Compiling numerical code for this machine. Later runs will not need to."
    print(message, file=sys.stderr, flush=True)


@contextmanager
def _lines(left: "_TimeLeft") -> Iterator[Progress]:
    next_line = time.monotonic() + _SECONDS_TO_FIRST_LINE

    def write_line(stage: str, share: float) -> None:
        nonlocal next_line
        remaining = left(share)
        if share < 1 and time.monotonic() >= next_line:
            next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
            done = f"{stage}: {min(share, _NEARLY_DONE):.0%}"
            print(", ".join(filter(None, (done, remaining))), file=sys.stderr, flush=True)

    yield write_line


@contextmanager
def _bar(left: "_TimeLeft") -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[left]}"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task("starting", total=1, left="")
        yield lambda stage, share: bar.update(
            task,
            description=stage,
            completed=share if share >= 1 else min(share, _NEARLY_DONE),
            left=left(share),
        )


class _TimeLeft:
    """A forecast of the time left, from the pace so far by a `clock` of useful work."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._start, self._latest_share = (clock(), 0.0), 0.0

    def __call__(self, share: float) -> str:
        now, before, self._latest_share = self._clock(), self._latest_share, share
        # A job that resumes from a checkpoint leaps ahead, and one that starts again falls back.
        if (before < _LEAST_BASIS and share > _LEAP) or share < self._start[1]:
            self._start = now, share
        then, share_then = self._start
        if share - share_then < _LEAST_BASIS or share >= _NEARLY_DONE:
            return ""
        seconds = (now - then) * (1 - share) / (share - share_then)
        if seconds < 90:
            return f"about {max(5, 5 * round(seconds / 5))} s left"
        return f"about {round(seconds / 60)} min left"
