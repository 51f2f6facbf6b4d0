"""Small charts, in colours that colour-blind readers can tell apart."""

import datetime
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, DateFormatter, DayLocator, date2num
from matplotlib.ticker import MaxNLocator, PercentFormatter

from spatial_core.products.report.blocks import Image
from spatial_core.products.report.pictures import image_of, label, new_axes
from spatial_core.products.series.chart import draw_place

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_HEIGHT_INCHES = 2.4
_LONGEST_TRACE = 1000

Values = Sequence[float | None] | np.ndarray


def traces(chains: np.ndarray, units: str) -> Image:
    """Plot a sampler's traces, one line a chain, from draws of shape (chain, step)."""
    axes, stride = _axes("Step of the sampler", units, 1.9), -(-chains.shape[1] // _LONGEST_TRACE)
    for chain in chains:
        axes.plot(np.arange(0, chain.size, stride) + 1, chain[::stride], linewidth=0.9)
    return image_of(axes)


def histogram(values: np.ndarray, x_label: str, y_label: str, mark: float) -> Image:
    axes = _axes(x_label, y_label, 1.9)
    axes.hist(values, 24, range=(0, max(values.max(), 1.2 * mark)))
    axes.axvline(mark, color="0.2", linestyle="--", linewidth=1)
    return image_of(axes)


def bars(heights: np.ndarray, x_label: str, y_label: str) -> Image:
    axes = _axes(x_label, y_label, 1.9)
    axes.bar(np.arange(heights.size) + 1, heights)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_xlim(0.4, heights.size + 0.6)
    return image_of(axes)


def calibration(counts: Sequence[int]) -> Image:
    axes = _axes("Percentile of the prediction", "Share of withheld values")
    edges, shares = np.linspace(0, 100, len(counts) + 1), np.divide(counts, sum(counts))
    axes.bar(edges[:-1], shares, np.diff(edges), align="edge", edgecolor="white")
    axes.set_xlim(0, 100)
    _in_percent(axes, 1 / len(counts))
    return image_of(axes)


def by_category(
    categories: Sequence[str],
    series: Mapping[str, Values],
    x_label: str,
    y_label: str,
    target: float | None = None,
) -> Image:
    """Plot series over categories, as shares if there is a `target`. Named ones get a legend."""
    axes = _axes(x_label, y_label)
    for (name, values), marker in zip(series.items(), "osD^vPX" * len(series), strict=False):
        axes.plot(np.array(values, float), marker=marker, markersize=4, label=label(name))
    axes.set_xticks(range(len(categories)), [label(name) for name in categories], fontsize=8.5)
    axes.set_xlim(-0.4, len(categories) - 0.6)
    if target is not None:
        _in_percent(axes, target)
    if any(series):
        axes.figure.legend(loc="outside upper center", ncols=3)
    return image_of(axes)


def intervals(names: Sequence[str], estimates: np.ndarray, x_label: str) -> Image:
    """Plot named estimates with their intervals, from rows of (mean, lower, upper)."""
    axes, rows = _axes(x_label, "", 0.8 + 0.2 * len(names)), np.arange(len(names))
    mean, lower, upper = estimates.T
    axes.axvline(0, color="0.2", linestyle="--", linewidth=1)
    axes.hlines(rows, lower, upper, _COLOURS[0])
    axes.plot(mean, rows, "o", markersize=4)
    axes.set_yticks(rows, [label(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    return image_of(axes)


def over_time(
    shares: Mapping[datetime.date, float],
    y_label: str,
    target: float | None = None,
    held: Mapping[datetime.date, float] | None = None,
) -> Image:
    """Plot shares by date, breaking the line at a missing day. `held` days get separate marks."""
    axes, held = _axes("", y_label), held or {}
    first, last = min([*shares, *held]), max([*shares, *held])
    days = [first + datetime.timedelta(n) for n in range((last - first).days + 1)]
    line = [shares.get(day, np.nan) for day in days]
    size, width = (4, 1.2) if len(days) < 60 else (1.5, 0.5)
    axes.plot(date2num(days), line, "o-", markersize=size, linewidth=width)
    if held:
        axes.plot(date2num(list(held)), list(held.values()), "x", label="held back")
        axes.figure.legend(loc="outside upper right")
    margin = max(0.5, 0.02 * len(days))
    axes.set_xlim(date2num(first) - margin, date2num(last) + margin)
    if len(days) < 120:
        axes.xaxis.set_major_locator(DayLocator(interval=-(-len(days) // 4)))
    else:
        axes.xaxis.set_major_locator(AutoDateLocator(minticks=2, maxticks=5))
    axes.xaxis.set_major_formatter(DateFormatter("%d %b\n%Y" if len(days) < 120 else "%b\n%Y"))
    _in_percent(axes, target)
    if target is None:
        axes.set_ylim(0, 1.1 * max([*shares.values(), *held.values()]) or 1)
    return image_of(axes)


def series(rows: pd.DataFrame, units: str) -> Image:
    axes = _axes("", units)
    draw_place(axes, rows, "day")
    return image_of(axes)


def _axes(x_label: str, y_label: str, height_inches: float = _HEIGHT_INCHES) -> Axes:
    axes = new_axes(height_inches)
    axes.set(xlabel=label(x_label), ylabel=label(y_label), axisbelow=True)
    axes.set_prop_cycle(color=_COLOURS)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    axes.locator_params(nbins=5)
    return axes


def _in_percent(axes: Axes, target: float | None) -> None:
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    if target is not None:
        axes.axhline(target, color="0.2", linestyle="--", linewidth=1)
