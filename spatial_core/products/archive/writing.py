"""Write a product's Zarr store into a local folder, and check that it reads back."""

import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from spatial_core.products.archive.carried import PACKED, as_stored
from spatial_core.products.dataset.assembly import Product
from spatial_core.products.dataset.schema import DIAGNOSTICS, GROUPS, OFFSET_SOURCE

CHUNK_SIDE, DRAWS_IN_A_CHUNK = 1024, 8
_CHUNKS: dict[Hashable, int] = {
    "time": 1,
    "draw": DRAWS_IN_A_CHUNK,
    OFFSET_SOURCE: 1,
    "fine": CHUNK_SIDE**2,
    "coarse": 2**16,
}
_SPACE, _SMALL_TABLE = {"lat", "lon", "y", "x"}, 2**18
_PACKED_CHUNK_BYTES = 2**23


def write_store(product: Product, folder: Path) -> None:
    write_groups(_groups(product), folder)


def write_groups(groups: list[tuple[str | None, xr.Dataset]], folder: Path) -> None:
    for group, dataset in groups:
        encoding = {name: encoding_of(name, each) for name, each in dataset.variables.items()}
        for name, table in dataset.data_vars.items() if group == DIAGNOSTICS else ():
            # Else each day would have a file that holds a few numbers.
            if table.ndim and 0 < table.size <= _SMALL_TABLE and _SPACE.isdisjoint(table.dims):
                encoding[name]["chunks"] = table.shape
        dataset.drop_encoding().to_zarr(
            folder,
            group=group,
            mode="w-",
            zarr_format=3,
            consolidated=False,
            encoding=encoding,
            # With every chunk written, a missing one is known to be lost.
            write_empty_chunks=True,
        )
    with warnings.catch_warnings():
        # Zarr 3 has yet to specify consolidated metadata, but xarray warns every reader without it.
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        # Each group too: STAC assets point at them, and a plain web server lists no folders.
        for group, _ in groups:
            zarr.consolidate_metadata(folder / (group or ""), zarr_format=3)


def check_store(product: Product, folder: Path) -> None:
    for group, dataset in _groups(product):
        with xr.open_zarr(folder, group=group, chunks=None, decode_timedelta=False) as stored:
            for name, variable in dataset.variables.items():
                if name not in stored.variables or not variable.equals(stored.variables[name]):
                    raise OSError(f"{name} did not read back as it was written")


def _groups(product: Product) -> list[tuple[str | None, xr.Dataset]]:
    carried = None if product.carried is None else as_stored(product.carried)
    groups = zip(GROUPS, (product.diagnostics, product.draws, carried), strict=True)
    return [(None, product.dataset), *((name, data) for name, data in groups if data is not None)]


def encoding_of(name: Hashable, variable: xr.Variable) -> dict[str, Any]:
    if name == "time":
        return {"units": "days since 1970-01-01", "calendar": "standard", "dtype": "int32"}
    if variable.dims == (name,):
        return {"_FillValue": None} if variable.dtype.kind == "f" else {}
    if name == PACKED:  # Its blobs are compressed already.
        return {"chunks": (max(1, min(variable.size, _PACKED_CHUNK_BYTES)),), "compressors": None}
    encoding: dict[str, Any] = {}
    if variable.dims:
        encoding["chunks"] = tuple(
            max(1, min(size, _CHUNKS.get(dim, CHUNK_SIDE))) for dim, size in variable.sizes.items()
        )
    if variable.dtype.kind == "f":
        # Zarr's fill is what an unwritten chunk reads as; CF's is what a reader masks.
        encoding |= {"fill_value": np.nan, "_FillValue": np.nan}
    return encoding
