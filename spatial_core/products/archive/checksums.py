"""The SHA-256 of every file of a product, kept inside it so that the two are replaced as one."""

import hashlib
import json
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from spatial_core.location import Location

# A Zarr group that holds nothing but attributes, which readers ignore.
GROUP = "checksums"
FILE = f"{GROUP}/zarr.json"
_FILES_AT_ONCE, _BYTES_AT_ONCE = 16, 2**26


def write_checksums(folder: Path) -> None:
    """Record each file's SHA-256, and sync all to disk so that a power cut leaves none empty."""
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    # A sync waits milliseconds for the disk, and those that wait together share one commit.
    with ThreadPoolExecutor(_FILES_AT_ONCE) as pool:
        keys = (path.relative_to(folder).as_posix() for path in paths)
        attributes = {"sha256": dict(zip(keys, pool.map(_hash_and_sync, paths), strict=True))}
    (folder / GROUP).mkdir()
    with (folder / FILE).open("w") as listing:
        json.dump({"zarr_format": 3, "node_type": "group", "attributes": attributes}, listing)
        listing.flush()
        os.fsync(listing.fileno())


def _hash_and_sync(path: Path) -> str:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
        os.fsync(file.fileno())
    return digest.hexdigest()


def content_id(store: Location) -> str | None:
    """Return one hash that identifies the store's content, or None if it has no checksums."""
    return id_of((store / FILE).read())


def id_of(listing: bytes | None) -> str | None:
    return None if listing is None else hashlib.sha256(listing).hexdigest()


def parse(listing: bytes | None) -> dict[str, str] | None:
    """Return each file's SHA-256, or None if the listing is missing or damaged."""
    try:
        return dict(json.loads(listing or b"")["attributes"]["sha256"])
    except (ValueError, KeyError, TypeError):
        return None


def faults(
    store: Location,
    group: str | None = None,
    excused: Callable[[str, bytes], bool] = lambda key, content: False,
) -> list[str]:
    """Describe each file of a store, or of one group, that is missing or fails its checksum."""
    if (sums := parse((store / FILE).read())) is None:
        return [f"{FILE} is missing or damaged"]
    found, keys = [], [key for key in sums if group is None or key.startswith(f"{group}/")]
    for batch in _batches(store, keys):
        contents = store.read_all(batch)
        for key in batch:
            if (content := contents.pop(key, None)) is None:
                found.append(f"{key} is missing")
            elif hashlib.sha256(content).hexdigest() != sums[key] and not excused(key, content):
                found.append(f"{key} is altered")
    return found


def _batches(store: Location, keys: list[str]) -> Iterator[list[str]]:
    """Group files so that few bytes are in memory at once. A larger file is read alone."""
    sizes = store.file_sizes() if keys else {}
    batch: list[str] = []
    held = 0
    for key in keys:
        size = sizes.get(key) or 0  # A web server may list no sizes.
        if batch and (len(batch) == _FILES_AT_ONCE or held + size > _BYTES_AT_ONCE):
            yield batch
            batch, held = [], 0
        batch.append(key)
        held += size
    yield batch
