"""Positions in different coordinate systems: conversion, extent and spacing."""

import threading
import warnings
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from spatial_core.errors import InputError
from spatial_core.geometry.grid import (
    EARTH_RADIUS_KM,
    Grid,
    counts_degrees_from_greenwich,
    unit_vectors,
)
from spatial_core.ingest.granule.record import Bounds

LONLAT = CRS.from_epsg(4326)
_FILTERING = threading.Lock()
_MAX_PLACES = 5_000_000
_METRES_PER_DEGREE = 1000 * EARTH_RADIUS_KM * np.pi / 180


def parse_crs(crs: str) -> CRS:
    try:
        parsed = CRS.from_user_input(crs)
    except CRSError as error:
        raise InputError(
            f"--crs {crs!r} is not a known CRS. Give a code like EPSG:4326, a PROJ string or WKT."
        ) from error
    require_map_crs(parsed, f"--crs {crs!r}")
    return parsed


def require_map_crs(crs: CRS, name: str) -> None:
    is_plain = crs.is_geographic and not crs.is_derived and counts_degrees_from_greenwich(crs)
    if not (crs.is_projected or is_plain):
        raise InputError(
            f"{name}: its CRS ({crs.type_name}) is neither a map projection nor plain longitude "
            "and latitude. Use one of those."
        )


def same_crs(first: CRS | None, second: CRS | None) -> bool:
    """Return whether coordinates mean the same in both. Datum shifts are far below a pixel."""
    if first is None or second is None:
        return first is second
    if first.is_geographic or second.is_geographic:
        return first.is_geographic and second.is_geographic
    if first.equals(second, ignore_axis_order=True):
        return True
    return _without_names(first) == _without_names(second)


@lru_cache(maxsize=64)
def _without_names(crs: CRS) -> str:
    # Batches are loaded on threads. Two inside at once could leave the filter in place for good.
    with _FILTERING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "You will likely lose")  # The loss is the aim.
        return crs.to_proj4()


def units_per_degree(crs: CRS) -> float:
    """Return the length of a degree of arc in the CRS's own units."""
    if crs.is_geographic:
        return 1.0
    return _METRES_PER_DEGREE / crs.axis_info[0].unit_conversion_factor


def convert(
    x: np.ndarray, y: np.ndarray, source: CRS | None, target: CRS | None
) -> tuple[np.ndarray, np.ndarray]:
    """Convert points to another CRS; not finite off the globe, unchanged if a CRS is None."""
    if source is None or target is None or same_crs(source, target):
        return x, y
    unit = np.array([0.0, 1.0])
    with np.errstate(invalid="ignore"):
        return Grid(unit, unit, target).from_lonlat(*Grid(unit, unit, source).to_lonlat(x, y))


def centre_blocks(
    grid: Grid, cells: int = 1 << 20
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield slices of a grid's rows with their cell centres' x and y, about `cells` at a time."""
    step = max(1, cells // grid.x.size)
    for start in range(0, grid.y.size, step):
        rows = slice(start, start + step)
        x, y = np.meshgrid(grid.x, grid.y[rows])
        yield rows, x, y


def extent(x: np.ndarray, y: np.ndarray, geographic: bool) -> Bounds | None:
    """Return the smallest box round the finite points. Across the antimeridian, east > 180."""
    finite = np.isfinite(x) & np.isfinite(y)
    if not finite.any():
        return None
    if not finite.all():
        x, y = x[finite], y[finite]
    west, east = _shortest_arc(x) if geographic else (float(x.min()), float(x.max()))
    return west, float(y.min()), east, float(y.max())


def joint_extent(boxes: list[Bounds], geographic: bool) -> Bounds | None:
    # Each box is traced, since its corners alone do not say which way round the globe it goes.
    x = np.array([np.linspace(west, east, 721) for west, _, east, _ in boxes])
    y = np.array([np.linspace(south, north, 721) for _, south, _, north in boxes])
    return extent(x, y, geographic)


def _shortest_arc(lon: np.ndarray) -> tuple[float, float]:
    west, east = float(lon.min()), float(lon.max())
    if east - west > 180:
        degrees = np.flatnonzero(np.bincount(np.floor(lon).astype(int).ravel() % 360))
        gaps = np.diff(degrees, append=degrees[0] + 360)
        # With no real gap the data circle the globe, and the usual seam is as good as any.
        start = degrees[(gaps.argmax() + 1) % degrees.size] if gaps.max() > 5 else 180
        unwrapped = (lon.astype(float) - start) % 360 + start
        west, east = float(unwrapped.min()), float(unwrapped.max())
    turns = 360 * float(np.floor((west + 180) / 360))
    return west - turns, east - turns


def swath_spacing(lon: np.ndarray, lat: np.ndarray) -> float | None:
    """Return the degrees of arc between neighbouring pixels, in a swath's coarser direction."""
    medians = []
    for lons, lats in ((lon, lat), (lon.T, lat.T)):
        lines = slice(None, None, max(1, len(lons) // 50))
        steps = np.linalg.norm(np.diff(unit_vectors(lons[lines], lats[lines]), axis=1), axis=-1)
        if (steps > 0).any():
            medians.append(float(np.degrees(np.median(steps[steps > 0]))))
    return max(medians, default=None)


def point_spacing(x: np.ndarray, y: np.ndarray, geographic: bool) -> float | None:
    """Return the median distance to the nearest other point, in degrees of arc or CRS units."""
    from scipy.spatial import KDTree

    first = slice(0, _MAX_PLACES)
    places = np.unique(x[first] + 1j * y[first].astype(float))
    places = places[np.isfinite(places)]
    if places.size < 2:
        return None
    if geographic:
        points = np.degrees(unit_vectors(places.real, places.imag))
    else:
        points = np.column_stack([places.real, places.imag])
    distances, _ = KDTree(points).query(points[:: max(1, len(points) // 10_000)], k=2)
    return float(np.median(distances[:, 1])) or None
