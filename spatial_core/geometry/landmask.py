"""The 30-arc-second raster of land and sea that ships with global-land-mask.

Importing that package unpacks the whole raster, 1 GB. Here its file is streamed instead. That takes
seconds to reach the south, so the bands that are used are cached. Lakes count as land.
"""

import importlib.util
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from spatial_core.errors import InputError
from spatial_core.scratch import keep_cached, read_cached

PER_DEGREE = 120
ROWS, COLUMNS = 180 * PER_DEGREE, 360 * PER_DEGREE  # From the north and from 180° W.
_BAND_ROWS, _ROWS_A_READ = 5 * PER_DEGREE, 5


def raster_cells(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the raster's rows and columns at finite points, in any range of longitude."""
    rows = ((90 - lat) * PER_DEGREE).astype(int).clip(0, ROWS - 1)
    return rows, np.floor((lon + 180) * PER_DEGREE).astype(int) % COLUMNS


def is_land(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    rows, columns = raster_cells(lon, lat)
    land, band_of = np.empty(lon.shape, bool), rows // _BAND_ROWS
    wanted = np.unique(band_of).tolist()
    for number, band in zip(wanted, _bands(wanted), strict=True):
        own = band_of == number
        land[own] = ~bits_at(band, rows[own] % _BAND_ROWS, columns[own])
    return land


def sea_bits(start: int, stop: int) -> np.ndarray:
    """Return the raster's rows from `start` to `stop`, packed at a bit a cell that is 1 at sea."""
    bits = np.empty((stop - start, COLUMNS // 8), np.uint8)
    wanted = range(start // _BAND_ROWS, -(-stop // _BAND_ROWS))
    for number, band in zip(wanted, _bands(wanted), strict=True):
        top = number * _BAND_ROWS
        first, last = max(start, top), min(stop, top + _BAND_ROWS)
        bits[first - start : last - start] = band[first - top : last - top]
    return bits


def bits_at(bits: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Look up cells in rows that are packed at a bit a cell."""
    return (bits[rows, columns // 8] >> (7 - columns % 8)) & 1 == 1


def _bands(numbers: Iterable[int]) -> Iterator[np.ndarray]:
    """Yield these bands of packed rows, which must be given from north to south."""
    package = importlib.util.find_spec("global_land_mask")
    if package is None or package.origin is None:
        raise InputError(
            "Coastlines and the land and sea masks need global-land-mask. "
            "Run: pip install global-land-mask"
        )
    archive = Path(package.origin).with_name("globe_combined_mask_compressed.npz")
    with zipfile.ZipFile(archive) as members, members.open("mask.npy") as stream:
        np.lib.format.read_magic(stream)
        if np.lib.format.read_array_header_1_0(stream) != ((ROWS, COLUMNS), False, np.bool_):
            raise RuntimeError(f"{archive} does not have the layout of global-land-mask 1.0")
        first, edition = stream.tell(), members.getinfo("mask.npy").CRC
        for number in numbers:
            name = f"coastline-{edition:08x}-{number}"
            if (band := read_cached(name)) is None:
                keep_cached(name, band := _unpack(stream, first + number * _BAND_ROWS * COLUMNS))
            yield np.frombuffer(band, np.uint8).reshape(_BAND_ROWS, COLUMNS // 8)


def _unpack(stream: IO[bytes], start: int) -> bytes:
    # In small reads, which stay in the processor's cache. A seek would read 16 MB at a time.
    while (distance := start - stream.tell()) > 0:
        stream.read(min(distance, _ROWS_A_READ * COLUMNS))
    reads = (stream.read(_ROWS_A_READ * COLUMNS) for _ in range(_BAND_ROWS // _ROWS_A_READ))
    return b"".join(np.packbits(np.frombuffer(each, np.bool_)).tobytes() for each in reads)
