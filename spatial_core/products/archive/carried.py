"""The private group `carried` as it is stored: one packed array, and attributes beside it.

Version 1 has a Zarr array for each variable. Version 2 has the one array `packed`. With the
attribute `panels`, that holds a blob for each panel, and is written and read by their own code.
"""

import io
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spatial_core.errors import InputError
from spatial_core.location import Location
from spatial_core.products.archive.packing import pack, unpack
from spatial_core.products.archive.reading import open_store, read_attributes
from spatial_core.products.archive.revisions import DamagedProduct
from spatial_core.products.dataset.schema import CARRIED

# Of the stored group. The dataset inside a blob keeps the version that its engine gave it.
STORED_VERSION = 2
PACKED, PANELS = "packed", "panels"
_VERSION, _HAS_FIELDS = "carried_version", "has_fields"


def as_stored(carried: xr.Dataset) -> xr.Dataset:
    """Pack a carried dataset, unless it is of panels. Its attributes also stay in the open."""
    if PANELS in carried.attrs:
        return carried
    blob = np.frombuffer(pack(carried), np.uint8)
    return xr.Dataset({PACKED: ("byte", blob)}, attrs=carried.attrs | marks_of(carried.attrs))


def marks_of(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a stored group says of the dataset with these attributes that it holds."""
    # Even offsets alone get the version, by which the first release refuses them.
    return {_VERSION: STORED_VERSION, _HAS_FIELDS: _VERSION in attributes}


def read_carried(store: Location) -> xr.Dataset:
    """Return what a product hands on: in memory, or as the lazy group if it is of panels."""
    if is_later(read_attributes(store / CARRIED)):
        raise InputError(f"{store} was made by a later spatial-core. Upgrade spatial-core.")
    group = open_store(store, CARRIED)
    if PANELS in group.attrs:
        return group
    group = group.load(scheduler="synchronous")
    if PACKED not in group:
        return group
    try:
        return unpack(io.BytesIO(group[PACKED].to_numpy().data))
    except zipfile.BadZipFile as error:
        raise DamagedProduct.of(store, f"{CARRIED}/{PACKED} is unreadable ({error})") from error


def is_later(attributes: Mapping[str, Any]) -> bool:
    """Return whether a group with these attributes is of a version that we cannot read."""
    version = attributes.get(_VERSION)
    return isinstance(version, int) and version > STORED_VERSION


def has_fields(attributes: Mapping[str, Any]) -> bool:
    """Return whether a group with these attributes holds slow fields, and not offsets alone."""
    return bool(attributes.get(_HAS_FIELDS, _VERSION in attributes))
