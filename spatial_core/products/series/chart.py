"""Drawing a series with its interval."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, DayLocator
from matplotlib.figure import Figure

from spatial_core.errors import warn
from spatial_core.problem import Z_95
from spatial_core.products.archive.quicklook import NotebookFigure

MOST_CHARTS = 12

_COLOUR, _FEW_ROWS = "#0072b2", 45
_DAYS_BETWEEN = {"day": 1, "week": 7, "month": 31, "year": 366}
_WIDTH_INCHES, _HEIGHT_INCHES, _LONGEST_TITLE = 6.5, 2.3, 60


def draw_place(axes: Axes, rows: pd.DataFrame, every: str) -> None:
    """Draw one place's rows. The line breaks where a period is missing."""
    dates = rows.date.to_numpy()
    breaks = np.flatnonzero(np.diff(dates) > np.timedelta64(_DAYS_BETWEEN[every], "D")) + 1
    x = np.insert(dates, breaks, dates[breaks])

    def broken(values: pd.Series) -> np.ndarray:
        return np.insert(values.to_numpy(float), breaks, np.nan)

    widest = Z_95 * rows.sd_at_most.where(rows.sd.isna())
    for lower, upper, colour, meaning in (
        (rows.lower, rows.upper, _COLOUR, "95% interval"),
        (rows["mean"] - widest, rows["mean"] + widest, "0.4", "95% interval at its widest"),
    ):
        if lower.notna().any():
            band = broken(lower), broken(upper)
            axes.fill_between(x, *band, color=colour, alpha=0.2, linewidth=0, label=meaning)
            if len(rows) <= _FEW_ROWS or breaks.size:  # A band does not show on a lone day.
                axes.vlines(dates, lower, upper, colour, linewidth=1, alpha=0.5)
    size = 3.5 if len(rows) <= _FEW_ROWS else 1.2
    axes.plot(x, broken(rows["mean"]), "o-", color=_COLOUR, markersize=size, linewidth=1)
    span = (dates[-1] - dates[0]) / np.timedelta64(1, "D")
    locator = DayLocator() if span < 6 else AutoDateLocator(minticks=3, maxticks=7)
    margin = np.timedelta64(int(max(12, 0.5 * span)), "h")
    axes.set_xlim(dates[0] - margin, dates[-1] + margin)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.ticklabel_format(axis="y", useOffset=False)


def series_figure(rows: pd.DataFrame) -> Figure:
    """Draw a chart for each of the first places."""
    names = list(dict.fromkeys(rows["name"]))
    if len(names) > MOST_CHARTS:
        warn(f"Only the first {MOST_CHARTS} of the {len(names):,} places are drawn.")
    names = names[:MOST_CHARTS]
    across = 1 + (len(names) > 3)
    down = -(-len(names) // across)
    size = _WIDTH_INCHES * across, _HEIGHT_INCHES * down + 0.3
    figure = NotebookFigure(figsize=size, dpi=110, layout="constrained")
    legend: dict[str, Artist] = {}
    for number, name in enumerate(names, 1):
        own, axes = rows[rows["name"] == name], figure.add_subplot(down, across, number)
        own = own.assign(date=pd.to_datetime(own.date)).sort_values("date")
        draw_place(axes, own, rows.attrs.get("every") or _spacing_of(own))
        axes.set_title(" ".join(str(name).split())[:_LONGEST_TITLE], loc="left", parse_math=False)
        axes.set_ylabel(own.get("units", pd.Series([""])).fillna("").iloc[0], parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
        legend |= {str(band.get_label()): band for band in axes.get_legend_handles_labels()[0]}
    figure.legend(handles=list(legend.values()), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _spacing_of(rows: pd.DataFrame) -> str:
    """Tell the period of rows that were read back from a CSV."""
    least = rows.date.diff().dt.days.min()
    return next((name for name, days in _DAYS_BETWEEN.items() if least <= days), "day")
