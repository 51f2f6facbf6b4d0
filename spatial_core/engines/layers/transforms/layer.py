"""The layer that runs any engine on transformed values, and transforms its estimates back."""

import json
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Any

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.layers.transforms.poq import POQ_KEY, PoqScale, choose_poq, earlier_poq
from spatial_core.engines.layers.transforms.scales import (
    Log,
    Sqrt,
    TransformScale,
    in_domain,
    restored,
)
from spatial_core.engines.layers.transforms.survey import Survey, survey_values
from spatial_core.engines.shared.pixels import judge_pixels
from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid, on_grid
from spatial_core.linalg.backend import one_thread
from spatial_core.problem import (
    Continuity,
    Covariate,
    Estimate,
    Fit,
    FitOptions,
    Period,
    PixelBatch,
    Pixels,
    Problem,
    Progress,
)

# Leaving out more of the lowest values than this would raise the whole map.
_MOST_LEFT_OUT = 0.05
_MEANING = "Parameters, coefficients, biases and diagnostics are on the {} scale."
_SLOPE_KEY = "transform_slope"


def with_transform(fit: Fit, options: FitOptions, workers: Workers) -> Fit:
    return fit if options.transform == "none" else partial(_fit_transformed, fit, options, workers)


@dataclass(frozen=True, eq=False)
class Transformation:
    """The scale that is chosen for a period's values: the way onto it, and the way back."""

    name: str
    scale: TransformScale
    slope: float  # A typical one, with which stated SDs are converted.
    left_out: int  # The values that lie outside its domain.
    notes: list[str]

    def onto_scale(self, period: Period) -> Period:
        problems = period.problems.items()
        return replace(
            period,
            problems={day: _transformed(own, self.scale, day, self.slope) for day, own in problems},
        )

    def described(self, estimate: Estimate) -> Estimate:
        """Record the scale in an estimate that was fitted on it."""
        meaning = _MEANING.format(self.name)
        record = {"name": self.name, "comment": meaning, "left_out": self.left_out}
        # A later night may get the parameters or the carried state alone, so both describe it.
        parameters: dict[str, Any] = {_SLOPE_KEY: self.slope}
        attributes = dict(parameters)
        if isinstance(self.scale, PoqScale):
            parameters[POQ_KEY] = self.scale.record()
            attributes[POQ_KEY] = json.dumps(parameters[POQ_KEY])
        own = [note.replace("The value ", "The transformed value ") for note in estimate.notes]
        return replace(
            estimate,
            diagnostics=estimate.diagnostics.assign_attrs(transform=meaning),
            settings=estimate.settings | {"transform": record},
            notes=(*self.notes, *own),
            parameters=estimate.parameters | parameters,
            carried=None if estimate.carried is None else estimate.carried.assign_attrs(attributes),
        )

    def restored(self, estimate: Estimate, grid: Grid, mask: np.ndarray, day: date) -> Estimate:
        """Return an estimate's maps in the values' own units."""
        rows, columns = np.nonzero(mask)
        return restored(estimate, self.scale.at(grid, grid.x[columns], grid.y[rows], day), mask)


def choose_transformation(
    options: FitOptions, workers: Workers, period: Period, continuity: Continuity
) -> tuple[Transformation, Continuity]:
    """Choose the scale, and return it with what earlier nights hand on that is on it."""
    name, first = options.transform, period.problems[period.wanted[0]]
    survey = survey_values(period, options.seed, workers)
    if continuity.carried is None or (name == "poq" and earlier_poq(continuity) is None):
        # Refuse too few or constant values here, in their own units and before a POQ is fitted.
        values = survey.rows[:, -1] if survey.count else np.zeros(1)
        judge_pixels(survey.signs, first.mask, values[0], np.ptp(values))
    scale: TransformScale = Log() if name == "log" else Sqrt()
    notes: list[str] = []
    if name == "poq":
        with one_thread():
            scale, continuity, notes = choose_poq(first.grid, survey, continuity)
    notes += _check_domain(name, scale, survey)
    slope = _typical_slope(scale, first.grid, survey) or _earlier_slope(continuity)
    return Transformation(name, scale, slope, survey.outside(scale.domain), notes), continuity


