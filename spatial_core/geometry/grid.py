"""A regular raster grid, and where its cells lie on the Earth."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from pyproj import CRS, Transformer

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True, eq=False)
class Grid:
    """Evenly spaced cell centres, each axis in its own direction and at least two cells long.

    With a geographic `crs`, `x` is longitude and may run past 180°. With no `crs` the grid is a
    plane in its own units.
    """

    x: np.ndarray
    y: np.ndarray
    crs: CRS | None

    @property
    def shape(self) -> tuple[int, int]:
        return self.y.size, self.x.size

    @property
    def dx(self) -> float:
        return (float(self.x[-1]) - float(self.x[0])) / (self.x.size - 1)

    @property
    def dy(self) -> float:
        return (float(self.y[-1]) - float(self.y[0])) / (self.y.size - 1)

    @property
    def is_geographic(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def wraps(self) -> bool:
        """Whether the first and last columns are neighbours across a meridian."""
        return self.is_geographic and abs(self.dx) * (self.x.size + 0.5) >= 360

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        """Move longitudes to within 180° of the grid's middle. Any other x is left as it is."""
        if not self.is_geographic:
            return x
        middle = (float(self.x[0]) + float(self.x[-1])) / 2
        return x - 360 * np.floor((x - middle + 180) / 360)

    def index(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert the grid's coordinates to a fractional (column, row), whole at cell centres."""
        x, y = self.wrapped(np.asarray(x, float)), np.asarray(y, float)
        return (x - float(self.x[0])) / self.dx, (y - float(self.y[0])) / self.dy

    def coordinates(self, column: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert (column, row) to the grid's coordinates, even beyond the grid's edges."""
        return float(self.x[0]) + column * self.dx, float(self.y[0]) + row * self.dy

    def cell(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the flat index of the cell that holds each point, or -1 outside the grid."""
        column, row = self.index(x, y)
        rows, columns = self.shape
        inside = (column >= -0.5) & (column <= columns - 0.5) & (row >= -0.5) & (row <= rows - 0.5)
        column = np.minimum(np.floor(column[inside] + 0.5), columns - 1)
        row = np.minimum(np.floor(row[inside] + 0.5), rows - 1)
        flat = np.full(inside.shape, -1, np.int64)
        flat[inside] = row * columns + column
        return flat

    def may_hold(self, bounds: Sequence[float]) -> bool:
        """Return False only if a box, from west and south to east and north, is off the grid."""
        west, south, east, north = bounds
        across = abs((west + east) - (self.x[0] + self.x[-1])) / 2
        along = abs((south + north) - (self.y[0] + self.y[-1])) / 2
        if self.is_geographic:
            across = abs((across + 180) % 360 - 180)
        return bool(
            across <= (east - west + abs(self.dx) * (self.x.size + 1)) / 2
            and along <= (north - south + abs(self.dy) * (self.y.size + 1)) / 2
        )

    def to_lonlat(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert the grid's coordinates to longitude and latitude, or NaN off the globe."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        if self.is_geographic:
            lon, lat, on_globe = x, y, np.abs(y) <= 90
        else:
            lon, lat = _transformer(self.crs, to_lonlat=True).transform(x, y)
            # Some inverse projections wrap a point beyond the map's edge onto the far side.
            back_x, back_y = self.from_lonlat(lon, lat)
            on_globe = np.hypot(back_x - x, back_y - y) < 0.1 * abs(self.dx)
        return np.where(on_globe, lon, np.nan), np.where(on_globe, lat, np.nan)

    def from_lonlat(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert longitude and latitude to the grid's coordinates."""
        if self.is_geographic:
            return np.asarray(lon, float), np.asarray(lat, float)
        return _transformer(self.crs, to_lonlat=False).transform(lon, lat)

    def positions(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return positions (..., 3) in km from the Earth's centre, or as (x, y, 0) on a plane."""
        if self.crs is None:
            return np.stack([x, y, np.zeros_like(x)], axis=-1).astype(float)
        return EARTH_RADIUS_KM * unit_vectors(*self.to_lonlat(x, y))

    def cell_sides(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the vectors, like `positions`, that one column and one row span at each place."""
        middle, step = self.positions(x, y), 1e-3
        inwards = np.where(y * self.dy < 0, step, -step)  # Not over a pole.
        across = (self.positions(x + step * self.dx, y) - middle) / step
        return across, (self.positions(x, y + inwards * self.dy) - middle) / inwards[..., None]

    def cell_areas(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.cross(*self.cell_sides(x, y)), axis=-1)

    def cell_size(self, x: np.ndarray, y: np.ndarray) -> float:
        """Return the side of a square with the median area of the cells at these places."""
        x, y = x[:: x.size // 100 + 1], y[:: x.size // 100 + 1]
        return float(np.sqrt(np.nanmedian(self.cell_areas(x, y))))


def on_grid(mask: np.ndarray, in_cells: np.ndarray) -> np.ndarray:
    """Spread values, whose last axis runs over the mask's cells, onto maps with NaN elsewhere."""
    values = np.full((*in_cells.shape[:-1], *mask.shape), np.nan, in_cells.dtype)
    values[..., mask] = in_cells
    return values


def unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def lonlat(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def counts_degrees_from_greenwich(crs: CRS) -> bool:
    """Tell an ordinary CRS from a national one that counts grads or starts at Paris or Ferro."""
    geodetic, meridian = crs.geodetic_crs, crs.prime_meridian
    radians = geodetic.axis_info[0].unit_conversion_factor if geodetic else 0
    return bool(np.isclose(radians, np.pi / 180)) and (meridian is None or meridian.longitude == 0)


@lru_cache(maxsize=16)
def _transformer(crs: CRS | None, to_lonlat: bool) -> Transformer:
    if crs is None or crs.geodetic_crs is None:
        raise ValueError("a grid with no CRS has no longitudes or latitudes")
    # The CRS's own datum: MODIS latitudes belong to its sphere and must not be shifted.
    lonlat = crs.geodetic_crs if counts_degrees_from_greenwich(crs) else CRS.from_epsg(4326)
    ends = (crs, lonlat) if to_lonlat else (lonlat, crs)
    return Transformer.from_crs(*ends, always_xy=True)
