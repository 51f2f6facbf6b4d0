"""An opened input of any format: named arrays that are read a window at a time."""

import datetime
import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from spatial_core.geometry.grid import Grid
from spatial_core.ingest.granule.packing import Attributes, PackedValues, text

ArrayWindow = Mapping[str, slice]  # By dimension; one that is left out is read whole.
InputKind = Literal["netcdf", "hdf_eos", "zarr", "raster", "table", "xarray"]


@dataclass(frozen=True, eq=False)
class Array:
    """A named array of an input, with its attributes. Its values are fetched on demand."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: Attributes
    fetch: Callable[[tuple[slice, ...]], Any]  # Returns the stored values at an index.
    chunks: tuple[int, ...] | None = None

    @classmethod
    def of(cls, name: str, dims: tuple[str, ...], values: np.ndarray, **attributes: Any) -> "Array":
        return cls(name, dims, values.shape, values.dtype, attributes, values.__getitem__)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    def label(self, key: str) -> str:
        return text(self.attributes.get(key))

    def read(self, window: ArrayWindow | None = None) -> np.ndarray:
        index = tuple(
            (window or {}).get(dim, slice(0, size))
            for dim, size in zip(self.dims, self.shape, strict=True)
        )
        values = np.asarray(self.fetch(index))
        if not values.dtype.isnative:
            return values.astype(values.dtype.newbyteorder("="))
        return values

    def packed(self, window: ArrayWindow | None = None) -> PackedValues:
        return PackedValues(np.atleast_1d(self.read(window)), self.attributes)

    def with_attributes(self, **attributes: Any) -> "Array":
        return replace(self, attributes={**self.attributes, **attributes})


@dataclass(frozen=True, eq=False)
class Contents:
    """The arrays and global attributes of an opened input."""

    name: str
    kind: InputKind
    arrays: Mapping[str, Array]
    attributes: Attributes
    path: Path | None = None
    file_bytes: int | None = None
    lattice: Grid | None = None  # The grid that a table's rows lie on, if they do.
    stations: Array | None = None  # For a table, each row's number from `station_numbers`.
    folder_date: datetime.date | None = None
    is_lazy: bool = False  # Whether its values are fetched or computed chunk by chunk.
    is_part: bool = False  # Whether it has been cut down to a region or to some days.
    all_times: np.ndarray | None = None  # Those of its steps before it was cut down.
    closing: ExitStack = field(default_factory=ExitStack)  # Closed with the input.

    def label(self, *keys: str) -> str:
        """Return the first of these global attributes that is present, as text."""
        return next((found for key in keys if (found := text(self.attributes.get(key)))), "")

    @property
    def product(self) -> str:
        """The short name of a NASA land product, such as MOD11A1."""
        return self.label("ShortName")

    def with_arrays(self, *arrays: Array, **attributes: Any) -> "Contents":
        return replace(
            self,
            arrays={**self.arrays, **{array.name: array for array in arrays}},
            attributes={**self.attributes, **attributes},
        )
