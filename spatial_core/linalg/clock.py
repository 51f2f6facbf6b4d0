"""How long this thread has spent inside factorisations and solves."""

import threading
from collections.abc import Callable
from functools import wraps
from time import perf_counter
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_clock = threading.local()


def algebra_seconds() -> float:
    return getattr(_clock, "seconds", 0.0)


def timed(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    @wraps(function)
    def wrapper(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        before, began = algebra_seconds(), perf_counter()
        result = function(*arguments, **options)
        _clock.seconds = before + perf_counter() - began
        return result

    return wrapper
