"""Gauss-Hermite quadrature over a normal posterior for a region's parameters."""

from itertools import product

import numpy as np
from numpy.polynomial.hermite import hermgauss
from scipy.special import logsumexp


def nodes(mean: np.ndarray, covariance: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in `order` groups that each share the first parameter, and weights that sum to 1.

    An order of 1 gives the mode alone.
    """
    roots, weights = hermgauss(order)
    picks = np.array(list(product(range(order), repeat=mean.size)))
    points = mean + np.sqrt(2) * roots[picks] @ np.linalg.cholesky(covariance).T
    shares = weights[picks].prod(axis=1) / np.pi ** (mean.size / 2)
    return points.reshape(order, -1, mean.size), shares.reshape(order, -1)


def log_cpo(log_ordinates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each point's log CPO, from its log density given the others at each node.

    The harmonic mean takes the point's own influence back out of the parameters' posterior.
    """
    return -logsumexp(-log_ordinates, axis=0, b=weights[:, None])
