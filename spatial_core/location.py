"""A file or folder, local or at an fsspec URL."""

import os
import posixpath
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from spatial_core.disk_space import writing_to
from spatial_core.errors import InputError
from spatial_core.redaction import redact
from spatial_core.scratch import PARTIAL, scratch_file

__all__ = ["PARTIAL", "Location"]

_OBJECT_STORES = {"s3", "gs", "abfs"}


@dataclass(frozen=True, repr=False)
class Location:
    """A path on a file system. Printing it leaves out any credentials."""

    fs: AbstractFileSystem
    path: str
    url: str

    @classmethod
    def parse(cls, text: str | os.PathLike[str]) -> "Location":
        """Interpret a local path, which is made absolute, or a URL."""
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
    def is_object_store(self) -> bool:
        return bool(self._protocols & _OBJECT_STORES)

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
        """List the names in this folder, sorted. An absent folder, or a file, has none."""
        self.fs.invalidate_cache()
        if not self.fs.isdir(self.path):
            return []
        paths = self._without_marker(self.fs.ls(self.path, detail=False))
        return sorted(map(posixpath.basename, paths))

    def read(self) -> bytes | None:
        """Return this file's content, or None if there is no such file."""
        return self.parent.read_all([self.name]).get(self.name)

    def read_all(self, names: Iterable[str]) -> dict[str, bytes]:
        """Read those of the named files in this folder that exist, concurrently if possible."""
        names = list(names)
        # `cat` would read brackets in a path as a glob pattern; `cat_ranges` does not.
        paths, whole = [(self / name).path for name in names], [None] * len(names)
        found = self.fs.cat_ranges(paths, whole, whole, on_error="return") if names else []
        contents = {}
        for name, content in zip(names, found, strict=True):
            if not isinstance(content, Exception):
                contents[name] = content
            elif not isinstance(content, FileNotFoundError | NotADirectoryError):
                raise content
        return contents

    def write(self, content: bytes) -> None:
        """Write this file atomically: a reader sees the earlier file or the whole new one."""
        if not self.is_local:
            with writing_to(self):
                self._upload(content)
            return
        target = Path(self.path)
        with scratch_file(target) as aside:
            with aside.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())  # Otherwise a power cut can leave an empty file.
            aside.replace(target)

    def require_bucket(self) -> None:
        """Refuse an S3 bucket that does not exist, with no need of rights beyond this prefix."""
        if "s3" not in self._protocols:
            return
        from botocore.exceptions import ParamValidationError

        bucket, _, key = self.path.strip("/").partition("/")
        try:
            self.fs.call_s3("list_objects_v2", Bucket=bucket, Prefix=key and f"{key}/", MaxKeys=1)
        except PermissionError:
            return  # It exists, and may yet be written.
        except (OSError, ParamValidationError) as error:
            causes = error, error.__cause__
            if any(isinstance(each, FileNotFoundError | ParamValidationError) for each in causes):
                raise InputError(self._no_bucket()) from None
            raise

    def files(self) -> list[str]:
        """List all the files below this folder, as sorted paths relative to it."""
        self.fs.invalidate_cache()
        paths = self._without_marker(self.fs.find(self.path))
        return sorted(posixpath.relpath(path, self.path) for path in paths)

    def file_sizes(self) -> dict[str, int]:
        """Return the bytes of each file below this folder, by its path relative to it."""
        self.fs.invalidate_cache()
        found = self.fs.find(self.path, detail=True)
        return {posixpath.relpath(path, self.path): each["size"] for path, each in found.items()}

    def remove(self) -> None:
        """Delete this file or folder, if it is there."""
        self.fs.invalidate_cache()
        with suppress(FileNotFoundError):
            if self.is_local:
                path = Path(self.path)
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            else:
                for key in self.fs.find(self.path):
                    self.fs.rm_file(key)

    @property
    def _protocols(self) -> set[str]:
        names = self.fs.protocol
        return {names} if isinstance(names, str) else set(names)

    def _upload(self, content: bytes) -> None:
        try:
            self.fs.pipe_file(self.path, content)
        except FileNotFoundError:
            if self.is_object_store:  # There, `makedirs` would create the bucket.
                raise FileNotFoundError(self._no_bucket()) from None
            self.fs.makedirs(self.parent.path, exist_ok=True)  # SFTP has real folders.
            self.fs.pipe_file(self.path, content)

    def _no_bucket(self) -> str:
        bucket = self.path.strip("/").partition("/")[0]
        return redact(
            f"Cannot use {self}: there is no bucket named '{bucket}'. Check its spelling and the "
            "endpoint, or create the bucket first."
        )

    def _without_marker(self, paths: Iterable[str]) -> set[str]:
        """Drop from a folder's listing the empty key with which the S3 console marks it."""
        return {path.rstrip("/") for path in paths} - {self.path.rstrip("/")}

    def _split_url(self) -> tuple[str, str, str]:
        address, mark, query = (self.url, "", "") if self.is_local else self.url.partition("?")
        return address.rstrip("/"), mark, query
