"""Rough fits on a tree with few knots: a starting point, and the choice of smoothness."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.mra.importance import Gaussian, find_mode, first_guess, laplace
from spatial_core.engines.mra.model import Model
from spatial_core.engines.mra.places import COLUMN, DAY, ROW, Places
from spatial_core.validation.holdouts import like_the_gaps
from spatial_core.validation.scores import gaussian_scores

_SMOOTHNESSES = (0.5, 1.5, 2.5)
_KNOTS = 16
_MOST_POINTS, _PATCH_CELLS = 12_000, 32
# With fewer points a hold-out says little, and the roughest field is the safest.
_FEWEST_POINTS = 100
# One hold-out cannot show a smaller gain in CRPS, and the rougher field has the safer intervals.
_LEAST_GAIN = 0.02


class Pilot(NamedTuple):
    smoothness: float
    guess: Gaussian
    crps: dict[float, float]  # Of each smoothness tried, in the sample's scale.


def run_pilot(model: Model, day: int, workers: Workers, progress: Callable[[float], None]) -> Pilot:
    """Likelihood favours a smooth field with a short range, which fills wide gaps badly.

    So the smoothness rises only while that helps to predict pixels withheld like `day`'s gaps.
    """
    rng, given = np.random.default_rng(model.seed), model.settings.smoothness
    rough = model.with_settings(
        knots=_KNOTS, splits=None, leaf_points=128, knot_placement="boundaries", thinning=1
    )
    patches = _some_patches(rough, rng)
    chooses = given is None and len(model.observed) >= _FEWEST_POINTS
    withheld = _withheld(model, day, rng) if chooses else None
    best, mode, scores = given or _SMOOTHNESSES[0], model.prior.mean, {}
    for tried, smoothness in enumerate(_SMOOTHNESSES if chooses else [best]):
        progress(tried / 4)
        own = patches.with_settings(smoothness=smoothness)
        found = find_mode(_density(own, workers), own.prior, mode, len(own.observed))
        if withheld is not None:
            own = rough.with_settings(smoothness=smoothness)
            scores[smoothness] = _score(own, found, withheld, workers)
            if tried and scores[smoothness] > (1 - _LEAST_GAIN) * scores[best]:
                break
        best, mode = smoothness, found
    progress(0.75)
    guess = first_guess(mode, model.prior)
    for own in dict.fromkeys([patches, rough]):
        density = _density(own.with_settings(smoothness=best), workers)
        guess, _ = laplace(density, guess, model.prior)
    return Pilot(best, guess, scores)


def _density(model: Model, workers: Workers) -> Callable[[np.ndarray], float]:
    approximation = model.approximate(workers)
    return lambda parameters: model.log_posterior(approximation, parameters).log_likelihood


def _some_patches(model: Model, rng: np.random.Generator) -> Model:
    observed = model.observed
    if len(observed) <= _MOST_POINTS:
        return model
    squares = observed.index[:, :DAY] // _PATCH_CELLS
    _, patch = np.unique(squares @ [1, model.problem.grid.x.size], return_inverse=True)
    order = np.argsort(rng.permutation(patch.max() + 1)[patch], kind="stable")
    share = _MOST_POINTS / len(observed)
    kept = observed.take(np.sort(order[:_MOST_POINTS]))
    return replace(
        model, observed=kept, repeats=share * model.repeats, scatter=share * model.scatter
    )


def _withheld(model: Model, day: int, rng: np.random.Generator) -> np.ndarray:
    """On `day`, or on the fullest day if that one has too little."""
    index, mask = model.observed.index, model.problem.mask
    counts = np.bincount(index[:, DAY], minlength=day + 1)
    today = index[:, DAY] == (day if counts[day] >= counts.max() / 10 else counts.argmax())
    seen = np.zeros_like(mask)
    seen[index[today, ROW], index[today, COLUMN]] = True
    withheld = today & like_the_gaps(seen, mask, rng)[index[:, ROW], index[:, COLUMN]]
    return withheld if withheld.any() else np.arange(len(index)) % 4 == 0


def _score(model: Model, parameters: np.ndarray, withheld: np.ndarray, workers: Workers) -> float:
    test, covariance = model.observed.take(withheld), model.covariance(parameters)
    columns = test.columns * (np.arange(test.columns.shape[1]) > 0)
    targets = Places(test.index, test.position, columns, test.weight)
    training = replace(model, observed=model.observed.take(~withheld))
    mean, variance = training.approximate(workers, targets=targets).predict(covariance)
    sd = np.sqrt(variance + covariance.noise_sd**2 / test.weight)
    return gaussian_scores(test.columns[:, 0], mean, sd)["crps"]
