"""`spatial_core.report`: one web page about a product, or an index of a root's nights."""

import datetime
import os
from pathlib import Path
from typing import Any

from spatial_core.api.arguments import local_path, parse_date
from spatial_core.api.derive import Derived
from spatial_core.api.given_rasters import RasterLike
from spatial_core.ingest.granule.read_request import Hints
from spatial_core.products.archive.opening import ProductLike
from spatial_core.products.report.writing import write_report
from spatial_core.products.series.places import read_places


def report(
    product: ProductLike,
    out: str | os.PathLike[str] = "report.html",
    *,
    date: str | datetime.date | None = None,
    area: Any = None,
    points: Any = None,
    label: str | None = None,
    climatology: RasterLike | None = None,
    gradient: bool = False,
    name: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one web page that says what a product shows, and how far to trust it.

        spatial_core.report(spatial_core.fill("granules/*.nc"), out="sst.html")

    Args:
        product: A `.zarr` product, a root, an export of one product, or a dataset from `fill`.
        out: The local HTML file to write. An earlier report there is replaced.
        date: The day to show. By default a product's last day, or a root's index of all.
        area: Polygons whose time series to show in place of the whole map's, as for `series`.
        points: Points whose time series to show, as for `series`.
        label: The column that names them.
        climatology: Also show the day's anomaly against this, as `derive` gives it.
        gradient: Also show the gradient's size and its SD.
        name: Which of a root's products.
        overwrite: Replace a file that is not a report.

    Returns:
        The page's path.

    Raises:
        InputError: The product cannot be read, or another file is in the way.
    """
    write_report(
        product,
        page := local_path(out),
        name=name,
        date=parse_date(date),
        overwrite=overwrite,
        places=read_places(area, points, label, Hints()),
        derived=Derived(climatology, gradient) or None,
    )
    return page
