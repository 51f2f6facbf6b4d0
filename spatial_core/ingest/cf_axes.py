"""Finding where and when the values of a CF variable lie."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from pyproj import CRS
from pyproj.exceptions import CRSError

from spatial_core.errors import InputError, SpatialCoreWarning
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.netcdf import layer_of
from spatial_core.ingest.packing import text
from spatial_core.ingest.places import LONLAT, require_map_crs

# For each role, patterns that a variable's name or one of its attributes may match.
_ROLES = {
    "lon": {
        "standard_name": "longitude",
        "units": r"degrees?[ _]?e(ast)?",
        "name": "(nav_)?lon|long|longitude",
    },
    "lat": {
        "standard_name": "latitude",
        "units": r"degrees?[ _]?n(orth)?",
        "name": "(nav_)?lat|latitude",
    },
    "x": {"standard_name": "projection_x_coordinate", "axis": "x", "name": "x|xdim|xc|easting"},
    "y": {"standard_name": "projection_y_coordinate", "axis": "y", "name": "y|ydim|yc|northing"},
    "time": {"name": "time|date", "standard_name": "time", "axis": "t", "units": r"\w+ since .*"},
}
_METRES = {"m": 1.0, "km": 1000.0, "kilometer": 1000.0, "kilometre": 1000.0}


@dataclass(frozen=True, eq=False)
class Placement:
    x: xr.DataArray  # Decoded, on some of the variable's dimensions.
    y: xr.DataArray
    crs: CRS | None
    grid: Grid | None  # None unless x and y are evenly spaced axes.


def find_coordinate(dataset: xr.Dataset, variable: str, role: str) -> xr.DataArray | None:
    dimensions = dataset[variable].dims
    candidates = [
        dataset[key]
        for key, array in dataset.variables.items()
        if key != variable and set(array.dims) <= set(dimensions)
    ]
    candidates.sort(key=lambda array: array.name not in dimensions)
    for clue, pattern in _ROLES[role].items():
        for array in candidates:
            label = array.name if clue == "name" else array.attrs.get(clue)
            if re.fullmatch(pattern, text(label).lower()):
                return array
    if role == "time":
        return next((array for array in candidates if array.dtype.kind == "M"), None)
    return dataset[role] if role in dimensions and role in ("x", "y") else None


def mappable_variables(dataset: xr.Dataset) -> list[str]:
    """Numeric variables that vary in space and are not themselves coordinates."""
    found = []
    for key, array in dataset.data_vars.items():
        axes = {role: find_coordinate(dataset, str(key), role) for role in ("lon", "lat", "x", "y")}
        placed = any(
            axes[east] is not None and axes[north] is not None
            for east, north in (("lon", "lat"), ("x", "y"))
        )
        label = text(array.attrs.get("standard_name", key)).lower()
        is_coordinate = label in ("lon", "lat", "longitude", "latitude", "time")
        if array.dtype.kind in "iufb" and array.ndim and placed and not is_coordinate:
            found.append(str(key))
    return found


def place(dataset: xr.Dataset, variable: str, name: str) -> Placement:
    """Where one of the `mappable_variables` lies."""
    lon, lat, x, y = (find_coordinate(dataset, variable, key) for key in ("lon", "lat", "x", "y"))
    crs = _declared_crs(dataset, variable, name)
    projected = crs is not None and not (crs.is_geographic and not crs.is_derived)
    has_map_axes = x is not None and y is not None and crs is not None and crs.is_projected
    if lon is not None and lat is not None and not has_map_axes:
        if projected and lon.name in lon.dims:
            x, y = lon, lat  # Some converters call projected axes "lon" and "lat".
            if np.abs(lat).max() <= 90:
                crs = LONLAT
        else:
            x, y, crs = lon, lat, LONLAT if projected else crs or LONLAT
    assert x is not None and y is not None
    if crs is not None:
        require_map_crs(crs, name)
    if text(x.attrs.get("units")).startswith("rad"):
        raise InputError(f"{name}: {x.name} is in radians. Convert the axes to degrees or metres.")

    east, north = _decoded(x, crs), _decoded(y, crs)
    grid = None
    if east.ndim == north.ndim == 1 and east.dims != north.dims:
        geographic = crs is not None and crs.is_geographic
        columns = np.unwrap(east.to_numpy(), period=360) if geographic else east.to_numpy()
        if _is_even(columns, x.dtype) and _is_even(north.to_numpy(), y.dtype):
            if geographic and np.abs(north).max() > 90.001:
                raise InputError(
                    f"{name}: {y.name} runs beyond 90°, so it is not latitude. Attach the true "
                    "CRS as a grid mapping, or name the axes x and y."
                )
            east, grid = east.copy(data=columns), Grid(columns, north.to_numpy(), crs)
    return Placement(east, north, crs, grid)


def _decoded(axis: xr.DataArray, crs: CRS | None) -> xr.DataArray:
    layer = layer_of(axis)
    if axis.name in axis.dims:  # An axis has no gaps, whatever range it claims.
        values = layer.raw.astype(float) * layer.scale + layer.offset
    else:
        values = layer.decoded()
    metres = _METRES.get(text(axis.attrs.get("units")).lower().removesuffix("s"))
    if crs is not None and crs.is_projected and metres is not None:
        values = values * (metres / crs.axis_info[0].unit_conversion_factor)
    return xr.DataArray(values.reshape(axis.shape), dims=axis.dims)


def _is_even(axis: np.ndarray, stored: np.dtype) -> bool:
    if axis.size < 2 or not np.isfinite(axis).all() or axis[0] == axis[-1]:
        return False
    even, step = np.linspace(axis[0], axis[-1], axis.size, retstep=True)
    rounding = float(np.finfo(stored).eps) * np.abs(axis).max() if stored.kind == "f" else 0.0
    return bool(np.abs(axis - even).max() <= min(0.02 * abs(step) + rounding, 0.25 * abs(step)))


def _declared_crs(dataset: xr.Dataset, variable: str, name: str) -> CRS | None:
    array = dataset[variable]
    mapping = text(array.attrs.get("grid_mapping", array.encoding.get("grid_mapping")))
    mapping = mapping.partition(":")[0]
    try:
        for key in (mapping, "spatial_ref", "crs"):
            attributes = dataset[key].attrs if key in dataset.variables else {}
            if {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(attributes):
                return CRS.from_cf(attributes)
        if stated := array.attrs.get("crs", dataset.attrs.get("crs")):
            return CRS.from_user_input(stated)
    except (CRSError, KeyError) as error:
        raise InputError(
            f"{name}: the CRS of {variable} cannot be understood ({error}). Give its grid mapping "
            "a crs_wkt attribute."
        ) from error
    if mapping and find_coordinate(dataset, variable, "lon") is None:
        warnings.warn(
            f"{name} lacks the grid mapping {mapping!r} that it names, so it has no CRS. Declare "
            "one with --crs, or open the dataset with decode_coords='all'.",
            SpatialCoreWarning,
            stacklevel=2,
        )
    return None
