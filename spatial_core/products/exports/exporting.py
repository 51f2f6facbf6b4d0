"""Choosing the days, the format and the files of an export."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import dask
import xarray as xr

from spatial_core.errors import InputError
from spatial_core.location import Location
from spatial_core.products.archive.opening import ProductLike, WithDerived, grid_of, open_any
from spatial_core.products.archive.publishing import check_writable, swap_into_place
from spatial_core.products.dataset.assembly import time_coverage, timestamp
from spatial_core.products.dataset.georeference import (
    coordinates,
    crs_attributes,
    extent_attributes,
)
from spatial_core.products.dataset.schema import GRID_MAPPING, POSTERIOR_DRAWS
from spatial_core.products.exports import cf, geotiff, ghrsst
from spatial_core.scratch import scratch_folder
from spatial_core.version import __version__


@dataclass(frozen=True)
class _Format:
    write: Callable[[xr.Dataset, Path], None]
    suffixes: tuple[str, ...]
    one_day: bool = False  # Whether a file holds only one day.


_FORMATS = {
    "netcdf": _Format(cf.write_netcdf, (".nc", ".nc4")),
    "ghrsst": _Format(ghrsst.write, (".nc", ".nc4"), one_day=True),
    "cog": _Format(geotiff.write, (".tif", ".tiff"), one_day=True),
    "zarr": _Format(cf.write_zarr, (".zarr",)),
    "zarr2": _Format(cf.write_zarr2, (".zarr",)),
}


def export(
    source: ProductLike | Location,
    out: Path,
    *,
    name: str | None = None,
    kind: str | None = None,
    first: date | None = None,
    last: date | None = None,
    overwrite: bool = False,
    draws: bool = False,
    derived: WithDerived | None = None,
) -> list[Path]:
    """Export days of a product, and return the files written."""
    file_format = _format(kind, out)
    if draws and file_format.one_day:
        raise InputError(f"A {kind or 'cog'} file cannot hold draws. Export netcdf or zarr.")
    if derived and kind == "ghrsst":
        raise InputError("A ghrsst file cannot hold derived maps. Export netcdf, zarr or cog.")
    product = open_any(source, name)
    days = product.between(first, last)
    named_file = out.suffix.lower() in file_format.suffixes
    if not file_format.one_day or (named_file and len(days) == 1):
        parts = {out: days}
    elif named_file:
        raise InputError(
            f"A {kind or 'cog'} file holds one day, and there are {len(days)}. Give --date, or a "
            "folder as --out."
        )
    else:
        stem = name or product.name.removesuffix(".zarr").removesuffix(".nc")
        parts = {out / f"{stem}-{day}{file_format.suffixes[0]}": [day] for day in days}
    for path in parts:
        _check_target(path, overwrite)
    for path, wanted in parts.items():
        maps = derived(product, wanted) if derived else product.maps(wanted)
        if draws:
            maps = maps.assign({POSTERIOR_DRAWS: product.draws(wanted, "--draws").variable})
        _write(file_format, _as_exported(maps, wanted), path)
    return list(parts)


def _format(kind: str | None, out: Path) -> _Format:
    by_suffix = (each for each in _FORMATS.values() if out.suffix.lower() in each.suffixes)
    chosen = next(by_suffix, None) if kind is None else _FORMATS.get(kind)
    if chosen is None:
        cause = f"There is no format '{kind}'" if kind else f"{out} does not show its format"
        raise InputError(f"{cause}. Give --format as one of {', '.join(_FORMATS)}.")
    return chosen


def _check_target(path: Path, overwrite: bool) -> None:
    check_writable(Location.parse(path.parent))
    if path.is_dir() and any(path.iterdir()) and not cf.is_exported_zarr(path):
        raise InputError(f"{path} is a folder that export did not write. Choose another --out.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another --out, or add --overwrite.")


def _as_exported(whole: xr.Dataset, days: list[date]) -> xr.Dataset:
    dataset = whole.drop_encoding().copy()
    for array in dataset.data_vars.values():
        array.attrs.pop("_CRS", None)  # That of an earlier export, which netCDF could not hold.
    now = timestamp()
    history = [whole.attrs.get("history"), f"{now} {cf.EXPORTED} {__version__}"]
    dataset.attrs = {key: value for key, value in whole.attrs.items() if key != "format_version"}
    dataset.attrs |= time_coverage(days[0], days[-1]) | extent_attributes(grid := grid_of(whole))
    if grid.crs is not None:  # A dataset may have been cut since its transform was written.
        dataset = dataset.assign_coords({GRID_MAPPING: coordinates(grid)[GRID_MAPPING]})
        for array in dataset.data_vars.values():
            array.attrs |= crs_attributes(grid) if "grid_mapping" in array.attrs else {}
    return dataset.assign_attrs(date_created=now, history="\n".join(filter(None, history)))


def _write(file_format: _Format, dataset: xr.Dataset, path: Path) -> None:
    # Use threads, so that the work is not sent to a caller's Dask client.
    with scratch_folder(path) as scratch, dask.config.set(scheduler="threads"):
        staged = Path(scratch, f"new{file_format.suffixes[0]}")
        file_format.write(dataset, staged)
        swap_into_place(staged, path, Path(scratch, "old"))
