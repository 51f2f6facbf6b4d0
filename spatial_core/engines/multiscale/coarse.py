"""Joint draws of the coarse field and the trend, and updates of the coarse field's parameters."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.special import expit

from spatial_core.geometry.mesh import Mesh
from spatial_core.linalg.lanes.dissection import dissect
from spatial_core.linalg.lanes.factor import SingleFactor
from spatial_core.linalg.matvec import Spread
from spatial_core.linalg.optimise import shortened
from spatial_core.models.priors import Prior
from spatial_core.models.spde import (
    FIELD_PARAMETERS,
    LOG_RANGE,
    LOG_SD,
    Spde,
    oscillating_precision,
)

OSCILLATION = 2  # The index of logit θ among the coarse field's parameters.
_DIFFERENCE_STEP = 0.05
# The log determinant is interpolated from six log ranges this far apart, to about 1e-9 a vertex.
_RANGE_STEP, _RANGE_POINTS = 0.1, np.arange(-2, 4)


@dataclass(frozen=True, eq=False)
class CoarsePrior:
    """The coarse field's precision at one log SD, log range and, if it oscillates, logit θ."""

    values: np.ndarray
    precision: sp.csr_matrix
    log_determinant: float


class CoarseField:
    """The coarse field's mesh, which makes its prior and factorises on its wide pattern.

    With a `steepness`, its SD is always that multiple of its range.
    """

    def __init__(self, mesh: Mesh, steepness: float | None = None) -> None:
        self._spde, self._steepness = Spde(mesh.elements), steepness
        self.stencil, coordinates = self._spde.stencil, mesh.across_cuts()
        self._fronts = dissect(*self.stencil.wide_pattern, coordinates)
        self._narrow = dissect(self.stencil.narrow_indptr, self.stencil.narrow_indices, coordinates)
        self._determinants: dict[int, float] = {}

    def factorise(self, values: np.ndarray) -> SingleFactor:
        return SingleFactor(self._fronts, values)

    def prior(self, values: np.ndarray) -> CoarsePrior:
        if self._steepness is not None:
            values = values.copy()
            values[LOG_SD] = values[LOG_RANGE] + np.log(self._steepness)
        if values.size > OSCILLATION:
            sd, field_range = np.exp(values[:OSCILLATION])
            entries = oscillating_precision(self._spde, sd, field_range, expit(values[OSCILLATION]))
            log_determinant = self.factorise(entries).log_determinant
            return CoarsePrior(values, self.stencil.wide(entries), log_determinant)
        parameters = np.zeros((self.stencil.size, FIELD_PARAMETERS))
        parameters[:, : values.size] = values
        below, fraction = divmod(values[LOG_RANGE] / _RANGE_STEP, 1)
        known = [self._determinant(int(below + point)) for point in _RANGE_POINTS]
        at_unit_sd = np.polyval(np.polyfit(_RANGE_POINTS, known, len(known) - 1), fraction)
        log_determinant = at_unit_sd - 2 * self.stencil.size * values[LOG_SD]
        return CoarsePrior(
            values, self.stencil.wide(self._spde.precision(parameters)), log_determinant
        )

    def _determinant(self, step: int) -> float:
        """Return log|Q| at an SD of 1 and a log range of so many steps, from the narrower K."""
        if step not in self._determinants:
            parameters = np.array([0, step * _RANGE_STEP, 0, 0])
            of_operator = SingleFactor(self._narrow, self._spde.operator(parameters).data)
            of_weights = np.log(self._spde.row_weights(parameters)).sum()
            self._determinants[step] = 2 * (of_operator.log_determinant + of_weights)
        return self._determinants[step]


@dataclass(frozen=True, eq=False)
class _JointFactor:
    """The Cholesky factor [[L, 0], [Wᵀ, R]] of the joint precision of field and coefficients."""

    prior: CoarsePrior
    field: SingleFactor
    cross: np.ndarray
    trend: np.ndarray


class CoarseSystem:
    """The joint precision of the coarse field and the coefficients, under a Gaussian likelihood.

    `field` is the likelihood's curvature M for the field, on whose mesh the `polynomial` columns
    lie. For any covariates, `cross` is their curvature with the field, and `covariates` their own.
    """

    def __init__(
        self,
        mesh: CoarseField,
        field: sp.csr_matrix,
        polynomial: np.ndarray,
        cross: np.ndarray,
        covariates: np.ndarray,
        trend_precision: np.ndarray,
    ) -> None:
        self.mesh, self.trend_precision = mesh, trend_precision
        self._field, self._cross = mesh.stencil.widen(field), np.hstack([field @ polynomial, cross])
        self._polynomial, self._covariates = polynomial, covariates
        self._latest: list[_JointFactor] = []

    def factorised(self, prior: CoarsePrior) -> _JointFactor:
        # The two latest factors serve a Metropolis step, whichever way it goes.
        found = next((kept for kept in self._latest if kept.prior is prior), None)
        if found is None:
            factor = self.mesh.factorise(prior.precision.data + self._field)
            cross = factor.whiten(self._cross)
            # For columns X on the mesh, XᵀM − XᵀM(Q + M)⁻¹M = XᵀQ(Q + M)⁻¹M, which does not
            # cancel away when the noise is tiny.
            split, schur = self._polynomial.shape[1], np.diag(self.trend_precision)
            schur[:, :split] += cross.T @ factor.whiten(prior.precision @ self._polynomial)
            schur[split:, split:] += self._covariates - cross[:, split:].T @ cross[:, split:]
            trend = np.linalg.cholesky(schur)  # It reads the lower triangle alone.
            found = _JointFactor(prior, factor, cross, trend)
        self._latest = [found, *(kept for kept in self._latest if kept is not found)][:2]
        return found


