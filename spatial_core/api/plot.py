"""`spatial_core.plot`: a day's maps, or a series, as a Matplotlib figure."""

import datetime
import io
import os
import warnings
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from spatial_core.api.arguments import local_path, parse_date
from spatial_core.errors import InputError
from spatial_core.location import Location
from spatial_core.products.archive.opening import ProductLike, open_any
from spatial_core.products.archive.publishing import check_writable
from spatial_core.products.archive.quicklook import quicklook_figure
from spatial_core.products.series.chart import series_figure

_SUFFIXES = (".png", ".pdf", ".svg")
_SERIES_COLUMNS = {"name", "date", "mean", "sd", "lower", "upper", "sd_at_most"}


def plot(
    product: ProductLike | pd.DataFrame,
    out: str | os.PathLike[str] | None = None,
    *,
    date: str | datetime.date | None = None,
    name: str | None = None,
) -> Figure:
    """Draw a day's observations, mean and SD, with any derived maps; or draw a series.

        spatial_core.plot(spatial_core.fill("granules/*.nc"))

    Args:
        product: A product as for `series`, a dataset from `derive`, or the rows from `series`.
        out: Also save the figure to this PNG, PDF or SVG file.
        date: The day to draw. By default the last.
        name: Which of a root's products.

    Returns:
        The figure, which a notebook shows. It is not one of pyplot's, and needs no display.
    """
    path = None if out is None else local_path(out)
    if path is not None:
        check_picture_target(path)
    if isinstance(product, pd.DataFrame):
        if product.empty or not set(product.columns) >= _SERIES_COLUMNS:
            raise InputError("The DataFrame holds no series. Give rows that `series` returned.")
        figure = series_figure(product)
    else:
        opened, asked = open_any(product, name), parse_date(date)
        day = opened.between(asked, asked)[-1]
        figure = quicklook_figure(opened.maps([day]).isel(time=0), opened.diagnostics(day))
    if path is not None:
        save_figure(figure, path)
    return figure


def check_picture_target(path: Path) -> None:
    if path.is_dir() or path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path} is not a picture's name. End it with {', '.join(_SUFFIXES)}.")
    check_writable(Location.parse(path.parent))


def save_figure(figure: Figure, path: Path) -> None:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(content, format=path.suffix[1:].lower())
    Location.parse(path).write(content.getvalue())
