"""Chunks of observations as the engines take them: on the output grid, in one unit."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from pyproj import CRS

from spatial_core.geometry.grid import Grid
from spatial_core.geometry.patches import Patch
from spatial_core.geometry.sun import sun_at
from spatial_core.ingest.granule.positions import LONLAT, convert, same_crs
from spatial_core.ingest.granule.record import Observations
from spatial_core.ingest.store.chunks import Chunk
from spatial_core.problem import Pixels

Light = Literal["night", "day", "polar day", "unknown"]

_TILE_SIDE = 16


@dataclass(frozen=True, eq=False)
class ChunkBatch:
    """A chunk that a worker calls to load those of its pixels that lie on the grid."""

    chunk: Chunk
    crs: CRS | None  # That of the chunk's coordinates.
    grid: Grid
    offset: float  # Added to the values, between kelvin and Celsius.
    source: str
    overpass: str = ""
    error: float | None = None  # An SD that replaces the pixels' own.
    withheld: np.ndarray | None = None  # Packed bits: the cells whose pixels are left out.
    lights: tuple[Light, ...] | None = None  # Only the pixels seen under these are kept.
    tiles: np.ndarray | None = None  # Where its pixels inside the mask lie, as `tile_of` has it.
    part: Grid | None = None  # A panel's window, to which its pixels are cropped.

    def __call__(self) -> Pixels:
        pixels = self.on_grid()
        if self.lights is not None:
            lights, _ = lights_of(pixels, self.grid)
            pixels = pixels.select(np.logical_or.reduce([lights[each] for each in self.lights]))
        value = pixels.value.astype(float) + self.offset
        error = np.full(value.size, self.error) if self.error else pixels.error.astype(float)
        return Pixels(pixels.x, pixels.y, value, error, pixels.station)

    def on_grid(self) -> Observations:
        """Load the chunk's pixels that lie on the grid and are not withheld, in its coordinates."""
        pixels, grid = self.chunk.load(), self.grid
        x, y = convert(pixels.x.astype(float), pixels.y.astype(float), self.crs, grid.crs)
        cell = grid.cell(x, y)
        inside = cell >= 0
        if self.withheld is not None:
            inside &= np.unpackbits(self.withheld)[cell] == 0
        if self.part is not None:
            inside &= self.part.cell(x, y) >= 0
        pixels = replace(pixels, x=x, y=y).select(inside)
        return replace(pixels, x=(self.part or grid).wrapped(pixels.x))

    def may_touch_grid(self) -> bool:
        """Return False only if the chunk's bounds show that it lies off the grid."""
        return not same_crs(self.crs, self.grid.crs) or self.grid.may_hold(self.chunk.bounds)


def tile_of(cells: Any, grid: Grid) -> Any:
    """Return the number of the small square of the grid that holds each of these flat cells."""
    row, column = np.divmod(cells, grid.x.size)
    return row // _TILE_SIDE * -(-grid.x.size // _TILE_SIDE) + column // _TILE_SIDE


def tiles_over(patch: Patch, grid: Grid) -> np.ndarray:
    """Return the numbers of those squares that a patch touches."""
    rows = np.unique(np.array(patch.rows) // _TILE_SIDE)
    columns = np.unique(np.array(patch.columns) % grid.x.size // _TILE_SIDE)
    return (rows[:, None] * -(-grid.x.size // _TILE_SIDE) + columns).ravel()


def lights_of(pixels: Observations, grid: Grid) -> tuple[dict[Light, np.ndarray], np.ndarray]:
    """Flag pixels in the grid's coordinates under each light, and return the sun's elevation."""
    sun = sun_at(*convert(pixels.x, pixels.y, grid.crs, LONLAT), pixels.time)
    up = sun.elevation > 0
    lights: dict[Light, np.ndarray] = {
        "night": ~up,
        "day": up & ~sun.never_sets,
        "polar day": up & sun.never_sets,
    }
    return lights, sun.elevation
