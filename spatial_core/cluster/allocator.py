"""Settings of glibc's malloc for tasks that free and take megabytes all the time.

By default it hands such blocks back to Linux at once, and the next task faults them in again.
"""

import ctypes
import os
import sys
from functools import cache

_KEPT_BYTES, _LARGEST_HEAP_BLOCK = 2**27, 2**25
# The numbers of mallopt's parameters.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


def keep_freed_memory() -> None:
    """Make this whole process reuse freed memory, unless the user has tuned malloc.

    It works best before any thread starts, since the threads then share one heap.
    """
    if (library := _glibc()) is not None and "GLIBC_TUNABLES" not in os.environ:
        library.mallopt(_TRIM_THRESHOLD, _KEPT_BYTES)
        library.mallopt(_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)
        library.mallopt(_ARENA_MAX, 1)


def worker_tunables() -> str:
    """Return the value of GLIBC_TUNABLES that does the same for a process of one task at a time."""
    ours = f"trim_threshold={_KEPT_BYTES}", f"mmap_threshold={_LARGEST_HEAP_BLOCK}"
    return os.environ.get("GLIBC_TUNABLES", ":".join(f"glibc.malloc.{each}" for each in ours))


def return_freed_memory() -> None:
    """Hand the heap's free pages back to the system, as after a fit."""
    if (library := _glibc()) is not None:
        library.malloc_trim(0)


@cache
def _glibc() -> ctypes.CDLL | None:
    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    return library if hasattr(library, "gnu_get_libc_version") else None
