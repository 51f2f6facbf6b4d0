"""`spatial_core.export`: a product as netCDF, GHRSST L4, GeoTIFF or one Zarr cube."""

import datetime
import os
from pathlib import Path

from spatial_core.api.arguments import local_path, parse_span
from spatial_core.api.derive import Derived
from spatial_core.api.given_rasters import RasterLike
from spatial_core.products.archive.opening import ProductLike
from spatial_core.products.exports import exporting


def export(
    product: ProductLike,
    out: str | os.PathLike[str],
    *,
    format: str | None = None,
    date: str | datetime.date | None = None,
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
    draws: bool = False,
    climatology: RasterLike | None = None,
    gradient: bool = False,
    name: str | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write a product in a format that other tools read.

        spatial_core.export("sst.zarr", "sst.tif", date="2025-06-01")

    Args:
        product: A `.zarr` product, a root, a netCDF or Zarr export, or a dataset from `fill`.
        out: The local file to write, or a folder for a file a day.
        format: "netcdf", "ghrsst", "cog", "zarr", or "zarr2" for GDAL, QGIS and R. By default the
            suffix of `out` decides.
        date: Only this day, as YYYY-MM-DD.
        start: The first day.
        end: The last day.
        draws: Keep the joint draws, as `posterior_draws`, in netCDF or Zarr.
        climatology: Add the anomaly against this, as `derive` does.
        gradient: Add the gradient's size and its SD, as `derive` does.
        name: Which of a root's products.
        overwrite: Replace earlier files.

    Returns:
        The files that were written.

    Raises:
        InputError: The product cannot be written so, or a file is in the way.
    """
    first, last = parse_span(date, start, end)
    return exporting.export(
        product,
        local_path(out),
        name=name,
        kind=format,
        first=first,
        last=last,
        overwrite=overwrite,
        draws=draws,
        derived=Derived(climatology, gradient) or None,
    )
