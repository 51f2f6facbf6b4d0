"""Open published products."""

import json
import os
import re
from typing import Any

import xarray as xr
from zarr.storage import FsspecStore

from spatial_core.errors import InputError
from spatial_core.products.assembly import time_coverage
from spatial_core.products.location import Location, products_folder
from spatial_core.products.schema import GRID_MAPPING, check_format

METADATA_FILE = "zarr.json"

_DAILY_STORE = re.compile(r"\d{4}-\d\d-\d\d\.zarr")


def open_product(root: str | os.PathLike[str], name: str) -> xr.Dataset:
    """Open every published day of a product as one lazy cube along time.

    `root` is the folder or URL given to `spatial-core run`, and `name` the recipe's name.
    Attributes that differ between days, such as `provenance`, stay in each day's own store.

        cube = spatial_core.open_product("archive", "viirs-lst-day")
        cube.posterior_mean.sel(time="2025-05-22").plot()
    """
    products = products_folder(Location.parse(root))
    folder = products / name
    stores = [folder / entry for entry in folder.children() if _DAILY_STORE.fullmatch(entry)]
    # A store gets its metadata last, so one without is still being uploaded.
    stores = [store for store in stores if (store / METADATA_FILE).exists()]
    if not stores:
        known = ", ".join(other for other in products.children() if other != name)
        remedy = f"This root has: {known}." if known else "Make one with `spatial-core run`."
        raise InputError(f"There is no product in {folder}. {remedy}")
    days = [open_store(store) for store in stores]
    for store, day in zip(stores[1:], days[1:], strict=True):
        if not _same_grid(days[0], day):
            raise InputError(
                f"{store} is on another grid than {stores[0]}, so they make no cube. Open each "
                "with xarray.open_zarr, or give the recipe a bbox and a resolution."
            )
    cube = xr.concat(
        days,
        "time",
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="override",
        combine_attrs="drop_conflicts",
    )
    dates = cube.indexes["time"].date
    return cube.assign_attrs(time_coverage(dates[0], dates[-1]))


def open_store(store: Location, group: str | None = None) -> xr.Dataset:
    """Open one product lazily, refusing a format newer than ours."""
    check_format(read_attributes(store), str(store))
    if store.is_local:
        return xr.open_zarr(store.path, group=group)
    remote = FsspecStore.from_mapper(store.fs.get_mapper(store.path), read_only=True)
    return xr.open_zarr(remote, group=group)


def read_attributes(store: Location) -> dict[str, Any]:
    """A store's global attributes; none if it is absent or is no Zarr 3 group."""
    try:
        return dict(json.loads(store.fs.cat_file((store / METADATA_FILE).path))["attributes"])
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return {}


def read_provenance(store: Location) -> dict[str, Any]:
    """A product's provenance; none if no product is there."""
    attributes = read_attributes(store)
    if not attributes:
        return {}
    check_format(attributes, str(store))
    return dict(json.loads(attributes["provenance"]))


def _same_grid(first: xr.Dataset, second: xr.Dataset) -> bool:
    def layout(day: xr.Dataset) -> tuple[Any, ...]:
        crs = day[GRID_MAPPING].attrs["crs_wkt"] if GRID_MAPPING in day.coords else None
        return crs, day.posterior_mean.dims, day.posterior_mean.shape[1:]

    if layout(first) != layout(second):
        return False
    # The same tile's edges differ by about a millimetre between products.
    axes = [(first[axis].to_numpy(), second[axis].to_numpy()) for axis in first.mask.dims[1:]]
    return all(abs(a - b).max() <= 1e-3 * abs(a[1] - a[0]) for a, b in axes)
