"""Make a product visible in one last step, replacing nothing but an earlier product."""

import ctypes
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from spatial_core.cluster.stopwatch import stage
from spatial_core.errors import InputError, warn
from spatial_core.location import Location
from spatial_core.products.archive import checksums
from spatial_core.products.archive.quicklook import draw_quicklook, is_quicklook
from spatial_core.products.archive.reading import read_attributes
from spatial_core.products.archive.root import METADATA_FILE
from spatial_core.products.archive.writing import check_store, write_store
from spatial_core.products.dataset import schema
from spatial_core.products.dataset.assembly import Product
from spatial_core.scratch import PARTIAL, empty_folder, scratch_folder

_OUR_ENTRIES = {
    *schema.VARIABLES,
    *schema.EXTRAS,
    *("time", "lat", "lon", "y", "x"),
    schema.GRID_MAPPING,
    *schema.GROUPS,
    checksums.GROUP,
    METADATA_FILE,
    ".DS_Store",  # Left by merely looking at the folder on a Mac.
}
_AT_FDCWD, _EXCHANGE = -100, 2  # Linux's RENAME_EXCHANGE and macOS's RENAME_SWAP are both 2.


def check_destination(store: Location) -> None:
    """Refuse a place that cannot be written or that holds anything but one of our products."""
    check_writable(store.parent if store.is_local else store)
    entries = set(store.children())
    if not entries and not store.fs.isfile(store.path):
        return
    attributes = read_attributes(store)
    if isinstance(attributes.get("format_version"), int) and "provenance" in attributes:
        schema.check_format(attributes, str(store))
    # A copy that a user saved from xarray has our attributes but no diagnostics.
    is_ours = "provenance" in attributes and schema.DIAGNOSTICS in entries
    # One whose metadata is damaged is known by its checksums.
    if not is_ours and not checksums.parse((store / checksums.FILE).read()):
        raise InputError(
            f"{store} exists and is not a spatial-core product, so it was left alone. "
            "Choose another output path, or move it."
        )
    if added := sorted(entries - _OUR_ENTRIES):
        raise InputError(
            f"{store} also holds {', '.join(added)}, which replacing it would delete. "
            "Choose another output path, or move what was added."
        )


def check_writable(folder: Location) -> None:
    """Refuse a local folder that could not be made or written, or a bucket that is not there."""
    if not folder.is_local:
        folder.require_bucket()
        return
    path = Path(folder.path)
    nearest = next(place for place in (path, *path.parents) if place.exists())
    if not nearest.is_dir():
        raise InputError(f"Cannot write to {folder}: {nearest} is a file. Choose another folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {folder}: permission denied. Choose another folder.")


def quicklook_beside(store: Location) -> Location:
    return store.parent / f"{store.name.removesuffix('.zarr')}.png"


def has_quicklook(store: Location) -> bool:
    path = quicklook_beside(store).path
    return store.fs.isfile(path) and is_quicklook(store.fs.cat_file(path))


@stage("writing")
def publish(product: Product, store: Location) -> None:
    """Write a product to a temporary folder, check it, then put it and its quick look in place.

    One that is `staged` is moved from there.
    """
    check_destination(store)
    picture = quicklook_beside(store)
    with scratch_folder(Path(store.path) if store.is_local else None) as scratch:
        staged, staged_picture = Path(scratch, "new"), Path(scratch, "quicklook.png")
        if product.staged is None:
            write_store(product, staged)
            check_store(product, staged)
            checksums.write_checksums(staged)
        draw_quicklook(product, staged_picture)
        if store.is_local:
            if product.staged is not None:
                shutil.move(product.staged.path, staged)
            swap_into_place(staged, Path(store.path), Path(scratch, "old"))
        else:  # Object stores cannot rename.
            _upload_into_place(product.staged or Location.parse(staged), store)
        if picture.exists() and not has_quicklook(store):
            warn(f"{picture} is not one of our quick looks, so it was kept and none written.")
        elif store.is_local:
            staged_picture.replace(picture.path)
        else:
            picture.write(staged_picture.read_bytes())
        empty_folder(scratch)  # It holds any earlier product.


def _upload_into_place(staged: Location, store: Location) -> None:
    """Upload a store, deleting an earlier one only once a whole copy of the new has arrived."""
    if not store.children():
        _upload(staged, store)
        return
    aside = store.parent / f"{PARTIAL}{uuid4().hex}"
    _upload(staged, aside)
    try:
        _remove(store)
        _upload(staged, store)
    except BaseException as error:
        error.add_note(f"The whole new product is at {aside}.")
        raise
    _remove(aside)


def _upload(staged: Location, store: Location) -> None:
    """Upload and verify a store.

    Its checksums go first, to mark as ours what a killed upload leaves. Its metadata goes last, so
    that no reader opens a part of it.
    """
    keys = sorted(staged.files(), key=lambda key: (key != checksums.FILE, key == METADATA_FILE))
    is_within = staged.fs == store.fs and store.is_object_store
    try:
        for key in keys:
            if is_within:  # The server copies it, and nothing passes through this process.
                store.fs.cp_file((staged / key).path, (store / key).path)
            else:
                (store / key).write(staged.fs.cat_file((staged / key).path))
        if is_within:
            faults = [] if store.file_sizes() == staged.file_sizes() else ["a file is incomplete"]
        else:
            faults = checksums.faults(store)
        if faults:
            raise OSError(f"{store} did not read back as it was written: {faults[0]}")
    except BaseException:
        with suppress(Exception):
            _remove(store)
        raise


def _remove(store: Location) -> None:
    """Delete a store in the reverse order of its upload."""
    (store / METADATA_FILE).remove()
    for entry in set(store.children()) - {checksums.GROUP}:
        (store / entry).remove()
    store.remove()


def swap_into_place(staged: Path, target: Path, retired: Path) -> None:
    """Move `staged` to `target`. Any earlier `target` ends up at `staged` or `retired`."""
    if target.exists() and _exchange(staged, target):
        return
    try:
        if target.exists():
            target.rename(retired)
        staged.rename(target)
    except BaseException:
        if retired.exists() and not target.exists():
            retired.rename(target)
        raise


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths atomically, or return False where that is not supported, as on NFS."""
    if sys.platform not in ("linux", "darwin"):
        return False
    library, paths = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second))
    if hasattr(library, "renameat2"):
        return library.renameat2(_AT_FDCWD, paths[0], _AT_FDCWD, paths[1], _EXCHANGE) == 0
    return hasattr(library, "renamex_np") and library.renamex_np(*paths, _EXCHANGE) == 0
