"""Blocks' fields η given their halos, and the likelihood of parameters with η integrated out.

Every array has a last axis of lanes, one for each block of a batch.
"""

from functools import cached_property

import numpy as np

from spatial_core.engines.multiscale.likelihood import (
    LOG_NOISE,
    GaussianLikelihood,
    PixelLikelihood,
)
from spatial_core.linalg.lanes.dissection import Fronts
from spatial_core.linalg.lanes.factor import LaneFactor
from spatial_core.linalg.lanes.sparse import (
    add_outer,
    dots,
    gram,
    times,
    transposed_times,
)
from spatial_core.linalg.simd import zero_rows
from spatial_core.models.spde import LaneSpde

_DIFFERENCE_STEP = 1e-6
# Rounding a factor to single precision moves a draw by about 1e-4 of its SD, and halves the
# memory that a sweep reads.
FACTOR_TYPE = np.float32


class BlockConditional:
    """The Gaussian distribution of each block's field given its halo, likelihood and parameters θ.

    `halo` is the field on all the template's vertices, with zeros at those that are `active`. With
    `marginal`, the prior is factorised too. A lane that cannot be factorised gives NaN.
    """

    def __init__(
        self,
        spde: LaneSpde,
        fronts: Fronts,
        active: np.ndarray,
        parameters: np.ndarray,
        likelihood: PixelLikelihood | GaussianLikelihood,
        halo: np.ndarray,
        marginal: bool = True,
    ) -> None:
        self._spde, self._parameters, self._likelihood = spde, parameters, likelihood
        self._stencil, self._active, self._halo = spde.stencil, active, halo
        self._root = spde.root(parameters)
        precision = gram(self._stencil, self._root)
        if marginal:
            self._prior_factor = LaneFactor(fronts, precision, active, FACTOR_TYPE)
        likelihood.add_matrix(precision)
        self._factor = LaneFactor(fronts, precision, active, FACTOR_TYPE)
        self._pull = -self._at_inner(self._root, times(self._stencil, self._root, halo))
        self._white = self._factor.whiten(self._pull + active * likelihood.slope(halo))

    def draw(self, noise: np.ndarray) -> np.ndarray:
        return self._factor.unwhiten(self._white + noise)

    def log_marginal(self) -> np.ndarray:
        """Return log ∫ likelihood(η, θ) p(η | halo, θ) dη, up to a constant."""
        determinants = self._prior_factor.log_determinant - self._factor.log_determinant
        _, whitened = self._shift_and_sum
        energies = dots(whitened[:, 0], whitened[:, 1])
        return 0.5 * (determinants - energies) + self._likelihood.log_likelihood(self._mean)

    def score(
        self, tent: np.ndarray, free: np.ndarray, probes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `log_marginal`'s gradient and curvature as the `free` parameters move by `tent`.

        The curvature is the average of the observed and expected information, which is never
        negative and takes only solves. The gradient's traces are estimated from `probes`, columns
        z with E zzᵀ = I. Prior and posterior share them, so that their errors cancel in the gaps.
        Here alone the lanes are the first axis.
        """
        stencil, root, (inner, count, lanes) = self._stencil, self._root, probes.shape
        fields, whitened = self._shift_and_sum
        # With Q = RᵀR, the gradient is the sum over R's entries of `slopes` times their change.
        slopes = zero_rows(*root.shape)
        add_outer(stencil, -0.5, whitened[:, ::-1], fields, slopes)
        for factor, sign in ((self._prior_factor, 1), (self._factor, -1)):
            draws = factor.unwhiten(probes)
            add_outer(stencil, sign / count, times(stencil, root, draws), draws, slopes)
        gradient, columns = np.empty((lanes, free.size)), np.empty((inner, free.size, lanes))
        of_field = np.flatnonzero(free != LOG_NOISE)
        shift, white_shift = fields[:, 0].copy(), whitened[:, 0].copy()
        for i in of_field:
            moved = self._parameters.copy()
            moved[:, free[i]] += _DIFFERENCE_STEP * tent
            change = self._spde.root(moved)
            change -= root
            columns[:, i] = self._at_inner(change, white_shift)
            columns[:, i] += self._at_inner(root, times(stencil, change, shift))
            gradient[:, i] = dots(slopes, change) / _DIFFERENCE_STEP
        columns[:, : of_field.size] /= _DIFFERENCE_STEP
        information = np.zeros((lanes, free.size, free.size))
        if own := of_field.size:
            information[:, :own, :own] = _products(self._prior_factor.whiten(columns[:, :own]))
        if LOG_NOISE in free:
            assert isinstance(self._likelihood, PixelLikelihood)
            noise = self._likelihood.noise_score(self._mean, tent)
            trace = dots(draws, times(stencil, noise.matrix, draws)[:inner]) / count
            gradient[:, -1] = noise.slope + trace
            columns[:, -1] = 2 * self._active * noise.residual
            # Below the floor the expected information vanishes, and only its share bounds a step.
            information[:, -1, -1] = 4 * (noise.square + noise.floor_share * abs(gradient[:, -1]))
        return gradient, 0.5 * (information - _products(self._factor.whiten(columns)))

    def _at_inner(self, root: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the active rows of Rᵀx."""
        return self._active * transposed_times(self._stencil, root, x)[: len(self._active)]

    @cached_property
    def _mean(self) -> np.ndarray:
        return self._with_halo(self._factor.unwhiten(self._white))

    @cached_property
    def _shift_and_sum(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean minus and plus the prior's, as two columns, and R times those."""
        prior_mean = self._with_halo(self._prior_factor.solve(self._pull))
        fields = np.stack([self._mean - prior_mean, self._mean + prior_mean], axis=1)
        return fields, times(self._stencil, self._root, fields)

    def _with_halo(self, inner: np.ndarray) -> np.ndarray:
        field = self._halo.copy()
        field[: len(inner)] += inner
        return field


def _products(columns: np.ndarray) -> np.ndarray:
    """Return each lane's matrix of the columns' inner products."""
    by_lane = np.ascontiguousarray(columns.T)
    return by_lane @ by_lane.mT
