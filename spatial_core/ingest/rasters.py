"""Opening GeoTIFF and netCDF rasters, to be read a window at a time."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyproj import CRS

from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.cf_axes import mappable_variables, place
from spatial_core.ingest.containers import container_of, reading_file
from spatial_core.ingest.netcdf import layer_of, open_raw
from spatial_core.ingest.places import require_map_crs


@dataclass(frozen=True, eq=False)
class Raster:
    grid: Grid
    read: Callable[[slice, slice], np.ndarray]  # Rows and columns to floats, NaN in holes.


@contextmanager
def open_raster(path: Path, label: str) -> Iterator[Raster]:
    """Of several variables in a netCDF file, `label` names the one to use."""
    container = container_of(path)
    if container not in ("tiff", "hdf5", "netcdf3"):
        raise InputError(f"{path} is neither GeoTIFF nor netCDF. Convert the raster to either.")
    opened = _open_geotiff(path) if container == "tiff" else _open_netcdf(path, label)
    with reading_file(path), opened as raster:
        yield raster


@contextmanager
def _open_geotiff(path: Path) -> Iterator[Raster]:
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning
    from rasterio.windows import Window

    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        file = rasterio.open(path, driver="GTiff")
    with file:
        transform = file.transform
        if transform.is_identity or transform.b or transform.d or min(file.shape) < 2:
            raise InputError(
                f"{path} is not georeferenced, is rotated, or is under 2 by 2 cells. Warp it to a "
                "north-up grid, for example with gdalwarp."
            )
        if file.count != 1:
            raise InputError(f"{path} has {file.count} bands. Save the one to use by itself.")
        crs = CRS.from_wkt(file.crs.to_wkt()) if file.crs else None
        if crs is not None:
            require_map_crs(crs, str(path))

        def read(rows: slice, columns: slice) -> np.ndarray:
            stored = file.read(1, window=Window.from_slices(rows, columns), masked=True)
            return stored.astype(float).filled(np.nan) * file.scales[0] + file.offsets[0]

        x = transform.c + (np.arange(file.width) + 0.5) * transform.a
        y = transform.f + (np.arange(file.height) + 0.5) * transform.e
        yield Raster(Grid(x, y, crs), read)


@contextmanager
def _open_netcdf(path: Path, label: str) -> Iterator[Raster]:
    with open_raw(path) as dataset:
        offered = mappable_variables(dataset)
        if label not in offered and len(offered) != 1:
            raise InputError(
                f"{path} should hold one raster, or one called {label!r}, but holds: "
                f"{', '.join(offered) or 'none'}. Save the one to use by itself."
            )
        variable = label if label in offered else offered[0]
        placement = place(dataset, variable, str(path))
        array = dataset[variable].squeeze()
        if placement.grid is None or array.ndim != 2:
            raise InputError(
                f"{path}: {variable} is not a single layer on evenly spaced axes. Select one "
                "layer, on a regular grid."
            )
        axes = placement.y.dims[0], placement.x.dims[0]

        def read(rows: slice, columns: slice) -> np.ndarray:
            window = array.isel({axes[0]: rows, axes[1]: columns})
            return layer_of(window).decoded().transpose(window.get_axis_num(axes))

        yield Raster(placement.grid, read)
