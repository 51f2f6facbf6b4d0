"""Opening netCDF files with nothing decoded, and decoding their times."""

import re
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from spatial_core.errors import InputError
from spatial_core.ingest.packing import Layer, text, unpacked_layer


def open_raw(path: Path) -> xr.Dataset:
    """xarray's own decoding ignores valid ranges and turns flags into floats."""
    dataset = xr.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False)
    try:
        _require_whole(path, dataset)
    except BaseException:
        dataset.close()
        raise
    # Some subsetting services prefix the global attributes.
    dataset.attrs = {key.removeprefix("NC_GLOBAL."): item for key, item in dataset.attrs.items()}
    return dataset


def _require_whole(path: Path, dataset: xr.Dataset) -> None:
    """The netCDF library reads the missing end of a netCDF-3 file as zeros."""
    with path.open("rb") as file:
        signature = file.read(4)
    if not signature.startswith(b"CDF"):
        return
    if dataset.nbytes > path.stat().st_size:
        raise OSError("it is shorter than its header declares")
    if signature != b"CDF\x05":
        from scipy.io import netcdf_file

        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            netcdf_file(file, mmap=True).close()  # Maps each variable, so misses no byte.


def layer_of(array: xr.DataArray) -> Layer:
    return unpacked_layer(np.atleast_1d(array.to_numpy()), array.attrs, array.encoding)


def decode_times(name: str, array: xr.DataArray) -> np.ndarray:
    """UTC times to the second. Dates of other calendars are taken as ordinary dates."""
    import cftime
    import pandas as pd

    values = np.atleast_1d(array.to_numpy())
    if values.dtype.kind == "M":
        return values.astype("datetime64[s]")
    units = text(array.attrs.get("units"))
    try:
        if values.dtype.kind in "iuf":
            if not re.search(r"\ssince\s", units):
                raise ValueError(f"units {units!r}")
            values = layer_of(array).decoded()
        codes, distinct = pd.factorize(values.ravel())
        if values.dtype.kind == "f":
            calendar = text(array.attrs.get("calendar")).lower() or "standard"
            distinct = cftime.num2date(distinct, units, calendar)
        labels = pd.to_datetime([text(label) for label in distinct], utc=True, format="ISO8601")
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{name}: {array.name} cannot be read as dates ({str(error).splitlines()[0]}). Give it "
            "real dates, or CF units such as 'days since 2020-01-01'."
        ) from error
    times = labels.round("s").tz_localize(None).to_numpy("datetime64[s]")
    return np.append(times, np.datetime64("NaT", "s"))[codes].reshape(values.shape)
