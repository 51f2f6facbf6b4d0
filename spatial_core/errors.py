"""What the package raises and warns with."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input or settings. The message names the file, the cause and the remedy."""


class Unreadable(InputError):
    """A file that its format's library could not get through."""


class Crashed(Unreadable):
    """A file on which that library crashed, or ran without end."""


class NoObservations(InputError):
    """A day has too little to map, though nothing is wrong with the files or the settings."""


class Unavailable(RuntimeError):
    """A server could not be used just now. Its message says what to check."""


class HeldBack(RuntimeError):
    """A product missed thresholds for which its recipe asks the run to fail."""


class SpatialCoreWarning(UserWarning):
    """The run goes on, but the user should know something about it."""


@contextmanager
def prefixing(words: str) -> Iterator[None]:
    """Say where an InputError arose. A lack of observations stays one."""
    try:
        yield
    except InputError as error:
        kind = NoObservations if isinstance(error, NoObservations) else InputError
        raise kind(f"{words}{error}") from error


def warn(message: str) -> None:
    warnings.warn(message, SpatialCoreWarning, stacklevel=2)
