"""Moments and 95% intervals of weighted mixtures of normals, by a skew-normal where one fits."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr
from scipy.stats import skewnorm

_ENDS = np.array([0.025, 0.975])
# No skew-normal has more than 0.9953.
_MOST_SKEWNESS = 0.99


class Marginals(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    interval: np.ndarray  # The lower ends, then the upper.
    empirical: np.ndarray  # Whether it was too skewed, so that its own quantiles are given.


def marginals(means: np.ndarray, sds: np.ndarray, weights: np.ndarray) -> Marginals:
    """`means` and `sds` have a row for each weight. An SD of zero makes a plain weighted draw."""
    mean = weights @ means
    offsets = means - mean
    sd = np.sqrt(weights @ (offsets**2 + sds**2))
    varies = sd > 1e-12 * np.abs(mean)
    skewness = weights @ (offsets**3 + 3 * offsets * sds**2) / np.where(varies, sd, np.inf) ** 3
    empirical = np.abs(skewness) > _MOST_SKEWNESS
    # The method of moments: `shift` is the standard skew-normal's mean over its SD.
    shift = np.cbrt(2 * np.where(empirical, 0, skewness) / (4 - np.pi))
    delta = shift * np.sqrt(np.pi / 2 / (1 + shift**2))
    shape, scale = delta / np.sqrt(1 - delta**2), sd * np.sqrt(1 + shift**2)
    interval = mean - sd * shift + scale * skewnorm.ppf(_ENDS[:, None], shape)
    interval[:, empirical] = _quantiles(means[:, empirical], sds[:, empirical], weights)
    return Marginals(mean, sd, interval, empirical)


def _quantiles(means: np.ndarray, sds: np.ndarray, weights: np.ndarray) -> np.ndarray:
    low, high = (
        np.tile(end, (2, 1)) for end in ((means - 6 * sds).min(0), (means + 6 * sds).max(0))
    )
    for _ in range(50):
        middle = (low + high) / 2
        below = weights @ ndtr((middle[:, None] - means) / np.maximum(sds, 1e-100)) < _ENDS[:, None]
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high
