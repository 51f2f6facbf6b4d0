"""Telling file formats apart by their first bytes, and reporting files that cannot be read."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from spatial_core.errors import InputError

Container = Literal["hdf4", "hdf5", "netcdf3", "tiff"]

_SIGNATURES: dict[Container, tuple[bytes, ...]] = {
    "hdf4": (b"\x0e\x03\x13\x01",),
    "hdf5": (b"\x89HDF\r\n\x1a\n",),
    "netcdf3": (b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
}
_LIBRARY_LOCK = threading.RLock()  # The HDF and netCDF libraries are not thread-safe.


def container_of(path: Path) -> Container | None:
    try:
        with path.open("rb") as file:
            start = file.read(8)
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the path.") from error
    except OSError as error:
        raise InputError(
            f"{path} cannot be opened ({error.strerror}). Give a file that you can read."
        ) from error
    if not start:
        raise InputError(f"{path} is empty. Download or copy it again.")
    return next((kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), None)


@contextmanager
def reading_file(path: Path) -> Iterator[None]:
    """Turn the many ways in which the format libraries fail on a bad file into one message."""
    try:
        with _LIBRARY_LOCK:
            yield
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, LookupError, AttributeError, TypeError) as error:
        raise InputError(
            f"{path} is truncated, damaged or incomplete ({error}). Download or copy it again."
        ) from error
