"""Coordinates, grid mapping and geographic extent of a product."""

from typing import Any

import numpy as np
import xarray as xr

from spatial_core.geometry.grid import Grid
from spatial_core.products.dataset.schema import GDAL_CRS, GRID_MAPPING

_EXTENT_SAMPLES = 400


def dimensions(grid: Grid) -> tuple[str, str]:
    return ("lat", "lon") if grid.is_geographic else ("y", "x")


def coordinates(grid: Grid) -> dict[str, xr.Variable]:
    """Build the two axes and, if the grid has a CRS, the scalar coordinate that holds it."""
    described = {axis["axis"]: axis for axis in grid.crs.cs_to_cf()} if grid.crs else {}
    variables = {}
    for name, axis, values in zip(dimensions(grid), "YX", (grid.y, grid.x), strict=True):
        attributes = described.get(axis, {"axis": axis, "long_name": f"{name} coordinate"})
        attributes["coverage_content_type"] = "coordinate"
        variables[name] = xr.Variable(name, np.asarray(values, float), attributes)
    if grid.crs is not None:
        mapping = grid.crs.to_cf()
        west, top = grid.x[0] - grid.dx / 2, grid.y[0] - grid.dy / 2
        transform = (west, grid.dx, 0, top, 0, grid.dy)
        mapping["spatial_ref"] = mapping["crs_wkt"]
        mapping["GeoTransform"] = " ".join(repr(float(term)) for term in transform)
        variables[GRID_MAPPING] = xr.Variable((), np.int32(0), mapping)
    return variables


def crs_attributes(grid: Grid) -> dict[str, str]:
    """Return what tells readers of a map its CRS: CF's attribute, and the one that GDAL reads.

    Both are text, as they must be for xarray to save the map as netCDF.
    """
    return {} if grid.crs is None else {"grid_mapping": GRID_MAPPING, GDAL_CRS: grid.crs.to_wkt()}


def extent_attributes(grid: Grid) -> dict[str, Any]:
    """Return ACDD's bounds of the cell centres. Across the antimeridian `lon_min` > `lon_max`."""
    if grid.crs is None:
        return {}
    x, y = (np.linspace(axis[0], axis[-1], _EXTENT_SAMPLES) for axis in (grid.x, grid.y))
    lon, lat = grid.to_lonlat(*np.meshgrid(x, y))
    on_globe = np.isfinite(lon)
    west, east = _covering_arc(lon[on_globe])
    south, north = (round(float(edge(lat[on_globe])), 5) for edge in (np.min, np.max))
    spans = [(west, east)] if west <= east else [(west, 180.0), (-180.0, east)]
    rings = [
        f"(({south} {w}, {north} {w}, {north} {e}, {south} {e}, {south} {w}))" for w, e in spans
    ]
    bounds = f"POLYGON {rings[0]}" if len(rings) == 1 else f"MULTIPOLYGON ({', '.join(rings)})"
    return {
        "geospatial_lat_min": south,
        "geospatial_lat_max": north,
        "geospatial_lat_units": "degrees_north",
        "geospatial_lon_min": west,
        "geospatial_lon_max": east,
        "geospatial_lon_units": "degrees_east",
        "geospatial_bounds": bounds,
        "geospatial_bounds_crs": "EPSG:4326",  # Its axis order is latitude, longitude.
    }


def _covering_arc(lon: np.ndarray) -> tuple[float, float]:
    """Return the west and east ends of the shortest arc that holds every longitude."""
    lon = np.unique((lon + 180) % 360 - 180)
    gaps = np.diff(lon, append=lon[0] + 360)
    widest = int(gaps.argmax())
    if gaps[widest] < 2:
        return -180.0, 180.0
    west, east = round(float(lon[(widest + 1) % lon.size]), 5), round(float(lon[widest]), 5)
    # An arc that only touches the antimeridian does not cross it.
    return -180.0 if west == 180 else west, 180.0 if east == -180 else east