def _fit_transformed(
    fit: Fit,
    options: FitOptions,
    workers: Workers,
    period: Period,
    progress: Progress,
    continuity: Continuity,
) -> dict[date, Estimate]:
    chosen, continuity = choose_transformation(options, workers, period, continuity)
    first = period.problems[period.wanted[0]]
    estimates = fit(chosen.onto_scale(period), progress, continuity)
    for day, estimate in estimates.items():
        estimates[day] = chosen.restored(chosen.described(estimate), first.grid, first.mask, day)
    return estimates


def _check_domain(name: str, scale: TransformScale, survey: Survey) -> list[str]:
    """Return a note if values lie outside the transform's domain; InputError if many do."""
    if not (outside := survey.outside(scale.domain)):
        return []
    kind = "zero or negative" if scale.domain == "positive" else "negative"
    cause = (
        f"{outside} of {survey.count} values are {kind}, which the transform {name} cannot take."
    )
    if outside > _MOST_LEFT_OUT * survey.count:
        other = "poq" if survey.outside("non-negative") and name != "poq" else "sqrt"
        raise InputError(f"{cause} Use {other}, or if they mark gaps, declare them as missing.")
    return [f"{cause} They are left out."]


def _typical_slope(scale: TransformScale, grid: Grid, survey: Survey) -> float | None:
    """Return the transform's median slope over the middle day's sample, to convert stated SDs."""
    x, y, days, values = survey.sample(scale.domain)
    if not (values != 0).any():
        return None
    day = np.sort(days[values != 0])[np.count_nonzero(values) // 2]
    own = (values != 0) & (days == day)
    local = scale.at(grid, x[own], y[own], date.fromordinal(int(day)))
    small = 1e-6 * np.abs(values[own])
    return float(np.median(local.error(local.forward(values[own]), small) / small))


def _earlier_slope(continuity: Continuity) -> float:
    """Return the slope that an earlier fit handed on, for a night with no values to measure it."""
    carried = {} if continuity.carried is None else continuity.carried.attrs
    return float(continuity.parameters.get(_SLOPE_KEY, carried.get(_SLOPE_KEY, 1.0)))


def _transformed(problem: Problem, scale: TransformScale, day: date, slope: float) -> Problem:
    traits = {
        source: replace(
            own,
            correlated_sd=own.correlated_sd * slope,
            usual_offset=own.usual_offset * slope,
            systematic_sd=own.systematic_sd and own.systematic_sd * slope,
        )
        for source, own in problem.traits.items()
    }
    batches = [partial(_load, batch, scale, problem.grid, day) for batch in problem.batches]
    covariates = [replace(each, expected_slope=None) for each in problem.covariates]
    background = _background_on(scale, problem, day, slope)
    return replace(
        problem, batches=batches, traits=traits, background=background, covariates=covariates
    )


def _background_on(
    scale: TransformScale, problem: Problem, day: date, slope: float
) -> Covariate | None:
    """Transform the background. A value outside the transform's domain becomes a hole."""
    if (given := problem.background) is None:
        return None
    grid, known = problem.grid, problem.mask & np.isfinite(given.values)
    usable = known & in_domain(given.values, scale.domain)
    if usable.sum() <= known.sum() / 2:
        raise InputError(
            f"{day}: most of the background is not {scale.domain}, as the transform needs. Give it "
            "in the observations' own units."
        )
    rows, columns = np.nonzero(usable)
    z = scale.at(grid, grid.x[columns], grid.y[rows], day).forward(
        given.values[usable].astype(float)
    )
    return replace(
        given, values=on_grid(usable, z.astype(np.float32)), level_sd=given.level_sd * slope
    )


def _load(batch: PixelBatch, scale: TransformScale, grid: Grid, day: date) -> Pixels:
    """Load and transform a batch. Where no error is stated, noise is uniform on the new scale."""
    pixels = batch()
    pixels = pixels.select(
        in_domain(pixels.value, scale.domain) & (grid.cell(pixels.x, pixels.y) >= 0)
    )
    local = scale.at(grid, pixels.x, pixels.y, day)
    z = local.forward(pixels.value.astype(float))
    return replace(pixels, value=z, error=local.error(z, pixels.error.astype(float)))
