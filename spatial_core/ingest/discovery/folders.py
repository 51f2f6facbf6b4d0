"""Listing granules in local folders and at fsspec URLs."""

import datetime
import glob
import posixpath
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from spatial_core.errors import InputError, Unavailable
from spatial_core.ingest.cf.layer_choice import SeveralLayers
from spatial_core.ingest.discovery.candidates import Candidate, GranuleName
from spatial_core.ingest.inputs import (
    expand_inputs,
    first_kind,
    kind_by_name,
    one_layer_by_name,
    quality_layers_beside,
)
from spatial_core.location import Location
from spatial_core.redaction import redact

_DATE = re.compile(r"\{date(?::([^{}]*))?\}")
_REVISION_KEYS = (
    "size",
    "ETag",
    "etag",
    "generation",
    "mtime",
    "LastModified",
    "Last-Modified",
    "created",
)


def is_dated(pattern: str) -> bool:
    """Return whether a pattern holds `{date}` or a form such as `{date:%Y/%j}`."""
    return _DATE.search(pattern) is not None


def on_day(pattern: str, day: datetime.date | None) -> str:
    """Put `day` in place of a pattern's `{date}`, or a wildcard if there is no day."""
    return _DATE.sub(lambda form: day.strftime(form[1] or "%Y-%m-%d") if day else "*", pattern)


def list_files(
    pattern: str, day: datetime.date | None = None, variable: str | None = None
) -> list[Candidate]:
    """List the granules in a file, folder or glob, local or remote, with `day` for `{date}`."""
    # An empty folder is a sensor's outage. A missing one is a mistake or a lost mount.
    undated = on_day(pattern, None)
    if day is not None:
        pattern = on_day(pattern, day)
    try:
        _require_fixed_part(undated)
        location = Location.parse(pattern) if "://" in pattern else None
        if location is None or location.is_local:
            return _local_files(pattern if location is None else location.path, day, variable)
        return _remote_files(location, day, variable)
    except InputError:
        raise
    except Exception as error:  # Each file system has its own errors.
        raise Unavailable(
            redact(f"{pattern} cannot be listed ({error}). Check the address and its credentials.")
        ) from None


def local_candidate(path: Path, day: datetime.date | None = None) -> Candidate:
    path = path.absolute()
    # A Zarr store changes with its chunks, and an AppEEARS layer with its QC.
    parts = [
        file.stat() for file in (path, *path.rglob("*"), *quality_layers_beside(path).values())
    ]
    size = sum(part.st_size for part in parts)
    revision, day = f"{size} {max(part.st_mtime_ns for part in parts)}", _day_of(path.name, day)
    return Candidate(path.name, str(path), str(path.parent), revision, day, size=size)


def _require_fixed_part(pattern: str) -> None:
    """Require the part before any wildcard to be reachable, since listings hide their errors."""
    place = Location.parse(pattern)
    if place.is_local:
        path = Path(place.path)
        while glob.has_magic(str(path)) and not path.exists():
            path = path.parent
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path, and that it is mounted.")
        if path.is_dir():
            next(path.iterdir(), None)
        return
    while glob.has_magic(place.path.partition("?")[0]):
        place = place.parent
    place.fs.invalidate_cache()
    try:
        place.fs.info(place.path)
    except FileNotFoundError as error:
        if error.__cause__ is not None and getattr(error.__cause__, "status", None) != 404:
            raise
        raise InputError(f"{place} does not exist. Check the address.") from None


def _local_files(pattern: str, day: datetime.date | None, variable: str | None) -> list[Candidate]:
    try:
        paths = expand_inputs([pattern], variable)
    except SeveralLayers:
        raise
    except InputError:
        return []
    return [local_candidate(path, day) for path in paths]


def _remote_files(
    location: Location, day: datetime.date | None, variable: str | None
) -> list[Candidate]:
    fs, path = location.fs, location.path
    fs.invalidate_cache()
    query = "".join(location.url.partition("?")[1:])
    found: dict[str, Any]
    try:
        if glob.has_magic(path.partition("?")[0]):
            found = fs.glob(path, detail=True)
        elif _kind(path.partition("?")[0]):
            return [_remote_candidate(location.url, fs.info(path), day)]
        else:
            found = fs.find(path, detail=True)
    except FileNotFoundError:
        return []
    # The pattern's own front part keeps the host and the user, which a bare path has lost.
    front = location.url.partition("?")[0].rstrip("/").removesuffix(path.lstrip("/").rstrip("/"))
    candidates, kind = [], first_kind(map(_kind, found))
    files = [key for key in sorted(found) if found[key]["type"] == "file"]
    for key in one_layer_by_name([key for key in files if kind and _kind(key) == kind], variable):
        details = found[key]
        if details.get("size") is None:  # A web page's links say nothing of their files.
            with suppress(FileNotFoundError):
                details = fs.info(key)
        url = key if "://" in key else front + key.lstrip("/") + query
        candidates.append(_remote_candidate(url, details, day))
    return candidates


def _remote_candidate(url: str, details: dict[str, Any], day: datetime.date | None) -> Candidate:
    shelf, name = posixpath.split(redact(url))
    revision = " ".join(str(details[key]) for key in _REVISION_KEYS if key in details)
    return Candidate(name, url, shelf, revision, _day_of(name, day), size=details.get("size"))


def _kind(path: str) -> str | None:
    """Return a remote file's kind. Zarr stores have none: their many objects are not fetched."""
    name = posixpath.basename(path)
    return None if name.startswith(".") or name.lower().endswith(".zarr") else kind_by_name(name)


def _day_of(name: str, listed_under: datetime.date | None) -> datetime.date | None:
    start = GranuleName.of(name).start
    return listed_under if start is None else start.date()
