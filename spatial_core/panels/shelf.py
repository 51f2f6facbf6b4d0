"""The folder in which a fit's finished tasks are kept, so that a killed run need not redo them."""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import xarray as xr

from spatial_core.location import Location
from spatial_core.products.archive.packing import pack, unpack


@dataclass(frozen=True)
class Shelf:
    """Datasets by name, in a folder whose own name must depend on all that decides the fit."""

    folder: Location

    def put(self, name: str, dataset: xr.Dataset) -> None:
        (self.folder / name).write(pack(dataset, compress=False))

    def get(self, name: str, wanted: Callable[[str], bool] = lambda name: True) -> xr.Dataset:
        file = self.folder / name
        try:
            with file.fs.open(file.path, "rb") as opened:
                return unpack(opened, wanted)
        except (FileNotFoundError, zipfile.BadZipFile) as error:
            file.remove()
            raise OSError(f"{file} was lost or damaged during the fit. Run again.") from error

    def finished(self, name: str) -> dict[str, Any] | None:
        """Return a dataset's attributes, or None unless it is there and whole."""
        file = self.folder / name
        file.fs.invalidate_cache()
        try:
            with file.fs.open(file.path, "rb") as opened:
                with zipfile.ZipFile(opened) as archive:
                    if archive.testzip():
                        return None
                return unpack(opened, lambda name: False).attrs
        except (FileNotFoundError, zipfile.BadZipFile, KeyError, ValueError):
            return None
