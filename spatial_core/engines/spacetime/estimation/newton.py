"""Newton steps toward the parameters' posterior mode, on the summed likelihoods of samples."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spatial_core.cluster.workers import ResidentCall, Workers
from spatial_core.engines.spacetime.estimation.likelihood import (
    LikelihoodTerms,
    PatchModel,
    likelihood_terms,
)
from spatial_core.engines.spacetime.estimation.samples import size_of
from spatial_core.engines.spacetime.fields import VARYING_BY_DAY
from spatial_core.engines.spacetime.parameters import ParameterSet
from spatial_core.linalg.optimise import bounded_newton_step
from spatial_core.models.priors import Prior

_DAY_MULTIPLIER_SD = 0.3
# The log likelihood runs to tens of thousands, and a gain this small changes no map.
_NEGLIGIBLE_GAIN = 3.0
# A Newton step leaves about this share of the gain that it promised for the steps after it.
_LEFT_BY_A_STEP = 0.15
# The most for each reading that a last step may promise. With few, the parameters are vague, and
# a step that promises little may still be long.
_LAST_GAIN = 4e-4
_FAR_GAIN = 0.03  # For each reading, promised by a step that ends far from the mode.
_NEAR_REACH = 0.5  # The longest step near the mode, where a small variance tends to overshoot.
_LEAST_SWING = 0.15


@dataclass
class NewtonState:
    """The best point so far, and the next move of the free parameters to try from it."""

    best: np.ndarray
    move: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    height: float = -np.inf  # The log posterior at `best`.
    reach: np.ndarray | float = 1.0  # The trust region's half-width in each parameter.
    promised: float = 0.0  # The gain that the curvature predicts for `move`.
    steps: int = 0
    settled: bool = False


class ParameterEstimator:
    """A trust-region Newton search for the posterior mode, summing the likelihoods of samples.

    It ends with a step that leaves a negligible gain, or less than `slack` for each reading.
    """

    def __init__(
        self, parameters: ParameterSet, samples: list[PatchModel], workers: Workers, slack: float
    ) -> None:
        self.samples, self._workers = samples, workers
        readings = sum(day.values.size for sample in samples for day in sample.model.days)
        exact = min(_NEGLIGIBLE_GAIN / _LEFT_BY_A_STEP, _LAST_GAIN * readings)
        self._last_gain = max(_NEGLIGIBLE_GAIN, exact, slack * readings / _LEFT_BY_A_STEP)
        self._far_gain = _FAR_GAIN * readings
        self.parameters = _with_day_multipliers(parameters, samples)
        names, self._free = self.parameters.names, self.parameters.prior.free
        # Samples of the same days see the same day effects, which must not count again.
        repeats = len(samples) / len({s.model.days[0].day for s in samples}) if samples else 1
        shared = np.array([repeats if names[i].startswith("day_") else 1 for i in self._free])
        self._precision = shared * np.diag(self.parameters.prior.precision)

    def start(self) -> NewtonState:
        parameters = self.parameters
        point = np.clip(parameters.prior.mean, parameters.lowest, parameters.highest)
        still = np.zeros(self._free.size)
        settled = not (still.size and self.samples)
        return NewtonState(point, still, still, np.diag(self._precision), settled=settled)

    def step(self, newton: NewtonState) -> None:
        """Try the state's move, keep it if the posterior rises, and choose the next one."""
        parameters, free, point = self.parameters, self._free, newton.best.copy()
        point[free] += newton.move
        is_far = not newton.steps or newton.promised > self._far_gain
        likelihood = self._likelihood_at(point, is_far, may_fail=newton.steps > 0)
        from_prior = (point - parameters.prior.mean)[free]
        height = likelihood.log_likelihood - float(self._precision @ from_prior**2) / 2
        newton.steps += 1
        gain = height - newton.height
        if gain > 0:
            newton.best, newton.height = point, height
            newton.slope = likelihood.slope - self._precision * from_prior
            newton.curvature = likelihood.curvature + np.diag(self._precision)
        if newton.steps > 1 and not gain > newton.promised / 10:
            newton.reach = np.minimum(newton.reach, np.abs(newton.move).max()) / 2
        else:
            self._adapt_reach(newton, 1 if is_far else _NEAR_REACH)
        newton.move = move = self._best_move(newton)
        newton.promised = float(newton.slope @ move - move @ newton.curvature @ move / 2)
        if gain > 0 and newton.promised < self._last_gain:
            newton.best[free] += move  # So short a step needs no trial.
            newton.settled = True
        newton.settled |= newton.promised < _NEGLIGIBLE_GAIN or abs(gain) < _NEGLIGIBLE_GAIN

    def sds(self, newton: NewtonState) -> dict[str, float]:
        sds = self.parameters.prior.sd.copy()
        if newton.steps:
            sds[self._free] = np.sqrt(np.abs(np.diag(np.linalg.inv(newton.curvature))))
        return self.parameters.values(sds)

    def _adapt_reach(self, newton: NewtonState, longest: float) -> None:
        """Widen the region after a good move, but halve it for a parameter that swings back."""
        came = np.abs(newton.move)
        newton.reach = np.maximum(2 * came, newton.reach).clip(max=longest)
        back = -np.sign(newton.move) * self._best_move(newton)
        swings = (came > _LEAST_SWING) & (back > came / 2) & (back < 2 * came)
        newton.reach = np.where(swings, came / 2, newton.reach)

    def _best_move(self, newton: NewtonState) -> np.ndarray:
        room = (bound - newton.best for bound in (self.parameters.lowest, self.parameters.highest))
        bounds = (np.clip(side[self._free], -newton.reach, newton.reach) for side in room)
        return bounded_newton_step(newton.slope, newton.curvature, *bounds)

    def _likelihood_at(self, point: np.ndarray, is_far: bool, may_fail: bool) -> LikelihoodTerms:
        names = [self.parameters.names[i] for i in self._free]
        arguments = self.parameters.values(point), names, is_far
        # Each resident is a copy, so that what it caches goes when the workers release it.
        jobs = [
            ResidentCall(sample.stream, size_of(sample), partial(replace, sample), arguments)
            for sample in self.samples
        ]
        try:
            by_sample = self._workers.run(likelihood_terms, jobs)
            return LikelihoodTerms._make(map(sum, zip(*by_sample, strict=True)))
        except np.linalg.LinAlgError:
            if not may_fail:
                raise
            return LikelihoodTerms(-np.inf, np.zeros(0), np.zeros(0))


def _with_day_multipliers(parameters: ParameterSet, samples: list[PatchModel]) -> ParameterSet:
    """Add a multiplier of each SD for each day, so that one rough day does not set the rule."""
    days = sorted({day.day for sample in samples for day in sample.model.days})
    if len(days) < 2 or samples[0].model.settings.stationary:
        return parameters
    names = [f"{name}@{day}" for name in filter(parameters.varies, VARYING_BY_DAY) for day in days]
    each = np.ones(len(names))
    mean = np.append(parameters.prior.mean, 0 * each)
    prior = Prior(mean, np.append(parameters.prior.sd, _DAY_MULTIPLIER_SD * each))
    bounds = np.append(parameters.lowest, -2 * each), np.append(parameters.highest, 2 * each)
    return ParameterSet(parameters.names + names, prior, *bounds)