@dataclass(frozen=True, eq=False)
class CoarseConditional:
    """The Gaussian conditional of the coarse field and the coefficients.

    It is a system with the log likelihood's slope at their present values. Working in increments
    from those keeps the sums small when the noise is tiny.
    """

    system: CoarseSystem
    field: np.ndarray
    coefficients: np.ndarray
    field_slope: np.ndarray
    trend_slope: np.ndarray

    def draw(self, prior: CoarsePrior, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw increments to the field and the coefficients, as two columns: mean and deviation."""
        factors, white_field, white_trend = self._whitened(prior)
        white = np.column_stack([white_trend, rng.standard_normal(white_trend.size)])
        trend = solve_triangular(factors.trend, white, lower=True, trans="T")
        white = np.column_stack([white_field, rng.standard_normal(white_field.size)])
        return factors.field.unwhiten(white - factors.cross @ trend), trend

    def log_marginal(self, prior: CoarsePrior) -> float:
        """Return the parameters' log likelihood, with field and coefficients integrated out."""
        factors, white_field, white_trend = self._whitened(prior)
        posterior = factors.field.log_determinant + 2 * np.log(np.diag(factors.trend)).sum()
        gain = white_field @ white_field + white_trend @ white_trend
        energy = self.field @ (prior.precision @ self.field)
        return 0.5 * float(prior.log_determinant - posterior + gain - energy)

    def metropolis(
        self, current: CoarsePrior, prior: Prior, root: np.ndarray, rng: np.random.Generator
    ) -> tuple[CoarsePrior, float]:
        """Return a random-walk step of covariance root rootᵀ, and its chance of acceptance."""
        values = current.values.copy()
        values[prior.free] += root @ rng.standard_normal(prior.free.size)
        before = self.log_marginal(current) + prior.log_density(current.values)
        try:
            proposed = self.system.mesh.prior(values)
            gain = self.log_marginal(proposed) + prior.log_density(values) - before
        except np.linalg.LinAlgError:
            return current, 0.0
        acceptance = float(np.exp(min(gain, 0)))
        return (proposed if rng.random() < acceptance else current), acceptance

    def newton(
        self, current: CoarsePrior, prior: Prior, spread: Spread
    ) -> tuple[CoarsePrior, np.ndarray]:
        """Step towards the parameters' mode, and also return a root of the covariance there."""
        free, mesh = prior.free, self.system.mesh
        moves = _DIFFERENCE_STEP * np.eye(current.values.size)[free]
        level = self.log_marginal(current)

        def rise(move: np.ndarray) -> float:
            return self.log_marginal(mesh.prior(current.values + move)) - level

        up, down = np.reshape(spread(rise, [*moves, *-moves]), (2, -1))
        curvature = np.diag(-(up + down))
        for i, j in combinations(range(free.size), 2):
            both, apart = moves[i] + moves[j], (up + down)[[i, j]].sum()
            curvature[i, j] = curvature[j, i] = (apart - sum(spread(rise, [both, -both]))) / 2
        sizes, axes = np.linalg.eigh(curvature / _DIFFERENCE_STEP**2)
        covariance = np.linalg.inv(axes * np.abs(sizes) @ axes.T + prior.precision)
        step = covariance @ ((up - down) / (2 * _DIFFERENCE_STEP) + prior.gradient(current.values))
        values = current.values.copy()
        values[free] += shortened(step)
        # The SD and range lie on a ridge, along which the curvature is no guide.
        values = values.clip(*prior.quantiles.T)
        return mesh.prior(values), np.linalg.cholesky(covariance)

    def _whitened(self, prior: CoarsePrior) -> tuple[_JointFactor, np.ndarray, np.ndarray]:
        factors = self.system.factorised(prior)
        field = factors.field.whiten(self.field_slope - prior.precision @ self.field)
        slope = self.trend_slope - self.system.trend_precision * self.coefficients
        trend = solve_triangular(factors.trend, slope - factors.cross.T @ field, lower=True)
        return factors, field, trend
