"""Saving the rasters that are given as xarray objects or URLs, as files that workers can read."""

import os
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from spatial_core.errors import InputError
from spatial_core.ingest.formats.remote import is_path, is_url, open_remote
from spatial_core.ingest.formats.xarray_objects import from_xarray
from spatial_core.ingest.granule.contents import Array, Contents
from spatial_core.ingest.granule.limits import MAX_KEPT_PIXELS
from spatial_core.ingest.granule.read_request import ReadRequest
from spatial_core.ingest.subsets import Subset, cut_down

RasterLike: TypeAlias = str | os.PathLike[str] | xr.DataArray | xr.Dataset

_CHUNK_SIDE = 512


def as_file(given: Any, label: str, subset: Subset, folder: Callable[[], Path]) -> str:
    """Return a raster's path. Of an object or a URL, the `subset` is saved in the `folder`."""
    if is_path(given):
        return os.fspath(given)
    if is_url(given) and (named := re.fullmatch(r"([\w .-]+)=(\w+://.*)", given)):
        return f"{named[1]}={as_file(named[2], named[1], subset, folder)}"
    if not (is_url(given) or isinstance(given, xr.DataArray | xr.Dataset)):
        raise InputError(
            f"{label} is a {type(given).__name__}. Give a path, a URL, or a DataArray with its "
            "coordinates."
        )
    opened = open_remote(given) if is_url(given) else nullcontext(from_xarray(given, label))
    with opened as whole:
        contents, _ = cut_down(whole, ReadRequest(raster=label), subset)
        if (largest := max(each.size for each in contents.arrays.values())) > MAX_KEPT_PIXELS:
            raise InputError(
                f"{label} has {largest:,} values near the map, and the limit is "
                f"{MAX_KEPT_PIXELS:,}. Coarsen it, or save it and give its path."
            )
        dataset = _as_dataset(contents)
    # A date in a URL's name dates the raster, as it would a file.
    stem = Path(contents.name).stem if is_url(given) else label
    name = re.sub(r"[^\w.-]+", "-", stem).strip(".") or "raster"
    path = folder() / str(len(list(folder().iterdir()))) / f"{name}.zarr"
    encoding = {key: _encoding(own) for key, own in dataset.variables.items()}
    with warnings.catch_warnings(action="ignore"):
        dataset.to_zarr(path, zarr_format=2, consolidated=False, encoding=encoding)
    return str(path)


def _as_dataset(contents: Contents) -> xr.Dataset:
    arrays = {name: own for name, own in contents.arrays.items() if own.dtype.kind in "biufMO"}
    variables = {name: _variable(own) for name, own in arrays.items()}
    kept = {name: own for name, own in variables.items() if own is not None}
    return xr.Dataset(kept, attrs=_storable(contents.attributes))


def _variable(array: Array) -> xr.Variable | None:
    values = array.read()
    # Of objects, only dates in a model's calendar say anything of a raster.
    if values.dtype.kind == "O" and not (values.size and hasattr(values.flat[0], "calendar")):
        return None
    values = values.astype(np.int8) if values.dtype.kind == "b" else values
    attributes = _storable(array.attributes)
    if values.dtype.kind in "MO":
        attributes = {k: v for k, v in attributes.items() if k not in ("units", "calendar")}
    return xr.Variable(array.dims, values, attributes)


def _storable(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Keep numbers and text. A CRS object becomes its text."""
    found = {}
    for key, item in attributes.items():
        if isinstance(item, str | int | float | np.number | np.ndarray | list | tuple):
            if np.asarray(item, object).size and all(
                map(np.isscalar, np.ravel(np.array(item, object)))
            ):
                found[str(key)] = item
        elif key == "crs" and item is not None:
            found[key] = str(item)
    return found


def _encoding(variable: xr.Variable) -> dict[str, Any]:
    sides = [min(size, _CHUNK_SIDE) for size in variable.shape]
    return {"chunks": (*[1] * (variable.ndim - 2), *sides[-2:])} if variable.ndim > 1 else {}
