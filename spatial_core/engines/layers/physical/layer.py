"""The layer that adds the sea ice to any engine's maps, and keeps them in their physical range."""

from dataclasses import dataclass, replace
from datetime import date
from functools import partial

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.layers.physical.censoring import censored, near_bounds
from spatial_core.engines.layers.physical.ice import held_by_ice
from spatial_core.engines.layers.transforms.survey import survey_values
from spatial_core.geometry.grid import Grid
from spatial_core.problem import (
    ICE_FRACTION,
    Continuity,
    Estimate,
    Fit,
    FitOptions,
    Period,
    PhysicalRange,
    Progress,
    SeaIce,
)

_CONTRADICTED_KEY = "range_is_contradicted"  # Handed on, for a night with no pixel to judge by.
_NOISE_SDS = 3  # Noise alone takes a pixel this far out of range.
# A transform is suggested if this share of the cells lie within two SDs of zero.
_SHARE_NEAR_ZERO = 0.01
_MOST_ZEROS_FOR_LOG = 0.05


def with_physical_limits(fit: Fit, options: FitOptions, workers: Workers) -> Fit:
    return fit if options.likelihood == "probit" else partial(_fit_limited, fit, options, workers)


def _fit_limited(
    fit: Fit,
    options: FitOptions,
    workers: Workers,
    period: Period,
    progress: Progress,
    continuity: Continuity,
) -> dict[date, Estimate]:
    estimates, limits = fit(replace(period, ice={}), progress, continuity), period.physical_range
    if limits is None:
        return estimates
    bounded = options.bounds == "physical"
    days = [
        day
        for day, each in estimates.items()
        if day in period.ice or (bounded and near_bounds(each, limits.lower, limits.upper).any())
    ]
    if not days:
        return estimates
    judged = PhysicalLimits.judge(options, workers, period, continuity, estimates[days[0]].noise_sd)
    for day in days:
        problem = period.problems[day]
        estimates[day] = judged.kept(
            estimates[day], period.ice.get(day), problem.grid, problem.mask
        )
    return estimates


@dataclass(frozen=True, eq=False)
class PhysicalLimits:
    """A quantity's range, with a sample of the pixels and whether they contradict it."""

    limits: PhysicalRange
    bounded: bool
    values: np.ndarray
    contradicted: bool

    @classmethod
    def judge(
        cls,
        options: FitOptions,
        workers: Workers,
        period: Period,
        continuity: Continuity,
        noise_sd: np.ndarray,
    ) -> "PhysicalLimits":
        limits, values = period.physical_range, _reference_values(period, options.seed, workers)
        assert limits is not None
        contradicted = bool(continuity.parameters.get(_CONTRADICTED_KEY))
        if values.size:
            contradicted = _contradict(values, limits, noise_sd)
        return cls(limits, options.bounds == "physical", values, contradicted)

    def reach(self, estimate: Estimate) -> bool:
        """Return whether the bounds matter to any of an estimate's cells."""
        lower, upper = self.limits.lower, self.limits.upper
        return self.bounded and bool(near_bounds(estimate, lower, upper).any())

    def kept(
        self, estimate: Estimate, ice: SeaIce | None, grid: Grid, mask: np.ndarray
    ) -> Estimate:
        """Return the estimate held at freezing under any ice, and within the range."""
        if ice is not None:
            estimate = replace(estimate, extras={**estimate.extras, ICE_FRACTION: ice.fraction})
        if self.contradicted:
            return _left_alone(estimate, self.limits, ice is not None)
        if ice is not None:
            estimate = held_by_ice(estimate, ice, grid, mask)
        return _bounded(estimate, self.limits, self.values) if self.bounded else estimate


def _reference_values(period: Period, seed: int, workers: Workers) -> np.ndarray:
    """Return a sample of the pixels on whose level the map lies, or else of all."""
    problems = {}
    for day, problem in period.problems.items():
        sources = problem.sources_by_batch
        first = next((name for name in problem.references if name in sources), None)
        own = [b for b, s in zip(problem.batches, sources, strict=True) if first in (s, None)]
        problems[day] = replace(problem, batches=own)
    return survey_values(replace(period, problems=problems), seed, workers).sample("any")[-1]


def _contradict(values: np.ndarray, limits: PhysicalRange, noise_sd: np.ndarray) -> bool:
    slack = limits.slack or _NOISE_SDS * float(np.nanmedian(noise_sd))
    beyond = (values < limits.lower - slack) | (values > limits.upper + slack)
    return bool(beyond.mean() > limits.stray_share)


def _in_words(limits: PhysicalRange) -> str:
    if np.isinf(limits.upper):
        return f"the range of {limits.subject}, which starts at {limits.lower:g}"
    return f"the range of {limits.subject}, {limits.lower:g} to {limits.upper:g}"


def _left_alone(estimate: Estimate, limits: PhysicalRange, has_ice: bool) -> Estimate:
    note = (
        f"Many pixels lie outside {_in_words(limits)}, so the map is not kept within it"
        f"{', nor held at freezing under ice' if has_ice else ''}. Check the units and the screen. "
        "If they are another quantity, such as an anomaly, set bounds to none"
        f"{' and ice to none' if has_ice else ''}."
    )
    return replace(
        estimate,
        notes=(*estimate.notes, note),
        parameters=estimate.parameters | {_CONTRADICTED_KEY: True},
    )


def _bounded(estimate: Estimate, limits: PhysicalRange, values: np.ndarray) -> Estimate:
    lower, upper, notes = limits.lower, limits.upper, []
    outside = int(np.count_nonzero((estimate.mean < lower) | (estimate.mean > upper)))
    if outside:
        notes.append(f"In places the fit leaves {_in_words(limits)}. The map is kept within it.")
    if limits.is_skewed and estimate.transformed is None and values.size:
        near_zero = np.count_nonzero(estimate.mean < lower + 2 * estimate.sd)
        if near_zero > _SHARE_NEAR_ZERO * np.isfinite(estimate.mean).sum():
            name = "log" if np.mean(values <= 0) <= _MOST_ZEROS_FOR_LOG else "sqrt"
            notes.append(
                "The SD is large beside the lowest values, whose intervals reach zero. "
                f"--transform {name} (in a recipe, fit.transform) suits such a field better."
            )
    record = {
        "lower": lower,
        "upper": None if np.isinf(upper) else upper,
        "cells_censored": int(near_bounds(estimate, lower, upper).sum()),
        "cells_fitted_outside": outside,
    }
    return replace(
        censored(estimate, lower, upper),
        notes=(*estimate.notes, *notes),
        settings=estimate.settings | {"bounds": record},
    )
