"""From places' daily means to the rows of a series: periods, SDs and 95% intervals."""

import datetime
from collections.abc import Hashable, Sequence
from itertools import groupby
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from spatial_core.problem import DRAWN_WITH
from spatial_core.products.archive.opening import DayArrays
from spatial_core.products.series.means import DayMeans

Every = Literal["day", "week", "month", "year"]

# The errors of separate fits are added as if they were one. For two, that overstates the SD by
# at most 41%.
MOST_FITS_IN_A_PERIOD = 2


def rows_of(
    names: Sequence[str], days: Sequence[DayArrays], means: Sequence[DayMeans], every: Every
) -> pd.DataFrame:
    """Return a row for each place in each period in which it has a mapped cell."""
    periods = groupby(zip(days, means, strict=True), lambda pair: _start(pair[0].date, every))
    frames = []
    for start, pairs in periods:
        own_days, own_means = zip(*pairs, strict=True)
        labels = {"name": names, "date": np.datetime64(start, "ns")}
        frames.append(pd.DataFrame(labels | _figures(own_days, own_means)))
    # Each place's rows come together, in the order in which the places were given.
    rows = pd.concat(frames).sort_index(kind="stable")
    return rows[rows.days > 0].reset_index(drop=True)


def _start(day: datetime.date, every: Every) -> datetime.date:
    if every == "week":
        return day - datetime.timedelta(day.weekday())
    return day if every == "day" else day.replace(day=1, month=day.month if every == "month" else 1)


def _figures(days: Sequence[DayArrays], means: Sequence[DayMeans]) -> dict[str, np.ndarray]:
    mapped = np.array([np.isfinite(each.mean) for each in means])
    shares = mapped / np.maximum(mapped.sum(axis=0), 1)

    def averaged(name: str) -> np.ndarray:
        return (shares * np.where(mapped, [getattr(each, name) for each in means], 0)).sum(axis=0)

    mean, bound = averaged("mean"), averaged("bound")
    cells = np.max([each.cells for each in means], axis=0)
    sd, freedom = _from_draws(days, means, shares)
    is_one_value = (cells == 1) & (mapped.sum(axis=0) == 1)
    sd = np.where(is_one_value, bound, np.minimum(sd, bound))
    with np.errstate(invalid="ignore", divide="ignore"):
        # The draws estimate only the ratio of the SD to its bound, and the nearer 1 the better.
        freedom = np.fmin(freedom / (1 - (sd / bound) ** 2) ** 2, 1e6)
    lower, upper = interval(days[0], mean, sd, stdtrit(freedom, 0.975))
    ends = np.nansum([each.ends for each in means], axis=0)
    has_ends = is_one_value & np.any([np.isfinite(each.ends[0]) for each in means], axis=0)
    return {
        "mean": mean,
        "sd": sd,
        "lower": np.where(has_ends, ends[0], lower),
        "upper": np.where(has_ends, ends[1], upper),
        "sd_at_most": bound,
        "observed": averaged("observed"),
        "covered": averaged("covered").round(3),
        "cells": cells,
        "days": mapped.sum(axis=0),
        **({"anomaly": averaged("anomaly")} if "anomaly" in days[0].names else {}),
    }


def _from_draws(
    days: Sequence[DayArrays], means: Sequence[DayMeans], shares: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the SD of each place's mean over these days, and the draws' degrees of freedom."""
    fits: dict[Hashable, np.ndarray] = {}
    for day, own, share in zip(days, means, shares, strict=True):
        if own.errors is None:
            return np.full(share.size, np.nan), np.nan
        key = _fit_of(day)
        fits[key] = fits.get(key, 0) + share[:, None] * np.where(share[:, None], own.errors, 0)
    if len(fits) > MOST_FITS_IN_A_PERIOD:
        return np.full(shares.shape[1], np.nan), np.nan
    sds = np.sum([errors.std(axis=1, ddof=1) for errors in fits.values()], axis=0)
    return sds, min(errors.shape[1] for errors in fits.values()) - 1


def _fit_of(day: DayArrays) -> Hashable:
    """Return what days that were drawn together have in common."""
    settings = day.provenance.get("days", {}).get(str(day.date), {}).get("settings", {})
    used = settings.get("days_used", ())
    # The first release did not say. Its observed days of one block were always in one fit.
    fit = settings.get(DRAWN_WITH) or (tuple(used) if str(day.date) in used else day.date)
    return id(day.provenance), fit


def interval(
    day: DayArrays, mean: np.ndarray, sd: np.ndarray, width: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends that lie `width` SDs from the mean, on the scale of the day's fit."""
    settings = day.provenance.get("settings", {})
    if settings.get("transform") == "log":
        with np.errstate(invalid="ignore", divide="ignore"):
            spread = np.sqrt(np.log1p((sd / mean) ** 2))
        median = mean * np.exp(-(spread**2) / 2)
        return median * np.exp(-width * spread), median * np.exp(width * spread)
    is_probability = settings.get("likelihood") == "probit"
    least = 0 if is_probability or settings.get("transform") == "sqrt" else -np.inf
    most = 1 if is_probability else np.inf
    return np.clip(mean - width * sd, least, most), np.clip(mean + width * sd, least, most)
