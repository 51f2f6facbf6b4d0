"""Files that may be deleted at any time: the user's cache, and temporary files and folders.

The temporary ones are known here so that an interrupted command leaves none.
"""

import atexit
import gzip
import os
import shutil
import tempfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from spatial_core.disk_space import SCRATCH, writing_to

# The prefix of a temporary file or folder that has yet to be put in its final place.
PARTIAL = ".partial-"

_FILES_AT_ONCE = 16

_in_use: set[Path] = set()


@contextmanager
def scratch_folder(target: Path | None = None, *, among_others: bool = False) -> Iterator[Path]:
    """Yield a private folder: beside the `target` that is built in it, or else in TMPDIR.

    A rename is atomic only within one file system, so what replaces a target is built beside it.
    A full disk is reported as by `writing_to`.
    """
    if target is None:
        path = Path(tempfile.gettempdir(), f"{SCRATCH}{uuid4().hex[:12]}")
    else:
        path = _beside(target)
    with _temporary(path, target or path.parent, among_others):
        path.mkdir(mode=0o700)
        yield path


@contextmanager
def scratch_file(target: Path) -> Iterator[Path]:
    """Yield an unused path beside `target`, to be written and then renamed to it."""
    with _temporary(path := _beside(target), target):
        yield path


def empty_folder(folder: Path) -> None:
    """Delete what a folder holds, side by side, since each file may wait for the disk."""
    by_depth: dict[int, list[Path]] = defaultdict(list)
    for parent, folders, files in os.walk(folder):
        by_depth[len(Path(parent).parts)] += [Path(parent, name) for name in (*folders, *files)]
    with ThreadPoolExecutor(_FILES_AT_ONCE) as pool:
        for depth in sorted(by_depth, reverse=True):
            list(pool.map(_remove, by_depth[depth]))


def read_cached(name: str) -> bytes | None:
    """Return what an earlier run kept in the user's cache, or None if it is absent or damaged."""
    try:
        return gzip.decompress(_cache_file(name).read_bytes()) or None
    except (OSError, EOFError, RuntimeError, zlib.error):
        return None


def keep_cached(name: str, content: bytes) -> None:
    """Keep something that is slow to make for later runs, if the user's cache can be written."""
    with suppress(OSError, RuntimeError), scratch_file(file := _cache_file(name)) as partial:
        partial.write_bytes(gzip.compress(content, compresslevel=1))
        partial.replace(file)


def _cache_file(name: str) -> Path:
    """Return a file's place in the cache, or raise RuntimeError if the user has no home."""
    caches = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    return caches / "spatial-core" / f"{name}.gz"


@atexit.register
def remove_all_scratch() -> None:
    """Delete every temporary file and folder that may be left, before the process ends."""
    for path in list(_in_use):
        # Moved first, so that another thread cannot publish from it while it is half deleted.
        with suppress(OSError):
            path = path.rename(_beside(path))
        _remove(path)


def _beside(target: Path) -> Path:
    return target.with_name(f"{PARTIAL}{uuid4().hex}")


@contextmanager
def _temporary(path: Path, blamed: Path, among_others: bool = False) -> Iterator[None]:
    _in_use.add(path)
    try:
        with writing_to(blamed, among_others=among_others):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield
    finally:
        _remove(path)
    # After a failure it stays listed, since Zarr's threads may still write and make it anew.
    _in_use.discard(path)


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()
