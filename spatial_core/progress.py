"""Show how far a long job has got, on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console

from spatial_core.engines.interface import Progress

_SECONDS_TO_FIRST_LINE = 5
_SECONDS_BETWEEN_LINES = 20


@contextmanager
def progress_display(shown: bool = True) -> Iterator[Progress]:
    """A bar with the time left on a terminal; elsewhere an occasional line."""
    if not shown:
        yield lambda stage, share: None
        return
    started = time.monotonic()

    def left(share: float) -> str:
        return time_left(time.monotonic() - started, share)

    if not sys.stderr.isatty():
        next_line = started + _SECONDS_TO_FIRST_LINE

        def write_line(stage: str, share: float) -> None:
            nonlocal next_line
            if share < 1 and time.monotonic() >= next_line:
                next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
                line = ", ".join(filter(None, (f"{stage}: {share:.0%}", left(share))))
                print(line, file=sys.stderr, flush=True)

        yield write_line
        return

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
            task, description=stage, completed=share, left=left(share)
        )


def time_left(elapsed_seconds: float, share: float) -> str:
    if not 0.02 <= share < 1:
        return ""
    seconds = elapsed_seconds * (1 - share) / share
    if seconds < 90:
        return f"about {max(5, 5 * round(seconds / 5))} s left"
    return f"about {round(seconds / 60)} min left"
