"""What a night says and does about a published product that is damaged."""

from spatial_core.errors import warn
from spatial_core.location import Location
from spatial_core.products.archive import checksums
from spatial_core.products.archive.reading import METADATA_FAULT, first_fault, read_provenance

_MOST_BYTES_DOWNLOADED = 8_000_000


def is_whole(store: Location, in_long_run: bool = False) -> bool:
    """Check a day's own product against its checksums, and warn if it must be made again.

    A long run only lists the files of a large remote product, which was read back on upload.
    """
    describes_its_day = store.name[:10] in read_provenance(store).get("days", {})
    check = _cursory_fault if in_long_run and not store.is_local else first_fault
    if fault := check(store) if describes_its_day else METADATA_FAULT:
        warn(f"{store} is damaged ({fault}), so its day is made again if it can be.")
    return fault is None


def _cursory_fault(store: Location) -> str | None:
    sizes = store.file_sizes()
    listed = checksums.parse((store / checksums.FILE).read())
    if listed is None or sum(sizes.values()) <= _MOST_BYTES_DOWNLOADED:
        return first_fault(store)
    return next((f"{key} is missing" for key in listed if not sizes.get(key)), None)


def warn_of_passing_over(store: Location, fault: str) -> None:
    """Say that another day's product cannot be used, and how to mend it."""
    warn(
        f"{store} is damaged ({fault}), so later days go on without it. To make it again, use "
        f"`spatial-core run` with this recipe and root, and --date {store.name[:10]}."
    )
