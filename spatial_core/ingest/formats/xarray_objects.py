"""Opening xarray objects, decoded or not, and Zarr stores through xarray."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from zarr.abc.store import Store

from spatial_core.errors import InputError
from spatial_core.ingest.formats.band_labels import band_labels
from spatial_core.ingest.formats.containers import is_zarr
from spatial_core.ingest.formats.stac_cubes import is_from_stackstac, unstacked, with_fill_value
from spatial_core.ingest.granule.contents import Array, Contents, InputKind
from spatial_core.ingest.granule.packing import PACKING_KEYS, RANGE_KEYS, unpacked_values, without
from spatial_core.ingest.granule.quantities import is_quality_layer
from spatial_core.redaction import redact


def open_zarr(store: Path | Store, shown: str) -> Contents:
    """Open a local folder, or a remote store, which a web server can list only if consolidated."""
    is_local = isinstance(store, Path)
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            dataset = xr.open_zarr(
                store,
                decode_cf=False,
                chunks=None,
                consolidated=False if is_local else None,
                # An index would load a whole axis, whatever length it declares.
                create_default_indexes=False,
            )
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{shown} is not a Zarr group whose arrays name their dimensions "
            f"({redact(str(error))}). Write it with xarray's to_zarr."
        ) from None
    if not dataset.variables:
        if not isinstance(store, Path):
            raise InputError(
                f"{shown} shows no array. Give the address of a group that has some; on a web "
                "server it needs consolidated metadata."
            )
        if groups := sorted(filter(is_zarr, store.iterdir())):
            raise InputError(f"{shown} holds only groups. Give one's path, such as {groups[0]}.")
    return _contents(dataset, Path(shown).name, "zarr")


def from_xarray(given: xr.DataArray | xr.Dataset | xr.DataTree, variable: str | None) -> Contents:
    if isinstance(given, xr.DataTree):
        groups = [node.to_dataset() for node in given.subtree]
        try:
            given = xr.merge(groups, compat="no_conflicts", join="exact").assign_attrs(given.attrs)
        except ValueError as error:
            raise InputError(f"The DataTree's groups clash ({error}). Give one group.") from error
    if is_from_stackstac(given):
        return _contents(unstacked(given, variable), f"The {type(given).__name__}", "xarray")
    if isinstance(given, xr.Dataset):
        return _contents(given, "The Dataset", "xarray")
    if (stack := _dated_bands(given)) is not None:
        return _contents(stack, "The DataArray", "xarray")
    name = str(given.name if given.name is not None else variable or "value")
    dataset = given.drop_vars(name, errors="ignore").to_dataset(name=name)
    dataset.attrs = {"default_variable": name}
    return _contents(dataset, f"DataArray {name!r}", "xarray")


def _dated_bands(array: xr.DataArray) -> xr.Dataset | None:
    """Return the layers of a stack whose bands rioxarray has named by date in `long_name`."""
    names = array.attrs.get("long_name")
    if not isinstance(names, tuple | list) or len(names) != array.sizes.get("band"):
        return None
    labels = band_labels("The DataArray", list(map(str, names)), [{}] * len(names), {})
    dated = {(label.layer, label.time) for label in labels if label.time is not None}
    if len(dated) < len(labels) or "time" in array.coords:
        return None
    timed = array.assign_coords(band=np.array([label.time for label in labels], "M8[ns]"))
    timed.attrs = without(array.attrs, "long_name")
    layers = np.array([label.layer or "value" for label in labels])
    parts = [timed.isel(band=layers == name).rename(str(name)) for name in np.unique(layers)]
    return xr.merge(parts, join="outer", compat="override").rename(band="time")


def _contents(dataset: xr.Dataset, name: str, kind: InputKind) -> Contents:
    arrays = {str(key): _array(str(key), item) for key, item in dataset.variables.items()}
    is_lazy = not all(each.variable._in_memory for each in dataset.data_vars.values())
    return Contents(name, kind, arrays, dataset.attrs, is_lazy=is_lazy)


def _array(name: str, variable: xr.Variable) -> Array:
    encoding = variable.encoding
    attributes = {key: encoding[key] for key in ("grid_mapping", "bounds") if key in encoding}
    attributes |= with_fill_value(variable)
    was_unpacked = any(key in encoding for key in PACKING_KEYS)
    packed_attributes = dict(attributes)
    if was_unpacked:
        attributes = without(attributes, *RANGE_KEYS)

    def fetch(index: tuple[slice, ...]) -> Any:
        values = variable[index].to_numpy()
        if values.dtype.kind == "m":
            return values / np.timedelta64(1, "s")
        if values.dtype.kind != "f":
            return values
        if is_quality_layer(name) and encoding.get("_FillValue") is not None:
            return np.where(np.isnan(values), encoding["_FillValue"], values)  # It may be a level.
        return unpacked_values(values, packed_attributes, encoding) if was_unpacked else values

    chunks = encoding.get("chunks") or encoding.get("chunksizes")
    if variable.chunks is not None:
        chunks = [sizes[0] for sizes in variable.chunks]
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
    return Array(
        name,
        tuple(map(str, variable.dims)),
        variable.shape,
        dtype,
        attributes,
        fetch,
        tuple(chunks) if chunks is not None and len(chunks) == variable.ndim else None,
    )
