"""Precision roots of fields that change from day to day, on any set of days.

The autoregressive and the heat model start from the Matérn field of `spde`. Over a step of Δ days,
the largest patterns keep the correlation φ, which is that of one day to the power Δ.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from spatial_core.linalg.precision_roots import Root, weighted, with_values
from spatial_core.models.spde import LOG_RANGE, Spde

# Takes a step's length in days to the root's blocks on the earlier and the later day.
_Step = Callable[[float], tuple[sp.csr_matrix, sp.csr_matrix]]


def matern(spde: Spde, parameters: np.ndarray) -> sp.csr_matrix:
    """Return the root F of the Matérn precision, with FᵀF = Q."""
    return weighted(spde.operator(parameters), spde.row_weights(parameters))


def autoregressive(first: sp.csr_matrix, days: np.ndarray, correlation: float) -> Root:
    """Return the root of AR(1) ⊗ the field whose root is `first`. All patterns fade at one rate."""

    def step(length: float) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        phi = correlation**length
        later = first.data / np.sqrt(1 - phi**2)
        return with_values(first, -phi * later), with_values(first, later)

    return _chain(first, days, step)


def heat(
    spde: Spde,
    parameters: np.ndarray,
    days: np.ndarray,
    correlation: float,
    velocity: tuple[float, float],
) -> Root:
    """Return the root of implicit steps of (γ ∂ₜ + γ v·∇ + κ′² − ∇·H∇) x = noise.

    Small patterns fade faster. γ and κ′ are set so that, with no velocity, the largest and the
    smallest keep the Matérn field's variance. `velocity` is east and north, in lengths a day.
    """
    operator, weights = spde.operator(parameters), spde.row_weights(parameters)
    mass = sp.diags(8 * np.exp(-2 * parameters[LOG_RANGE]) * spde.mass, format="csr")
    flow = 8 * np.exp(-2 * parameters[LOG_RANGE]) * spde.advection(*velocity)

    def step(length: float) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        phi = correlation**length
        gain = 1 / np.sqrt(1 - phi**2)
        later = operator + (gain - 1) * mass + phi * gain * length * flow
        return weighted(-phi * gain * mass, weights), weighted(later, weights)

    return _chain(weighted(operator, weights), days, step)


def _chain(first: sp.csr_matrix, days: np.ndarray, step: _Step) -> Root:
    lengths = np.diff(days).tolist()
    steps = {length: step(length) for length in set(lengths)}
    later = [{t: steps[length][0], t + 1: steps[length][1]} for t, length in enumerate(lengths)]
    return Root.of([{0: first}, *later])
