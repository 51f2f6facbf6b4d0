"""Reading a file, an xarray object or a DataFrame as a granule."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spatial_core.digests import file_sha256
from spatial_core.errors import InputError, concerning
from spatial_core.ingest.formats.archives import unpacked
from spatial_core.ingest.formats.containers import reading_file
from spatial_core.ingest.formats.isolation import isolated
from spatial_core.ingest.formats.opening import may_crash, open_contents
from spatial_core.ingest.formats.remote import is_url, name_at, open_remote
from spatial_core.ingest.granule.contents import Contents
from spatial_core.ingest.granule.positions import point_spacing
from spatial_core.ingest.granule.read_request import ReadRequest
from spatial_core.ingest.granule.record import Granule, GranuleHeader, Observations
from spatial_core.ingest.scanning import scan
from spatial_core.ingest.subsets import Subset, cut_down

_OF_PART = "part"  # Stands for the hash of a cube that was cut down, until its pixels give one.


def read_granule(
    source: Any, variable: str | None = None, subset: Subset | None = None, **options: Any
) -> Granule:
    """Read and screen a path, URL, xarray object or table. `options` are `ReadRequest` fields.

    Of a lazy or a large cube, only the `subset` is read.
    """
    request = ReadRequest(variable, **options)
    columns: list[np.ndarray] = []
    path = Path(source) if isinstance(source, str | Path) and not is_url(source) else None
    with concerning(path.name if path else name_at(source) if is_url(source) else ""):
        for part in _parts(source, request, with_pixels=True, subset=subset):
            if isinstance(part, Granule):
                granule = part
            else:
                with reading_file(path or Path("The input")):  # Memory may run out here.
                    columns = _extended(columns, part)
    pixels = Observations(*columns) if columns else granule.observations
    spacing = granule.spacing
    if granule.grid is None and spacing is None:
        spacing = _spacing_of(pixels, granule.crs is not None and granule.crs.is_geographic)
    # Hashing a store would read all of it.
    if path is not None and not (path.is_dir() and granule.sha256 == _OF_PART):
        sha256 = file_sha256(path)
    else:
        label = f"{granule.variable} {granule.units} {granule.crs} {granule.days}"
        label += granule.ice_sha256
        sha256 = hashlib.sha256(f"{label} {granule.pixels_sha256}".encode()).hexdigest()
    return replace(granule, observations=pixels, spacing=spacing, sha256=sha256)


def count_pixels(path: Path, request: ReadRequest) -> GranuleHeader:
    """Return a file's counts, bounds and times, in little memory whatever its size."""
    with concerning(path.name):
        (granule,) = _parts(path, request, with_pixels=False)
    assert isinstance(granule, Granule)
    return granule


def _spacing_of(pixels: Observations, geographic: bool) -> float | None:
    """Return the pixel spacing of the busiest day if it has one, as days may revisit a place."""
    days = pixels.time.astype("datetime64[D]").view(np.int64)
    days -= days.min(initial=np.iinfo(np.int64).max)
    busiest = days == np.bincount(days, minlength=1).argmax()
    spacing = point_spacing(pixels.x[busiest], pixels.y[busiest], geographic)
    return spacing or point_spacing(pixels.x, pixels.y, geographic)


def _extended(columns: list[np.ndarray], part: Observations) -> list[np.ndarray]:
    """Append a block to the columns in place, which keeps the peak at one copy of the pixels."""
    columns = columns or [np.empty(0, column.dtype) for column in part.columns.values()]
    for column, more in zip(columns, part.columns.values(), strict=True):
        start = column.size
        column.resize(start + more.size, refcheck=False)
        column[start:] = more
    return columns


def _parts(
    source: Any, request: ReadRequest, with_pixels: bool, subset: Subset | None = None
) -> Iterator[Observations | Granule]:
    if is_url(source):
        with open_remote(source) as contents:
            yield from _scan_part(contents, request, with_pixels, subset)
        return
    if not isinstance(source, str | Path):
        yield from _scan_part(_from_object(source, request), request, with_pixels, subset)
        return
    path = Path(source)
    with unpacked(path) as plain:
        arguments = path, plain, request, with_pixels, subset
        yield from (
            isolated(path, _scan_file, *arguments) if may_crash(plain) else _scan_file(*arguments)
        )


def _scan_file(
    path: Path, plain: Path, request: ReadRequest, with_pixels: bool, subset: Subset | None
) -> Iterator[Observations | Granule]:
    with open_contents(path, plain, request.hints) as contents:
        dated = replace(contents, folder_date=request.folder_date)
        yield from _scan_part(dated, request, with_pixels, subset)


def _scan_part(
    contents: Contents, request: ReadRequest, with_pixels: bool, subset: Subset | None
) -> Iterator[Observations | Granule]:
    if subset is not None:
        contents, request = cut_down(contents, request, subset)
    for part in scan(contents, request, with_pixels):
        if isinstance(part, Granule) and contents.is_part:
            part = replace(part, sha256=_OF_PART)
        yield part


def _from_object(source: Any, request: ReadRequest) -> Contents:
    import pandas as pd
    import xarray as xr

    from spatial_core.ingest.formats.xarray_objects import from_xarray
    from spatial_core.ingest.tables.columns import from_table
    from spatial_core.ingest.tables.table import Table

    if isinstance(source, xr.DataArray | xr.Dataset | xr.DataTree):
        return from_xarray(source, request.variable)
    if isinstance(source, Table):
        return from_table(source, request.hints)
    if isinstance(source, pd.Series | pd.DataFrame):
        return from_table(Table.of_frame(pd.DataFrame(source), source.attrs), request.hints)
    raise InputError(
        f"A {type(source).__name__} cannot be read. Give a path, an xarray object or a DataFrame."
    )


def summarise(granule: GranuleHeader) -> dict[str, Any]:
    """Return the object that `inspect --json` prints. Bounds are west, south, east, north."""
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
