"""`spatial_core.series`: a product's means over polygons and its values at points, day by day."""

import datetime
import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from spatial_core.api.arguments import local_path, parse_span
from spatial_core.api.plot import check_picture_target, save_figure
from spatial_core.ingest.granule.read_request import Hints
from spatial_core.products.archive.opening import ProductLike, open_any
from spatial_core.products.series.chart import series_figure
from spatial_core.products.series.intervals import Every
from spatial_core.products.series.places import read_places
from spatial_core.products.series.spreadsheet import check_csv_target, write_csv
from spatial_core.products.series.table import series_of


def series(
    product: ProductLike,
    area: Any = None,
    points: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    plot: str | os.PathLike[str] | None = None,
    every: Every = "day",
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
    label: str | None = None,
    name: str | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Return the mean over each polygon, or the value at each point, for each day of a product.

        rows = spatial_core.series("lst.zarr", area="catchments.gpkg", plot="catchments.png")

    With neither `area` nor `points`, the mean is over the whole map.

    Args:
        product: A `.zarr` product, a root, a netCDF or Zarr export, or a dataset from `fill`.
        area: Polygons in any CRS: GeoJSON, a shapefile, a GeoPackage, a GeoDataFrame, or shapely
            geometries, which are taken to be in longitude and latitude.
        points: A table or DataFrame with `lon` and `lat`, a vector file, a GeoDataFrame, or
            (longitude, latitude) pairs, in a list or by name in a dictionary.
        out: Also write the rows to this CSV file.
        plot: Also draw them to this PNG, PDF or SVG file.
        every: "day", or "week", "month" or "year" for means over those.
        start: The first day, as YYYY-MM-DD.
        end: The last day.
        label: The column that names the places. By default `name`, or one that tells them apart.
        name: Which of a root's products.
        columns: The points' columns for "lon", "lat", "x" or "y".
        decimal: "point" or "comma", for such numbers as 1,234.
        encoding: The encoding of a text table, such as "cp1250".
        overwrite: Replace an `out` that is not an earlier series.

    Returns:
        A row for each place and day: `name`, `date`, `mean`, `sd`, and `lower` and `upper` of the
        95% interval; `sd_at_most`; the shares `observed` and `covered`; `cells` and `units`. The SD
        of a mean comes from joint draws, and is NaN if the product has none.

    Raises:
        InputError: The product or the places cannot be used, or no place lies on the map.

    Warns:
        SpatialCoreWarning: A place is left out or only partly mapped, or an SD is missing.
    """
    table, picture = (None if own is None else local_path(own) for own in (out, plot))
    if table is not None:
        check_csv_target(table, "name,date,mean,sd,", overwrite)
    if picture is not None:
        check_picture_target(picture)
    opened, span = open_any(product, name), parse_span(None, start, end)
    hints = Hints.given(columns=columns and dict(columns), decimal=decimal, encoding=encoding)
    rows = series_of(opened, opened.between(*span), read_places(area, points, label, hints), every)
    if table is not None:
        write_csv(rows, table)
    if picture is not None:
        save_figure(series_figure(rows), picture)
    return rows
