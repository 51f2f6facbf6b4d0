"""The time series of a product or a root, with its interval."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from spatial_core.errors import SpatialCoreWarning
from spatial_core.products.archive.opening import OpenedProduct
from spatial_core.products.report import charts
from spatial_core.products.report.blocks import (
    Gallery,
    Notice,
    PageBlock,
    Picture,
    TableBlock,
    Text,
    folded_if_long,
)
from spatial_core.products.report.day import READ_ERRORS
from spatial_core.products.report.wording import counted, number, percent, shown_units, span
from spatial_core.products.series.chart import MOST_CHARTS
from spatial_core.products.series.places import Places, WholeMap
from spatial_core.products.series.table import series_of

_MOST_VALUES = 1 << 31  # Of maps and draws, which take some ten seconds to read.
_MOST_ROWS, _MOST_ROWS_UNFOLDED = 500, 12


def series_blocks(product: OpenedProduct, places: Sequence[Places]) -> list[PageBlock]:
    """Chart the user's places, or else the whole map's mean if there are several days."""
    is_default = isinstance(places[0], WholeMap)
    dates = product.dates
    if is_default and len(dates) == 1:
        return []
    if is_default:
        (last,) = product.arrays(dates[-1:])
        dates = dates[-max(_MOST_VALUES // (math.prod(last.grid.shape) * (3 + last.draws)), 2) :]
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            rows = series_of(product, dates, places)
    except READ_ERRORS as error:
        if not is_default:
            raise
        return [Notice(f"There is no time series. {error}", "warning")]
    ours = (each for each in caught or () if issubclass(each.category, SpatialCoreWarning))
    remarks = [str(each.message) for each in ours if "no joint draws" not in str(each.message)]
    units, by_place = shown_units(rows.attrs["units"]), list(rows.groupby("name", sort=False))
    blocks: list[PageBlock] = [Text(_meaning(rows, len(dates), len(product.dates)))]
    if len(dates) > 1:
        blocks.append(Gallery([_picture(str(n), own, units) for n, own in by_place[:MOST_CHARTS]]))
    if not is_default:
        blocks.append(_table([own.iloc[-1] for _, own in by_place[:_MOST_ROWS]], units))
    return [*blocks, *([Notice("Good to know:", "plain", remarks)] if remarks else [])]


def _meaning(rows: pd.DataFrame, shown: int, days: int) -> str:
    sentences = ["Means are weighted by area."]
    if rows.sd.notna().any():
        sentences.append("A blue band is the 95% interval.")
    if rows.sd.isna().any():
        sentences.append(
            "A grey band is the widest that the 95% interval can be, as if all cells erred "
            "together. The true one needs a product with --draws."
        )
    if shown < days:
        sentences.append(f"These are the last {shown:,} days; `spatial-core series` gives all.")
    return " ".join(sentences)


def _picture(name: str, rows: pd.DataFrame, units: str) -> Picture:
    extremes = span(rows["mean"].min(), rows["mean"].max(), units)
    alt = f"Chart of the mean of {name} on {counted(len(rows), 'day')}: {extremes}."
    return Picture(charts.series(rows, units), name, alt)


def _table(last: Sequence[pd.Series], units: str) -> PageBlock:
    def row(own: pd.Series) -> tuple[str, ...]:
        known = np.isfinite(own.sd)
        return (
            own["name"],
            f"{own.date:%Y-%m-%d}",
            number(own["mean"], units, 5),
            number(own.sd, units, 2) if known else f"at most {number(own.sd_at_most, units, 2)}",
            span(own.lower, own.upper, units) if known else "needs draws",
            percent(own.observed),
        )

    headings = "Place", "Last day", "Mean", "SD", "95% interval", "Observed"
    table = TableBlock(headings, list(map(row, last)))
    return folded_if_long(counted(len(last), "place"), table, _MOST_ROWS_UNFOLDED)
