"""A folder or fsspec URL, and the layout of a root."""

import os
import posixpath
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from spatial_core.errors import InputError
from spatial_core.redaction import redact


@dataclass(frozen=True, repr=False)
class Location:
    """A path on a file system. Printing it leaves out any credentials."""

    fs: AbstractFileSystem
    path: str
    url: str

    @classmethod
    def parse(cls, text: str | os.PathLike[str]) -> "Location":
        text = os.fspath(text)
        if not text.strip():
            raise InputError("The output path is empty. Give a folder or a URL.")
        if "://" not in text:
            path = Path(text).expanduser().resolve().as_posix()
            return cls(LocalFileSystem(), path, path)
        try:
            fs, path = url_to_fs(text)
        except (ImportError, ValueError) as error:
            raise InputError(redact(f"Cannot use {text}: {error}")) from None
        return cls.parse(path) if isinstance(fs, LocalFileSystem) else cls(fs, path, text)

    @property
    def name(self) -> str:
        return posixpath.basename(self.path.rstrip("/"))

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def parent(self) -> "Location":
        address, mark, query = self._split_url()
        return Location(
            self.fs,
            posixpath.dirname(self.path.rstrip("/")),
            address.rpartition("/")[0] + mark + query,
        )

    def __truediv__(self, name: str) -> "Location":
        address, mark, query = self._split_url()
        return Location(self.fs, posixpath.join(self.path, name), f"{address}/{name}{mark}{query}")

    def __repr__(self) -> str:
        return redact(self.url)

    def exists(self) -> bool:
        return bool(self.fs.exists(self.path))

    def children(self) -> list[str]:
        """Names in this folder, sorted; none if it is absent or a file."""
        self.fs.invalidate_cache()
        if not self.fs.isdir(self.path):
            return []
        paths = self.fs.ls(self.path, detail=False)
        return sorted(posixpath.basename(path.rstrip("/")) for path in paths)

    def _split_url(self) -> tuple[str, str, str]:
        address, mark, query = (self.url, "", "") if self.is_local else self.url.partition("?")
        return address.rstrip("/"), mark, query


def observations_folder(root: Location) -> Location:
    return root / "observations"


def products_folder(root: Location) -> Location:
    return root / "products"


def product_store(root: Location, name: str, day: date) -> Location:
    return products_folder(root) / name / f"{day}.zarr"
