"""The trend's design matrix at points and cells, with each day's level and each source's bias."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from spatial_core.engines.shared.cell_sums import ScaledPoints
from spatial_core.engines.shared.dated import between_days
from spatial_core.engines.shared.lattice_choice import needs_sphere
from spatial_core.engines.shared.reporting import coefficient_variables
from spatial_core.engines.shared.sources import FIXED_SD_SHARE
from spatial_core.models.trend import (
    Sites,
    Term,
    covariate_terms,
    dated_terms,
    polynomial,
)
from spatial_core.problem import Problem, dated_rasters

# All are in SDs of the observations.
_DAY_PRIOR_SD, _LEAST_DAILY_CHANGE = 3.0, 0.1
_USUAL_UNEXPLAINED = 1.0  # The part of a day's level that dated covariates miss, a priori.


@dataclass(frozen=True, eq=False)
class TrendDesign:
    """The positions and trend columns of the points, and of the mask's cells in flat order.

    Columns hold the terms and then the biases, scaled so that coefficients are N(0, 1) a priori.
    """

    scaled: ScaledPoints
    terms: list[Term]  # Of space, of dated covariates, then of days. Their columns are not kept.
    biased: np.ndarray  # The sources that have a bias column.
    at_points: np.ndarray
    in_space: np.ndarray  # The spatial terms' columns at the cells.
    in_both: np.ndarray  # The dated covariates' columns, by day and cell.
    in_time: np.ndarray  # The day terms' columns on each day.
    point_positions: np.ndarray
    cell_positions: np.ndarray
    cell_numbers: np.ndarray  # The index of each point's cell among the mask's.
    cell_size: float  # The side of a square with a typical cell's area, in the positions' units.
    notes: list[str]

    @property
    def extent(self) -> float:
        return max(float(np.linalg.norm(np.ptp(self.cell_positions, axis=0))), self.cell_size)

    def at_cells(self, cells: np.ndarray | slice = slice(None), day: int = 0) -> np.ndarray:
        """Return the design's rows at some cells on one day, with the bias columns at zero."""
        spatial = np.hstack([self.in_space[cells], self.in_both[day, cells]])
        others = np.concatenate([self.in_time[day], np.zeros(self.biased.size)])
        return np.hstack([spatial, np.broadcast_to(others, (len(spatial), others.size))])

    def term_variables(
        self, mean: np.ndarray, sd: np.ndarray, interval: np.ndarray | None = None
    ) -> dict[str, Any]:
        """Return the terms' coefficients as diagnostic variables, in the input's units."""
        count = len(self.terms)
        unit = self.scaled.scale * np.array([term.prior_sd / term.scale for term in self.terms])
        origin = self.scaled.centre * (np.arange(count) == 0)
        ends = None if interval is None else origin + unit * interval[:, :count]
        mean, sd = origin + unit * mean[:count], unit * sd[:count]
        return coefficient_variables(self.terms, mean, sd, ends)

    def biases(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each source's bias and its SD in the input's units, from the coefficients."""
        sources, own = self.scaled.sources, slice(len(self.terms), None)
        shift, spread = np.zeros((2, len(sources.names)))
        shift[self.biased], spread[self.biased] = mean[own], sd[own]
        return sources.bias_mean + sources.bias_sd * shift, sources.bias_sd * spread


def build_design(
    problem: Problem, scaled: ScaledPoints, days: Sequence[date] = (), daily: Sequence[Problem] = ()
) -> TrendDesign:
    """Build the design for the scaled points. Several days give their dates and their problems."""
    rasters = dated_rasters(daily) if len(daily) > 1 else {}
    changing = dated_terms(np.flatnonzero(problem.mask), problem.mask, rasters)
    dated, remarks = changing.terms, changing.notes
    if len(daily) > 1:
        problem = replace(problem, covariates=[c for c in problem.covariates if not c.dated])
    grid, mask, points, sources = problem.grid, problem.mask, scaled.points, scaled.sources
    cells = np.flatnonzero(mask)
    x, y = grid.coordinates(cells % grid.x.size, cells // grid.x.size)
    x, y = np.concatenate([x, points.x]), np.concatenate([y, points.y])
    positions = grid.positions(x, y)
    # A pixel's mean position may lie just off the globe, though its cell's centre does not.
    number = np.searchsorted(cells, points.cell)
    lost = np.flatnonzero(np.isnan(positions[cells.size :, 0]))
    for column in (positions, x, y):
        column[cells.size + lost] = column[number[lost]]

    seen = scaled.n_obs.sum(axis=0) > 0
    terms, notes = terms_at(problem, x, y, np.concatenate([cells, points.cell]), seen)
    spatial = np.column_stack([term.prior_sd * term.column for term in terms])
    shape = len(dated), len(scaled.n_obs), cells.size
    in_both = np.moveaxis(np.reshape([t.prior_sd * t.column for t in dated], shape), 0, -1)
    levels = [_between_days(term, points.day) for term in dated]
    levels += _day_terms(scaled, days, in_both[points.day, number])
    in_time = np.array([t.prior_sd * t.column for t in levels]).reshape(-1, len(scaled.n_obs)).T
    biased = np.flatnonzero(sources.bias_sd > 2 * FIXED_SD_SHARE * scaled.scale)
    marks = (points.source[:, None] == biased) * sources.bias_sd[biased] / scaled.scale
    return TrendDesign(
        scaled,
        [replace(term, column=np.zeros(0)) for term in terms + dated + levels],
        biased,
        np.hstack([spatial[cells.size :], in_both[points.day, number], in_time[points.day], marks]),
        spatial[: cells.size].copy(),
        in_both,
        in_time,
        positions[cells.size :],
        positions[: cells.size],
        number,
        grid.cell_size(x[: cells.size], y[: cells.size]),
        scaled.notes + notes + remarks,
    )


def terms_at(
    problem: Problem, x: np.ndarray, y: np.ndarray, cells: np.ndarray, seen: np.ndarray
) -> tuple[list[Term], list[str]]:
    """Return the trend's terms at (x, y), with the covariates of these flat `cells`, and notes."""
    on_globe = needs_sphere(problem.grid, problem.mask)
    covariates = covariate_terms(Sites(cells, on_globe), problem.mask, seen, problem.rasters)
    place = problem.grid.to_lonlat(x, y) if on_globe else (x, y)
    return polynomial(*place, on_globe) + covariates.terms, covariates.notes


def _between_days(dated: Term, observed_days: np.ndarray) -> Term:
    """Return a term of a covariate's daily means, whose slope need not be that of its patterns."""
    means = dated.column.mean(axis=1)
    return replace(dated, name=between_days(dated.name), column=means - means[observed_days].mean())


def _day_terms(scaled: ScaledPoints, days: Sequence[date], dated: np.ndarray) -> list[Term]:
    """Return a term for each day's level against that of the first observed day.

    If there are `dated` columns at the points, each level is against those instead, and no freer
    than they leave it. Free levels would take up all that tells their coefficients across days.

    A day with no pixel interpolates its neighbours' levels, and departs from that as a random walk.
    """
    if len(days) < 2:
        return []
    points, times = scaled.points, np.array([day.toordinal() for day in days])
    seen = np.flatnonzero(scaled.n_obs.any(axis=(1, 2)))
    means, *weather = (
        np.bincount(points.day, each)[seen] / np.bincount(points.day)[seen]
        for each in (points.value, *dated.T)
    )
    if weather:
        against, first = "the covariates", None
        level_sd, change = _unexplained(means, weather)
    else:
        against, first, level_sd = str(days[seen[0]]), seen[0], _DAY_PRIOR_SD
        change = np.sqrt(np.mean(np.diff(means) ** 2)) if seen.size > 1 else 1.0
    terms = []
    for number, day in enumerate(days):
        if number not in seen:
            steps = np.abs(times[seen] - times[number]).min()
            sd = max(change, _LEAST_DAILY_CHANGE) * np.sqrt(steps)
            terms.append(Term(f"({day}, unobserved)", 1.0 * (times == times[number]), prior_sd=sd))
        elif number != first:
            column = np.interp(times, times[seen], seen == number)
            terms.append(Term(f"({day} against {against})", column, prior_sd=level_sd))
    return terms


def _unexplained(means: np.ndarray, weather: Sequence[np.ndarray]) -> tuple[float, float]:
    """Return the SD of the days' means about their regression, and that of its daily change.

    A few days may fit by chance, so the usual size counts as one more of them.
    """
    design = np.column_stack([np.ones(means.size), *weather])
    coefficients, _, rank, _ = np.linalg.lstsq(design, means)
    residuals, freedom = means - design @ coefficients, means.size - rank + 1
    level, change = (
        float(np.sqrt((each @ each + _USUAL_UNEXPLAINED**2) / freedom))
        for each in (residuals, np.diff(residuals))
    )
    return level, change
