"""Running the format libraries in a helper process, so that a crash costs only one file."""

import atexit
import os
import pickle
import select
import signal
import subprocess
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from spatial_core.disk_space import DiskFull
from spatial_core.errors import Crashed, InputError, SpatialCoreWarning, Unreadable, warn

Item = TypeVar("Item")

# Damage can send a library into an endless loop. This is processor time, so a slow disk is safe.
CPU_SECONDS_AN_ITEM = 60.0
_IDLE_SECONDS = 10
_ITEMS_OF_A_SMALL_FILE = 8  # After a larger one the helper ends, to give its memory back.
_SETTINGS = {"OPENBLAS_NUM_THREADS": "1", "GDAL_CACHEMAX": "64", "HDF5_USE_FILE_LOCKING": "FALSE"}


class _Helper:
    def __init__(self, *modules: str) -> None:
        """Start a helper that imports the `modules` while it waits for its first task."""
        self.is_ready = False
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as m; m.serve()", *modules],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_SETTINGS | os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,  # Ctrl-C is for the parent, which then ends the helper.
        )

    def wait_until_ready(self) -> None:
        if not self.is_ready and self.receive()[0] != "ready":
            raise RuntimeError(f"the process that reads files did not start (status {self.end()})")
        self.is_ready = True

    def send(self, message: Any) -> None:
        assert self.process.stdin is not None
        with suppress(BrokenPipeError):  # The next `receive` reports the death.
            pickle.dump(message, self.process.stdin)
            self.process.stdin.flush()

    def receive(self) -> tuple[str, Any]:
        assert self.process.stdout is not None
        try:
            return pickle.load(self.process.stdout)
        except (EOFError, pickle.UnpicklingError):
            return "died", None

    def end(self) -> int:
        self.process.kill()
        with suppress(BrokenPipeError), self.process:
            pass
        return self.process.wait()


_idle: list[_Helper] = []
os.register_at_fork(after_in_child=_idle.clear)


@atexit.register
def _end_idle_helpers() -> None:
    while _idle:
        _idle.pop().end()


def start_helper() -> None:
    """Start a helper ahead of need, to load the usual libraries while this process is busy."""
    _idle.append(_Helper("spatial_core.ingest.reading", "netCDF4", "h5py", "rasterio"))


def isolated(path: Path, produce: Callable[..., Iterator[Item]], *arguments: Any) -> Iterator[Item]:
    """Run `produce(*arguments)` on `path` in a helper; relay its items, warnings and errors."""
    helper, (kind, content) = _begin((Path.cwd(), CPU_SECONDS_AN_ITEM, produce, arguments))
    sound, items = False, 0
    try:
        while kind in ("item", "warning"):
            if kind == "item":
                items += 1
                yield content
            else:
                warn(content)
            kind, content = helper.receive()
        # After damage the libraries' memory cannot be trusted with another file.
        refused = isinstance(content, InputError) and not isinstance(content, Unreadable)
        sound = kind == "end" or refused
    finally:
        if sound and items <= _ITEMS_OF_A_SMALL_FILE:
            _idle.append(helper)
        else:
            status = helper.end()
    if kind == "error":
        raise content
    if kind == "died":
        raise _exit_error(path, status)


def _begin(task: tuple[Any, ...]) -> tuple[_Helper, tuple[str, Any]]:
    """Send a task to a helper, and return it and its first reply. Dead idle ones are skipped."""
    while True:
        try:
            helper, fresh = _idle.pop(), False
        except IndexError:
            helper, fresh = _Helper(), True
        try:
            helper.wait_until_ready()
            helper.send(task)
            first = helper.receive()
        except BaseException:
            helper.end()
            raise
        if fresh or first[0] != "died":
            return helper, first
        helper.end()


def _exit_error(path: Path, status: int) -> Unreadable:
    if status == -signal.SIGKILL:
        return Unreadable(
            f"{path} could not be read: the process that read it was killed, most likely for lack "
            "of memory. Split the file, or use a larger machine."
        )
    fate = "never finished reading it" if status == -signal.SIGPROF else "crashed on it"
    return Crashed(
        f"{path} is damaged: the library for its format {fate}. Download or copy it again."
    )


def serve() -> None:
    """Run the helper's loop, until its parent ends or it has been idle for `_IDLE_SECONDS`."""
    import faulthandler
    import resource

    requests, replies = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    silence = os.open(os.devnull, os.O_WRONLY)
    for stream in (1, 2):  # The libraries print their troubles.
        os.dup2(silence, stream)
    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    def reply(kind: str, content: Any = None) -> None:
        pickle.dump((kind, content), replies, protocol=5)
        replies.flush()

    warnings.simplefilter("ignore")
    warnings.simplefilter("always", SpatialCoreWarning)
    warnings.showwarning = lambda message, *_, **__: reply("warning", str(message))
    reply("ready")
    for module in sys.argv[1:]:
        if select.select([requests], [], [], 0)[0]:
            break
        with suppress(Exception):  # The file that needs it will show the error.
            import_module(module)
    while select.select([requests], [], [], _IDLE_SECONDS)[0] and requests.peek(1):
        try:
            folder, seconds, produce, arguments = pickle.load(requests)
            os.chdir(folder)
            signal.setitimer(signal.ITIMER_PROF, seconds)
            for item in produce(*arguments):
                reply("item", item)
                signal.setitimer(signal.ITIMER_PROF, seconds)
            reply("end")
        except InputError as error:
            reply("error", type(error)(str(error)))
        except DiskFull as error:
            reply("error", error)
        except Exception:
            reply("error", RuntimeError(traceback.format_exc()))
        signal.setitimer(signal.ITIMER_PROF, 0)
