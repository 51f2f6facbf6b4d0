"""What workers do for a batch of regions, in each of the steps."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from spatial_core.engines.local.laplace import RegionFit, fit_region
from spatial_core.engines.local.patch import Patch, Spectrum
from spatial_core.engines.local.quadrature import log_cpo, nodes

# Enough to rank the levels of smoothing, at a fifth of the cost of five points.
_SCORING_ORDER = 3


def fit_regions(batch: list[tuple[Patch, float]]) -> list[RegionFit]:
    return [fit_region(patch, radius) for patch, radius in batch]


class Scoring(NamedTuple):
    """A region with its posterior at each level of smoothing."""

    patch: Patch
    means: np.ndarray
    covariances: np.ndarray


def score_regions(batch: list[Scoring]) -> list[np.ndarray]:
    """Each region's sum of log CPO, by level."""
    return [_score(_trimmed(each.patch)[0], each.means, each.covariances) for each in batch]


def _score(patch: Patch, means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    distance, totals = cdist(patch.position, patch.position), []
    for mean, covariance in zip(means, covariances, strict=True):
        groups, weights = nodes(mean, covariance, _SCORING_ORDER)
        ordinates = [Spectrum.of(patch, distance, group).log_ordinates() for group in groups]
        totals.append(log_cpo(np.concatenate(ordinates), weights.ravel()).sum())
    return np.array(totals)


class Refit(NamedTuple):
    """A region's points with those around it, its posterior, and the places that it predicts."""

    patch: Patch
    mean: np.ndarray
    covariance: np.ndarray
    order: int
    position: np.ndarray
    columns: np.ndarray


def refit_regions(batch: list[Refit]) -> list[np.ndarray]:
    """Step 3: each region's means and variances, mixed over its parameters' posterior."""
    return [_refit(each) for each in batch]


def _refit(task: Refit) -> np.ndarray:
    patch, present = _trimmed(task.patch)
    among, between = (cdist(at, patch.position) for at in (patch.position, task.position))
    moments = np.zeros((2, len(task.position)))
    for group, weights in zip(*nodes(task.mean, task.covariance, task.order), strict=True):
        mean, variance = Spectrum.of(patch, among, group).predict(between, task.columns[:, present])
        moments += weights @ mean, weights @ (variance + mean**2)
    unseen = np.sum(task.columns[:, ~present] ** 2, axis=1)
    return np.array([moments[0], np.maximum(moments[1] - moments[0] ** 2, 0) + unseen])


def _trimmed(patch: Patch) -> tuple[Patch, np.ndarray]:
    """Without the columns of classes and sources that it lacks, and which columns are left."""
    present = np.count_nonzero(patch.columns, axis=0) > 0
    return patch._replace(columns=patch.columns[:, present]), present
