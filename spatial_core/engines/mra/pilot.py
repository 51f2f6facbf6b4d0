"""Rough fits on a tree with few knots, which choose the smoothness and a starting point."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spatial_core.cluster.workers import Workers
from spatial_core.engines.mra.importance import Proposal, find_mode, first_guess, laplace
from spatial_core.engines.mra.model import MraModel
from spatial_core.engines.mra.nugget import nugget_sd
from spatial_core.engines.mra.tree import COLUMN, DAY, ROW
from spatial_core.validation.holdouts import pilot_holdout
from spatial_core.validation.scores import gaussian_scores

_KNOTS = 16
_MOST_POINTS, _PATCH_CELLS = 12_000, 32
# With fewer points a hold-out says little, and the roughest field is the safest.
_FEWEST_POINTS = 100
# Errors in one gap go together, so the hold-out is scored in this many groups of nearby pixels.
_GROUPS = 16
# A noise below this share of the nugget is short of it by more than chance.
_SHORTFALL = 0.75


class PilotFit(NamedTuple):
    model: MraModel  # With its smoothness chosen.
    guess: Proposal
    crps: dict[float, float]  # The hold-out score of each smoothness tried, in scaled units.


class _SmoothnessTrial(NamedTuple):
    smoothness: float
    mode: np.ndarray
    noise_sd: float
    log_posterior: float
    scores: np.ndarray  # CRPS by group.

    def clearly_beats(self, other: "_SmoothnessTrial") -> bool:
        gains = other.scores - self.scores
        return bool(gains.mean() * np.sqrt(gains.size) > 2 * gains.std())


def run_pilot(
    model: MraModel, day: int, workers: Workers, progress: Callable[[float], None]
) -> PilotFit:
    """Choose the smoothness by a hold-out on `day`, and roughly fit the other parameters."""
    rng, given = np.random.default_rng(model.seed), model.settings.smoothness
    rough = model.with_settings(
        knots=_KNOTS, splits=None, leaf_points=128, knot_placement="boundaries", thinning=1
    )
    patches = _some_patches(rough, rng)
    chooses = given is None and len(model.observed) >= _FEWEST_POINTS
    withheld = _withheld(model, day, rng) if chooses else None

    def trial(smoothness: float) -> _SmoothnessTrial:
        progress(smoothness / 4)
        own = patches.with_settings(smoothness=smoothness)
        density = _density(own, workers)
        mode = find_mode(density, own.prior, own.prior.mean, len(own.observed))
        log_posterior, own = density(mode), rough.with_settings(smoothness=smoothness)
        scores = np.zeros(0) if withheld is None else _scores(own, mode, withheld, workers)
        noise_sd = own.covariance(mode).noise_sd
        return _SmoothnessTrial(smoothness, mode, noise_sd, log_posterior, scores)

    best, *others = _compare(trial) if chooses else [trial(given or 0.5)]
    progress(0.75)
    least_noise = model.least_noise
    # Too rough a field would take in all the noise, and claim to know observed cells exactly.
    if chooses and best.smoothness == 0.5 and "noise_sd" not in model.settings.priors:
        nugget = nugget_sd(model.observed, rng)
        least_noise = nugget if best.noise_sd < _SHORTFALL * nugget else least_noise

    def chosen(own: MraModel) -> MraModel:
        return replace(own, least_noise=least_noise).with_settings(smoothness=best.smoothness)

    guess = first_guess(best.mode, model.prior)
    for own in dict.fromkeys([patches, rough]):
        guess, _ = laplace(_density(chosen(own), workers), guess, model.prior)
    crps = {each.smoothness: float(each.scores.mean()) for each in (best, *others) if chooses}
    return PilotFit(chosen(model), guess, dict(sorted(crps.items())))


def _compare(trial: Callable[[float], _SmoothnessTrial]) -> list[_SmoothnessTrial]:
    """Try smoother fields while they help, and return the trials with the best first.

    Likelihood alone favours a smooth field with a short range, which fills wide gaps badly. So a
    smoother field must also predict better the pixels that are withheld like the day's gaps.
    """
    rough, middle = trial(0.5), trial(1.5)
    is_likelier = middle.log_posterior > rough.log_posterior
    wins_both = is_likelier and middle.scores.mean() < rough.scores.mean()
    if not (wins_both or middle.clearly_beats(rough)):
        return [rough, middle]
    smooth = trial(2.5)
    return [smooth, middle, rough] if smooth.clearly_beats(middle) else [middle, smooth, rough]


def _density(model: MraModel, workers: Workers) -> Callable[[np.ndarray], float]:
    approximation = model.approximate(workers)
    return lambda parameters: model.log_posterior(approximation, parameters).log_likelihood


def _some_patches(model: MraModel, rng: np.random.Generator) -> MraModel:
    """Cut a large model down to the observations in some random squares of cells."""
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


def _withheld(model: MraModel, day: int, rng: np.random.Generator) -> np.ndarray:
    """Mark points to withhold on `day`, or on the fullest day if `day` has too few."""
    index, mask = model.observed.index, model.problem.mask
    counts = np.bincount(index[:, DAY], minlength=day + 1)
    today = index[:, DAY] == (day if counts[day] >= counts.max() / 10 else counts.argmax())
    seen = np.zeros_like(mask)
    seen[index[today, ROW], index[today, COLUMN]] = True
    withheld = today & pilot_holdout(seen, mask, rng)[index[:, ROW], index[:, COLUMN]]
    return withheld if withheld.any() else np.arange(len(index)) % 4 == 0


def _scores(
    model: MraModel, parameters: np.ndarray, withheld: np.ndarray, workers: Workers
) -> np.ndarray:
    test, covariance = model.observed.take(withheld), model.covariance(parameters)
    columns = test.columns * (np.arange(test.columns.shape[1]) > 0)
    targets = replace(test, columns=columns)
    training = replace(model, observed=model.observed.take(~withheld))
    mean, variance = training.approximate(workers, targets=targets).predict(covariance)
    sd = np.sqrt(variance + covariance.noise_sd**2 / test.weight)
    groups = np.array_split(KDTree(test.position, 1).indices, min(_GROUPS, len(test)))
    return np.array([gaussian_scores(test.columns[g, 0], mean[g], sd[g])["crps"] for g in groups])
