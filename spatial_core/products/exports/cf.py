"""A cube of days as CF netCDF or as one Zarr store, of version 3 or 2."""

from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import xarray as xr

from spatial_core.location import Location
from spatial_core.products.archive.opening import grid_of
from spatial_core.products.archive.reading import read_attributes
from spatial_core.products.archive.writing import (
    CHUNK_SIDE,
    DRAWS_IN_A_CHUNK,
    encoding_of,
    write_groups,
)
from spatial_core.products.dataset.georeference import coordinates
from spatial_core.products.dataset.schema import GDAL_CRS, GRID_MAPPING
from spatial_core.products.exports.ordering import sorted_along

EXPORTED = "exported by spatial-core"


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    dataset = dataset.copy()
    for array in dataset.data_vars.values():
        array.attrs.pop(GDAL_CRS, None)  # CF allows no colon in a name.
    flags = dataset["mask"].attrs
    flags["flag_values"] = np.array(flags["flag_values"], dataset["mask"].dtype)
    # ACDD wants a standard name on every variable, and CF has none closer.
    if standard_name := dataset.posterior_sd.attrs.get("standard_name"):
        dataset.noise_sd.attrs["standard_name"] = standard_name
    encoding = {name: _netcdf_encoding(name, v) for name, v in dataset.variables.items()}
    # CF does not count a grid mapping among a variable's coordinates.
    dataset.reset_coords().to_netcdf(path, engine="netcdf4", encoding=encoding)


def write_zarr(dataset: xr.Dataset, path: Path) -> None:
    write_groups([(None, _in_chunks(dataset))], path)


def write_zarr2(dataset: xr.Dataset, path: Path) -> None:
    """Write the older Zarr, north up and with the CRS where older GDALs look for it."""
    dataset = _in_chunks(sorted_along(dataset, dataset["mask"].dims[1], ascending=False)).copy()
    if GRID_MAPPING in dataset.coords:
        dataset.coords[GRID_MAPPING] = coordinates(grid_of(dataset))[GRID_MAPPING]
    encoding = {name: encoding_of(name, each) for name, each in dataset.variables.items()}
    for name, own in encoding.items():
        own.pop("fill_value", None)
        # Zlib is the one codec that every build of GDAL has.
        own["compressors"] = [numcodecs.Zlib(level=4)]
        if wkt := dataset[name].attrs.get(GDAL_CRS):
            dataset[name].attrs["_CRS"] = {"wkt": wkt}
    dataset.to_zarr(path, zarr_format=2, consolidated=True, encoding=encoding)


def _in_chunks(dataset: xr.Dataset) -> xr.Dataset:
    sides = dict.fromkeys(dataset["mask"].dims[1:], CHUNK_SIDE)
    draws = {"draw": DRAWS_IN_A_CHUNK} if "draw" in dataset.dims else {}
    return dataset.chunk({"time": 1, **draws, **sides})


def is_exported_zarr(path: Path) -> bool:
    store = Location.parse(path)
    older = (store / ".zattrs").read() or b""
    return EXPORTED in str(read_attributes(store).get("history")) or EXPORTED.encode() in older


def _netcdf_encoding(name: Any, variable: xr.Variable) -> dict[str, Any]:
    encoding = encoding_of(name, variable)
    encoding.pop("fill_value", None)
    if chunks := encoding.pop("chunks", None):
        encoding |= {"chunksizes": chunks, "zlib": True, "complevel": 4}
    return encoding
