"""A quick start and end for a process that runs one command and nothing else."""

import gc
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager

from spatial_core.cluster.allocator import keep_freed_memory
from spatial_core.cluster.stopwatch import seconds_by_stage, stage

from ..terminal import print_remark

_owns_process = False


@contextmanager
def owning_process() -> Iterator[None]:
    """Set this process up for a command. It must exit after the block."""
    global _owns_process
    _owns_process = True
    # Fits hold BLAS to one thread. Its other threads would only spin while each copy of it loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    keep_freed_memory()
    try:
        yield
    finally:
        if os.environ.get("SPATIAL_CORE_TIMINGS"):
            seconds = {name: round(took, 2) for name, took in seconds_by_stage().items()}
            print_remark(f"Seconds: {json.dumps(seconds)}")
        gc.freeze()  # Else Python searches the libraries for garbage several times as it exits.


@contextmanager
def importing_libraries(reads_files: bool = False) -> Iterator[None]:
    """Speed up the imports inside. With `reads_files`, the reading process starts meanwhile."""
    if not _owns_process:
        yield
        return
    if reads_files:
        from spatial_core.ingest.formats.isolation import start_helper

        start_helper()
    gc.disable()  # Imports make half a million objects that last, and almost no garbage.
    try:
        with stage("start-up"):
            yield
    finally:
        gc.freeze()
        gc.enable()
