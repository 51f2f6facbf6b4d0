"""The `spatial-core` command, its options and what it prints."""

import sys
from contextlib import ExitStack
from typing import NoReturn

from .interrupts import ending_on_interrupt
from .startup import owning_process

__all__ = ["main"]


def main(arguments: list[str] | None = None) -> NoReturn:
    """Run a command and exit. Given `arguments`, it leaves the caller's process as it is."""
    # Under `serve`, Prefect's runner takes the signals, and needs its time to pause the schedule.
    owns_process = arguments is None and sys.argv[1:2] != ["serve"]
    with ExitStack() as stack:
        if owns_process:
            stack.enter_context(owning_process())  # First, since it wants no other thread yet.
            stack.enter_context(ending_on_interrupt())
        from . import commands  # Inside, since Ctrl-C may come during the imports.

        commands.main(arguments)
