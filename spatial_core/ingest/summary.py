"""A granule in a few numbers."""

from typing import Any

from spatial_core.ingest.record import GranuleHeader


def summarise(granule: GranuleHeader) -> dict[str, Any]:
    """The object that `inspect --json` prints. Bounds are west, south, east, north."""
    return {
        "reader": granule.reader,
        "variable": granule.variable,
        "units": granule.units,
        "n_valid": granule.n_valid,
        "mean_valid": granule.mean_valid,
        "n_kept": granule.n_kept,
        "dropped": dict(granule.dropped),
        "bounds": None if granule.bounds is None else [round(edge, 6) for edge in granule.bounds],
        "time_start": granule.time_start,
        "time_end": granule.time_end,
    }
