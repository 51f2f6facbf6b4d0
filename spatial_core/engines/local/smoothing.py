"""Step 2: each parameter's modes smoothed across regions, weighted by their uncertainty."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.local.surface import Surface, smooth

# The paper's logs of the smoother's precision, for modes scaled to unit SD. Higher is smoother.
LEVELS = (-7.5, -5.0, -2.5, 0.0, 2.5, 5.0)
# Of the constant about which the modes vary.
_LEVEL_PRECISION = 1e-4


class Posteriors(NamedTuple):
    """Normal, with a row for each region. `at_vertices` is a smoothed mean's surface."""

    mean: np.ndarray
    covariance: np.ndarray
    at_vertices: np.ndarray | None = None


def smooth_modes(
    prior: sp.spmatrix, rows: sp.csr_matrix, modes: np.ndarray, sds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The posterior mean and variance of `rows` times the unknowns, and the unknowns' mean."""
    smoothed = smooth(prior, rows, modes, sds**-2)
    return *smoothed.at(rows), smoothed.mean


def smooth_posteriors(own: Posteriors, surface: Surface, level: float, extent: float) -> Posteriors:
    """With a Matérn field whose range is half the domain."""
    count, sds = len(own.mean), np.sqrt(np.diagonal(own.covariance, axis1=1, axis2=2))
    field, _ = surface.field_precision(np.exp(-level / 2), max(extent / 2, 2 * surface.spacing))
    prior = sp.block_diag([field, [[_LEVEL_PRECISION]]])
    rows = sp.hstack([surface.to_centres, np.ones((count, 1))], format="csr")
    centre, spread = own.mean.mean(axis=0), np.maximum(own.mean.std(axis=0), sds.min(axis=0))
    found = [
        smooth_modes(prior, rows, modes, sd)
        for modes, sd in zip(((own.mean - centre) / spread).T, (sds / spread).T, strict=True)
    ]
    mean, variance, unknowns = (np.column_stack(part) for part in zip(*found, strict=True))
    # Each region keeps its own correlations, without which quadrature would leave the ridge.
    shrinking = np.sqrt(variance) * spread / sds
    covariance = own.covariance * shrinking[:, :, None] * shrinking[:, None, :]
    at_vertices = centre + spread * (unknowns[:-1] + unknowns[-1])
    return Posteriors(centre + spread * mean, covariance, at_vertices)
