"""Clearing what a root no longer needs. Observations and current products are never touched."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta

from spatial_core.location import PARTIAL, Location
from spatial_core.products.archive.root import (
    held_folder,
    products_folder,
    published_stores,
    revision_of,
    stac_folder,
    work_folder,
)

# Anything younger may belong to a run that is still going.
_MINIMUM_AGE = timedelta(hours=1)


def clear_old_files(root: Location, name: str, days: float) -> None:
    """Delete downloads, checkpoints, killed runs' leftovers and replaced revisions after `days`."""
    limit = datetime.now(UTC) - max(timedelta(days=days), _MINIMUM_AGE)
    for kind in ("downloads", "checkpoints", "panels", "started", "spin-up"):
        folder = work_folder(root, kind, name)
        for entry in folder.children():
            _remove_if_older(folder / entry, limit)
    products = products_folder(root) / name
    for folder in (products, stac_folder(root) / name, held_folder(root, name)):
        for entry in folder.children():
            if entry.startswith(PARTIAL):
                _remove_if_older(folder / entry, limit)

    current = published_stores(root, name)
    for entry in products.children():
        revision = revision_of(entry)
        store = current.get(revision[0]) if revision else None
        # Without a current store to replace it, a revision may be all that is left of its day.
        if revision and store and entry.rpartition(".")[0] != store.name.removesuffix(".zarr"):
            # Readers may hold the earlier revision open, so its age counts from its replacement.
            _, replaced = revision_of(store.name) or revision
            if max(revision[1], replaced) < limit:
                (products / entry).remove()


def is_abandoned(place: Location) -> bool:
    """Return whether a file or folder is too old for any run to be writing it still."""
    return _is_older(place, datetime.now(UTC) - _MINIMUM_AGE)


def _remove_if_older(place: Location, limit: datetime) -> None:
    if _is_older(place, limit):
        place.remove()


def _is_older(place: Location, limit: datetime) -> bool:
    with suppress(FileNotFoundError):
        files = [place / file for file in place.files()]
        if not files and (place.is_local or place.fs.isfile(place.path)):
            files = [place]
        return all(file.fs.modified(file.path).timestamp() < limit.timestamp() for file in files)
    return False
