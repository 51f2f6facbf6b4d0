"""Opening a Zarr store or a GeoTIFF at a URL, of which only the parts that are read are fetched."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from glob import has_magic
from pathlib import Path
from typing import Any, TypeGuard
from urllib.parse import parse_qsl, unquote, urlsplit

from fsspec.core import url_to_fs

from spatial_core.disk_space import DiskFull
from spatial_core.errors import InputError, Unavailable, Unreadable
from spatial_core.ingest.formats.containers import TIFF_MARKS
from spatial_core.ingest.formats.gdal_rasters import contents_of_raster
from spatial_core.ingest.granule.contents import Contents
from spatial_core.location import Location
from spatial_core.redaction import redact

_ZARR_MARKS = ("zarr.json", ".zmetadata", ".zgroup")
_BLOCK_BYTES, _CACHED_BLOCKS = 1 << 16, 256


def is_url(given: object) -> bool:
    return isinstance(given, str) and "://" in given


def is_path(given: object) -> TypeGuard[str | Path]:
    return isinstance(given, str | os.PathLike) and not is_url(given)


def name_at(url: str) -> str:
    return unquote(urlsplit(url).path.rstrip("/").rpartition("/")[2])


def expand_url(url: str) -> list[str | Path]:
    """Return the URLs that a pattern matches in a bucket. A `file://` URL becomes a path."""
    location = Location.parse(url)
    if location.is_local:
        return [Path(location.path)]
    if url.startswith("http") or not has_magic(location.path):
        return [url]
    with _reading(url):
        found = sorted(location.fs.glob(location.path))
    if not found:
        raise InputError(f"{location} matches no file. Check the pattern.")
    return [location.fs.unstrip_protocol(path) for path in found]


@contextmanager
def open_remote(url: str) -> Iterator[Contents]:
    name = name_at(url)
    with _reading(url), ExitStack() as closing:
        is_tiff = name.lower().endswith((".tif", ".tiff"))
        contents = (None if is_tiff else _zarr_at(url)) or _tiff_at(url, closing)
        # The path is nowhere on this machine. Its names may date the file, as a local one's do.
        path = Path(redact(url)).with_name(name or "unnamed")
        yield replace(contents, name=name, path=path, is_lazy=True, closing=closing)


def _zarr_at(url: str) -> Contents | None:
    from zarr.storage import FsspecStore

    from spatial_core.ingest.formats.xarray_objects import open_zarr

    address, _, query = url.partition("?")
    # A signature in the query must go with the request for each chunk.
    options: dict[str, Any] = (
        {"params": parse_qsl(query)} if url.startswith("http") and query else {}
    )
    fs, path = url_to_fs((address if options else url).rstrip("/"), **options)
    if not any(fs.isfile(f"{path}/{mark}") for mark in _ZARR_MARKS):
        return None
    store = FsspecStore.from_mapper(fs.get_mapper(path), read_only=True)
    return open_zarr(store, redact(url))


def _tiff_at(url: str, closing: ExitStack) -> Contents:
    import rasterio

    location = Location.parse(url)
    if location.fs.cat_file(location.path, start=0, end=4)[:4] not in TIFF_MARKS:
        raise InputError(
            f"{location} is neither a Zarr store nor a GeoTIFF, which alone are read from a URL. "
            "Download the file and give its path."
        )

    def opener(name: str, mode: str = "rb") -> Any:
        if name != "remote.tif":  # GDAL looks for files beside it.
            raise FileNotFoundError(name)
        cached = {"cache_type": "blockcache", "cache_options": {"maxblocks": _CACHED_BLOCKS}}
        return location.fs.open(location.path, "rb", block_size=_BLOCK_BYTES, **cached)

    file = closing.enter_context(rasterio.open("remote.tif", driver="GTiff", opener=opener))
    return contents_of_raster(file, name_at(url))


@contextmanager
def _reading(url: str) -> Iterator[None]:
    """Say what went wrong at a URL, without its secrets. The cause would carry them along."""
    shown = redact(url)
    try:
        yield
    except (InputError, DiskFull, MemoryError):
        raise
    except Exception as error:
        status, cause = getattr(error, "status", 0), redact(str(error)) or type(error).__name__
        if isinstance(error, FileNotFoundError):
            raise InputError(f"{shown} is not there. Check the address.") from None
        if isinstance(error, PermissionError) or status in (401, 403):
            raise InputError(
                f"{shown} is refused by its server. Give a signed URL, or set the credentials "
                "that fsspec reads; for a public bucket, FSSPEC_S3_ANON=true."
            ) from None
        if status or type(error).__module__.startswith(("aiohttp", "botocore")):
            raise Unavailable(f"{shown} could not be fetched ({cause}). Try again.") from None
        raise Unreadable(f"{shown} could not be read ({cause}). Check it, or try again.") from None
