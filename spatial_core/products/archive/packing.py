"""A dataset that only this package reads, as one file: a zip of NumPy arrays and a JSON header."""

import io
import json
import zipfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np
import xarray as xr

_HEADER = "header.json"


def pack(dataset: xr.Dataset, compress: bool = True) -> bytes:
    """Return the same bytes for the same dataset. Its attributes must be fit for JSON."""
    content, variables = io.BytesIO(), {}
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with zipfile.ZipFile(content, "w") as archive:

        def add(name: str, member: bytes) -> None:
            archive.writestr(zipfile.ZipInfo(name), member, method, compresslevel=1)

        for number, (name, variable) in enumerate(dataset.variables.items()):
            values, array = variable.to_numpy(), io.BytesIO()
            is_text = values.dtype.kind in "OT"
            np.save(array, np.array(values.tolist(), str) if is_text else values)
            add(f"{number}.npy", array.getvalue())
            variables[name] = variable.dims, variable.attrs, is_text
        header = {"variables": variables, "attributes": dataset.attrs}
        add(_HEADER, json.dumps(header, default=_plain).encode())
    return content.getvalue()


def unpack(file: IO[bytes], wanted: Callable[[str], bool] = lambda name: True) -> xr.Dataset:
    """Read the `wanted` variables, and no others. Damage raises `zipfile.BadZipFile`."""
    with zipfile.ZipFile(file) as archive:
        header, variables = json.loads(archive.read(_HEADER)), {}
        for number, (name, (dims, attributes, is_text)) in enumerate(header["variables"].items()):
            if wanted(name):
                values = np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)
                variables[name] = dims, values.astype(object) if is_text else values, attributes
    return xr.Dataset(variables, attrs=header["attributes"])


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        raise TypeError(f"{type(value).__name__} cannot be packed")
    return value.tolist()
