"""Opening a file of any format."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from spatial_core.ingest.formats.containers import container_of, reading_file
from spatial_core.ingest.formats.gdal_rasters import open_gdal_raster
from spatial_core.ingest.formats.hdf_eos import open_hdf4, open_hdf_eos5
from spatial_core.ingest.formats.netcdf import open_netcdf
from spatial_core.ingest.granule.contents import Contents
from spatial_core.ingest.granule.read_request import Hints

if TYPE_CHECKING:
    from spatial_core.ingest.tables.table import Table

_BYTES_THAT_LIFT_LIMITS = 1 << 27


def may_crash(path: Path) -> bool:
    """Return whether a C library parses the file, so that a helper process should read it."""
    return container_of(path) in ("hdf4", "hdf5", "netcdf3", "raster")


@contextmanager
def open_contents(path: Path, plain: Path, hints: Hints) -> Iterator[Contents]:
    """Open the file that the user calls `path`; `plain` is the same file, decompressed."""
    with reading_file(path), ExitStack() as closing:
        file_bytes = _bytes_of(path)
        contents = _open(plain, path.name, file_bytes, hints, closing)
        yield replace(contents, name=path.name, path=path, file_bytes=file_bytes, closing=closing)


def _bytes_of(path: Path) -> int:
    """Return a file's size, or a store's as far as any limit depends on it."""
    total = 0
    for file in path.rglob("*") if path.is_dir() else [path]:
        total += file.stat().st_size if file.is_file() else 0
        if total > _BYTES_THAT_LIFT_LIMITS:
            break
    return total


def _open(path: Path, name: str, file_bytes: int, hints: Hints, closing: ExitStack) -> Contents:
    container = container_of(path)
    if container == "hdf4":
        return open_hdf4(path, closing)
    if container == "hdf5":
        return open_hdf_eos5(path, closing) or open_netcdf(path, closing)
    if container == "netcdf3":
        return open_netcdf(path, closing)
    if container == "raster":
        return open_gdal_raster(path, closing)
    # The helper process starts in half the time without xarray and pandas.
    if container == "zarr":
        from spatial_core.ingest.formats.xarray_objects import open_zarr

        return open_zarr(path, str(path))
    from spatial_core.ingest.tables.columns import from_table

    return from_table(open_table(path, name, file_bytes, hints), hints)


def open_table(path: Path, name: str, file_bytes: int, hints: Hints) -> "Table":
    from spatial_core.ingest.tables.delimited import read_delimited
    from spatial_core.ingest.tables.table import read_parquet

    if container_of(path) == "parquet":
        return read_parquet(path, name, file_bytes)
    return read_delimited(path, name, file_bytes, hints)
