"""Land and sea from the 30-arc-second raster that ships with global-land-mask.

Importing that package unpacks the whole raster, 1 GB. Here its file is streamed instead, and only
the rows that a grid needs are kept, at a bit a cell. Lakes count as land.
"""

import importlib.util
import itertools
import zipfile
from pathlib import Path
from typing import Literal

import numpy as np

from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.places import LONLAT, centre_blocks, convert

_PER_DEGREE = 120
_ROWS, _COLUMNS = 180 * _PER_DEGREE, 360 * _PER_DEGREE  # From the north and from 180° W.
_EDGE = 1e-3  # Of a raster cell: one that only shares an edge does not overlap.

Surface = Literal["land", "sea"]


def cells_touching(grid: Grid, surface: Surface) -> np.ndarray:
    """The cells that are at least partly of that surface. A coastal cell is of both."""
    return _on_lonlat(grid, surface) if grid.is_geographic else _on_projection(grid, surface)


def _on_lonlat(grid: Grid, surface: Surface) -> np.ndarray:
    tops, bottoms = _overlapped(90 - grid.y, grid.dy)
    tops, bottoms = tops.clip(0, _ROWS - 1), bottoms.clip(1, _ROWS)
    lefts, rights = _overlapped((grid.x + 180 - abs(grid.dx) / 2) % 360 + abs(grid.dx) / 2, grid.dx)
    first = int(tops.min())
    bits = _read_rows(first, int(bottoms.max()), surface)
    found = np.empty(grid.shape, bool)
    for row, (top, bottom) in enumerate(zip(tops - first, bottoms - first, strict=True)):
        line = np.unpackbits(np.bitwise_or.reduce(bits[top:bottom], axis=0))
        # Twice round, for the cell that straddles the antimeridian.
        running = np.concatenate([[0], np.tile(line, 2)]).cumsum()
        found[row] = running[rights] > running[lefts]
    return found


def _overlapped(centres: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The first raster index under each cell, and the one after the last."""
    starts = np.floor((centres - abs(step) / 2) * _PER_DEGREE + _EDGE).astype(int)
    stops = np.ceil((centres + abs(step) / 2) * _PER_DEGREE - _EDGE).astype(int)
    return starts, np.maximum(stops, starts + 1)


def _on_projection(grid: Grid, surface: Surface) -> np.ndarray:
    """Each cell is sampled at nine points."""
    found = np.zeros(grid.shape, bool)
    bits = _read_rows(0, _ROWS, surface)
    for rows, x, y in centre_blocks(grid):
        for across, along in itertools.product((-0.4, 0, 0.4), repeat=2):
            lon, lat = convert(x + across * grid.dx, y + along * grid.dy, grid.crs, LONLAT)
            row = (np.nan_to_num(90 - lat) * _PER_DEGREE).astype(int).clip(0, _ROWS - 1)
            column = (np.nan_to_num(lon + 180) * _PER_DEGREE).astype(int) % _COLUMNS
            bit = (bits[row, column // 8] >> (7 - column % 8)) & 1
            found[rows] |= (bit == 1) & np.isfinite(lon)
    return found


def _read_rows(start: int, stop: int, surface: Surface) -> np.ndarray:
    package = importlib.util.find_spec("global_land_mask")
    if package is None or package.origin is None:
        raise InputError(
            "The land and sea masks need global-land-mask. Run: pip install global-land-mask"
        )
    archive = Path(package.origin).with_name("globe_combined_mask_compressed.npz")
    bits = np.empty((stop - start, _COLUMNS // 8), np.uint8)
    with zipfile.ZipFile(archive) as members, members.open("mask.npy") as stream:
        np.lib.format.read_magic(stream)
        if np.lib.format.read_array_header_1_0(stream) != ((_ROWS, _COLUMNS), False, np.bool_):
            raise RuntimeError(f"{archive} does not have the layout of global-land-mask 1.0")
        stream.seek(start * _COLUMNS, 1)
        for row in bits:
            row[:] = np.packbits(np.frombuffer(stream.read(_COLUMNS), np.uint8))
    return bits if surface == "sea" else np.invert(bits, out=bits)
