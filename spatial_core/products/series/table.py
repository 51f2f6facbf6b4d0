"""A product's series as one table, with a warning of whatever the table lacks."""

from collections.abc import Sequence
from datetime import date
from typing import get_args

import numpy as np
import pandas as pd

from spatial_core.errors import InputError, warn
from spatial_core.products.archive.opening import TO_GET_DRAWS, DayArrays, OpenedProduct
from spatial_core.products.series.intervals import MOST_FITS_IN_A_PERIOD, Every, rows_of
from spatial_core.products.series.means import read_means
from spatial_core.products.series.places import Places, Spots

_MOSTLY_COVERED, _FEW_DRAWS, _MOST_NAMED = 0.9, 20, 5


def series_of(
    product: OpenedProduct, dates: Sequence[date], places: Sequence[Places], every: Every = "day"
) -> pd.DataFrame:
    """Return each place's mean, SD and 95% interval in each period."""
    if every not in get_args(Every):
        raise InputError(f"every is {every!r}. Choose from: {', '.join(get_args(Every))}.")
    days = arrays_in_one_unit(product, dates)
    frames = []
    for own in places:
        means = read_means(days, own, with_draws=every != "day" or not isinstance(own, Spots))
        frames.append(rows := rows_of(own.names, days, means, every))
        _check_cover(rows, own, product, days[-1])
    rows = pd.concat(frames, ignore_index=True).assign(units=days[0].units)
    _warn_of_sds(rows, product, days)
    warn_of_unconverged(product, days)
    rows.attrs = {"units": days[0].units, "every": every}
    return rows if every != "day" else rows.drop(columns="days")


def arrays_in_one_unit(product: OpenedProduct, dates: Sequence[date]) -> list[DayArrays]:
    days = product.arrays(dates)
    if other := next((day for day in days if day.units != days[-1].units), None):
        raise InputError(
            f"{product} is in {other.units} on {other.date} and in {days[-1].units} on "
            f"{days[-1].date}. Take the days of one with --start and --end."
        )
    return days


def describe_extent(day: DayArrays) -> str:
    x, y = ("longitude", "latitude") if day.grid.is_geographic else ("x", "y")
    spans = (f"{axis.min():.6g} to {axis.max():.6g}" for axis in (day.grid.x, day.grid.y))
    return f"which spans {x} {next(spans)} and {y} {next(spans)}"


def warn_of_unconverged(product: OpenedProduct, days: Sequence[DayArrays]) -> None:
    def has_failed(day: DayArrays) -> bool:
        return str(day.date) in day.provenance.get("convergence", {}).get("unconverged_days", ())

    if failed := [str(day.date) for day in days if has_failed(day)]:
        warn(f"{product} has not converged on {listed(failed)}, so do not rely on those days.")


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)


def _check_cover(
    rows: pd.DataFrame, places: Places, product: OpenedProduct, day: DayArrays
) -> None:
    if rows.empty:
        raise InputError(
            f"{places.source} lies outside the mapped cells of {product}, {describe_extent(day)}. "
            "Check its CRS, that longitude and latitude are not swapped, and the map's mask."
        )
    covered = rows.groupby("name", sort=False).covered.max()
    if outside := [repr(name) for name in places.names if name not in covered.index]:
        warn(
            f"{places.source}: {listed(outside)} left out, as outside the mapped cells of "
            f"{product}, {describe_extent(day)}."
        )
    if partly := [
        f"{n!r} ({share:.0%})" for n, share in covered[covered < _MOSTLY_COVERED].items()
    ]:
        warn(
            f"{places.source}: only a part of {listed(partly)} is mapped, and the mean is of that "
            "part. The column `covered` gives its share."
        )


def _warn_of_sds(rows: pd.DataFrame, product: OpenedProduct, days: Sequence[DayArrays]) -> None:
    fewest, bound = min(day.draws for day in days), "`sd_at_most` holds if all errors go together."
    if rows.sd.isna().any() and fewest < 2:
        lacking = "" if max(day.draws for day in days) < 2 else " on some days"
        warn(
            f"{product} has no joint draws{lacking}, so the SD and interval of a mean over cells "
            f"or days are left empty; {bound} {TO_GET_DRAWS}"
        )
    elif rows.sd.isna().any():
        warn(
            f"{product}: the days of a period come from more than {MOST_FITS_IN_A_PERIOD} fits, so "
            f"its SD and interval are left empty; {bound} To draw days together, map them with one "
            "`fill` and --draws, or take shorter periods."
        )
    elif fewest < _FEW_DRAWS and not np.array_equal(rows.sd, rows.sd_at_most):
        warn(
            f"{product} has only {fewest} draws, so an SD may be off by "
            f"{(2 * fewest) ** -0.5:.0%}. The intervals are widened to allow for that."
        )
