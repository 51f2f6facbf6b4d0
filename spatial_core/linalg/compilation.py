"""Where Numba keeps compiled kernels, and the time that a first run spends compiling them."""

import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import Any


def provide_kernel_cache() -> None:
    """Give Numba a folder in TMPDIR if it has no other, as it would then refuse every kernel.

    That is so in a container whose package is read-only and whose user has no home.
    """
    if any(map(_is_writable, _cache_folders())):
        return
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"numba-spatial-core-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        # Kernels are loaded from it and run, so nobody else may be able to write there.
        if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o22:
            folder = Path(tempfile.mkdtemp(prefix=f"{folder.name}-"))
        os.environ["NUMBA_CACHE_DIR"] = str(folder)
        if "numba" in sys.modules:
            sys.modules["numba"].config.reload_config()


def _cache_folders() -> Iterator[Path]:
    """Yield the folders that Numba tries, in its order."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield Path(__file__).with_name("__pycache__")
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    with suppress(RuntimeError):  # The user has no home.
        yield Path(os.environ.get("XDG_CACHE_HOME") or usual, "numba").expanduser()


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK | os.X_OK)
    return False


@contextmanager
def watching_compilation(on_start: Callable[[], None]) -> Iterator[Callable[[], float]]:
    """Call `on_start` when a kernel is not in the cache, and yield a clock of time so spent."""
    from numba.core import event

    class Watcher(event.Listener):
        depth, began, seconds = 0, 0.0, 0.0  # Kernels compile one at a time, but within others.

        def on_start(self, _: Any) -> None:
            if not self.depth:
                self.began = monotonic()
                on_start()
            self.depth += 1

        def on_end(self, _: Any) -> None:
            if self.depth == 1:
                self.seconds += monotonic() - self.began
            self.depth = max(self.depth - 1, 0)

    with event.install_listener("numba:compile", watcher := Watcher()):
        yield lambda: watcher.seconds
