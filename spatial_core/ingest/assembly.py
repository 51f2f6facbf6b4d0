"""The step that all readers share: valid pixels and reasons to reject them become a granule."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from spatial_core.errors import InputError
from spatial_core.ingest.places import LONLAT, convert, extent
from spatial_core.ingest.record import UNDATED, Description, Granule, Observations

MAX_INPUT_PIXELS = 300_000_000


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def content_sha256(label: str, *arrays: np.ndarray) -> str:
    digest = hashlib.sha256(label.encode())
    for array in arrays:
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def folder_name(label: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]+", "-", label)[:64].strip("-") or "unnamed"


def require_readable_size(name: str, pixels: int) -> None:
    if pixels > MAX_INPUT_PIXELS:
        raise InputError(
            f"{name} declares {pixels:,} pixels, and the limit is {MAX_INPUT_PIXELS:,} for one "
            "input. Split it by day or region."
        )


def assemble(
    description: Description,
    valid: Observations,
    rejected: Mapping[str, np.ndarray],
    *,
    stated_times: np.ndarray,
    bias: np.ndarray | None = None,
    domain: np.ndarray | None = None,
) -> Granule:
    """Screen and count the `valid` pixels.

    `stated_times` are the input's time steps or reference time. They give its days even where
    no pixel is valid, and are empty if it has no date.
    """
    crs = description.crs
    lon, lat = convert(valid.x, valid.y, crs, LONLAT)
    located = np.isfinite(lon) & np.isfinite(lat)
    if crs is not None:
        located &= (np.abs(lat) <= 90) & (np.abs(lon) <= 720)
    timed = ~np.isnat(valid.time)

    keep = np.ones(valid.value.size, bool)
    dropped = {}
    for reason, failed in {"no_position": ~located, "no_time": ~timed, **rejected}.items():
        if count := int(np.count_nonzero(keep & failed)):
            dropped[reason] = count
            keep &= ~failed

    bounds = extent(lon[located], lat[located], geographic=crs is not None)
    if bounds is not None and crs is not None and bounds[2] > 180:
        bounds = (bounds[0], bounds[1], bounds[2] - 360, bounds[3])

    stated_times = stated_times[~np.isnat(stated_times)].astype("datetime64[s]")
    times = valid.time[timed] if timed.any() else stated_times
    dated = stated_times.size > 0
    days = np.union1d(times.astype("datetime64[D]"), stated_times.astype("datetime64[D]"))

    value = valid.value[keep] if bias is None else valid.value[keep] - np.nan_to_num(bias[keep])
    error = valid.error[keep].astype(np.float32)
    error[~(np.isfinite(error) & (error > 0))] = np.nan  # No measurement is exact.
    return Granule(
        **vars(description),
        observations=Observations(
            valid.x[keep], valid.y[keep], valid.time[keep], value.astype(np.float32), error
        ),
        n_valid=valid.value.size,
        mean_valid=float(valid.value.mean(dtype=float)) if valid.value.size else None,
        dropped=dropped,
        bounds=bounds,
        time_start=f"{times.min()}Z" if dated else None,
        time_end=f"{times.max()}Z" if dated else None,
        days=tuple(days.tolist()) or (UNDATED.item().date(),),
        domain=domain,
    )
