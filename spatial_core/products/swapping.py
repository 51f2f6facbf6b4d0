"""Putting a local folder in another's place."""

import ctypes
import os
import sys
from pathlib import Path

_AT_FDCWD, _EXCHANGE = -100, 2  # The flag has this value on Linux and on macOS.


def swap_into_place(staged: Path, target: Path, retired: Path) -> None:
    """Any earlier `target` ends up at `staged` or `retired`."""
    if target.exists() and _exchange(staged, target):
        return
    try:
        if target.exists():
            target.rename(retired)
        staged.rename(target)
    except BaseException:
        if retired.exists() and not target.exists():
            retired.rename(target)
        raise


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step, so that neither is ever absent. NFS, for one, cannot."""
    if sys.platform not in ("linux", "darwin"):
        return False
    library, paths = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second))
    if hasattr(library, "renameat2"):
        return library.renameat2(_AT_FDCWD, paths[0], _AT_FDCWD, paths[1], _EXCHANGE) == 0
    return hasattr(library, "renamex_np") and library.renamex_np(*paths, _EXCHANGE) == 0
