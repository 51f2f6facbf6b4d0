"""Which sparse Cholesky library is in use, how its threads are set, and the time spent in it."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from time import perf_counter
from types import ModuleType
from typing import Any, Literal, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

FALLBACK_ADVICE = (
    "CHOLMOD is not installed, so SciPy's SuperLU is used. That makes the engine shrinkage several "
    "times slower, and the default engines a little. To add CHOLMOD, install SuiteSparse "
    "(Debian and Ubuntu: libsuitesparse-dev and libopenblas-dev) and then this package's "
    "`cholmod` extra."
)

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_lock = threading.Lock()
_holders: list[Any] = []
_clock = threading.local()


@cache
def cholmod() -> ModuleType | None:
    """Return scikit-sparse's CHOLMOD module, or None if it is not installed."""
    # CHOLMOD starts OpenMP threads whatever OMP_NUM_THREADS says, which triples the time of a
    # small factorisation. Only this limit stops it, and only if set when the library loads.
    inherited = "OMP_THREAD_LIMIT" in os.environ
    os.environ.setdefault("OMP_THREAD_LIMIT", "1")
    try:
        from sksparse import cholmod as module
    except ImportError:
        return None
    finally:
        if not inherited:
            del os.environ["OMP_THREAD_LIMIT"]
    return module


def backend_name() -> Literal["cholmod", "superlu"]:
    return "cholmod" if cholmod() else "superlu"


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread: threaded sums would make the bits depend on the machine."""
    # The limit is the whole process's, so the first thread in sets it and the last out lifts it.
    with _lock:
        _holders.append(_holders[0] if _holders else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()


def backend_problems() -> list[str]:
    """List what slows factorisations down on this machine, each with its remedy."""
    if not cholmod():
        return [FALLBACK_ADVICE]
    problems = []
    libraries = _libraries().lib_controllers
    # The copies inside NumPy's and SciPy's wheels are not the BLAS that CHOLMOD calls.
    tuned = [lib for lib in libraries if lib.user_api == "blas" and "scipy" not in lib.prefix]
    if not tuned and os.uname().sysname == "Linux":
        problems.append(
            "CHOLMOD is using the reference BLAS, which is 2-3 times slower than a tuned one. "
            "Install OpenBLAS (Debian and Ubuntu: libopenblas-dev)."
        )
    if any(lib.dynlib.omp_get_thread_limit() > 1 for lib in libraries if lib.user_api == "openmp"):
        problems.append(
            "CHOLMOD may start OpenMP threads, which makes small factorisations about 3 times "
            "slower. Set OMP_THREAD_LIMIT=1 in the environment, on every Dask worker too."
        )
    return problems


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  The controller sees only libraries that are loaded.

    cholmod()
    return ThreadpoolController()


def algebra_seconds() -> float:
    """Return how long this thread has spent inside factorisations and solves."""
    return getattr(_clock, "seconds", 0.0)


def timed(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Count a function's time in `algebra_seconds`, only once where timed calls nest."""

    @wraps(function)
    def wrapper(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        before, began = algebra_seconds(), perf_counter()
        result = function(*arguments, **options)
        _clock.seconds = before + perf_counter() - began
        return result

    return wrapper
