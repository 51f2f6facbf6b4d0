"""A chain's current values, and the conditional distribution of each scale given the rest."""

from dataclasses import replace
from enum import IntEnum
from itertools import count

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.multiscale.coarse import CoarseConditional, CoarseField, CoarseSystem
from spatial_core.engines.multiscale.hierarchy import Hierarchy
from spatial_core.engines.multiscale.likelihood import LOG_NOISE, MeshPixels
from spatial_core.engines.multiscale.projection import ProjectedLikelihood
from spatial_core.engines.multiscale.scale import FineScale, ScaleState
from spatial_core.models.sums import SourceErrors

_versions = count()


class HeldFixed(IntEnum):
    """What stays fixed while a scale is redrawn. Interweaving alternates between the two."""

    OTHER_SCALES = 0  # The other scales' own fields, so that only the pixels inform it.
    NEXT_TOTAL = 1  # Near data, the running total u at the next scale, whose field compensates.


class ChainState:
    """A chain's fields by scale, trend coefficients, parameters and sources' errors.

    With u₀ = η₀ + polynomial and u_k = P u_{k−1} + η_k, the pixels see u_K + covariates, and their
    source's offset.
    """

    def __init__(
        self,
        model: Hierarchy,
        scales: dict[int, FineScale],
        coarse: np.ndarray,
        nodes: dict[int, np.ndarray],
        errors: SourceErrors,
    ) -> None:
        self.model, self.scales, self.nodes = model, scales, nodes
        self.workers = scales[model.finest].workers
        self.offsets = np.pad(errors.bias, (0, model.offsets.response.shape[1] - errors.bias.size))
        self.errors = errors._replace(shift=model.offsets.shift(self.offsets))
        self.fields = [np.zeros(mesh.size) for mesh in model.meshes]
        self.coefficients = np.zeros(len(model.terms))
        self._coarse_field = CoarseField(model.meshes[0], model.steepness)
        self.set_coarse(coarse)
        self._polynomial, self._covariates = model.designs
        self.nodes_changed()

    def nodes_changed(self) -> None:
        """Drop all that was cached from the fine scales' parameters or the noise."""
        self.version = next(_versions)
        self._projections: dict[tuple[int, HeldFixed], ProjectedLikelihood] = {}
        self._systems: dict[HeldFixed, CoarseSystem] = {}
        self._roots: dict[int, sp.csr_matrix] = {}
        self._pixels: MeshPixels | None = None

    def set_coarse(self, values: np.ndarray) -> None:
        self.coarse = self._coarse_field.prior(values)

    def move_offsets(self, change: np.ndarray) -> None:
        """Add an increment to the offsets' unknowns."""
        self.offsets = self.offsets + change
        shift = self.errors.shift + self.model.offsets.shift(change)
        self.errors = self.errors._replace(bias=self.offsets[: self.errors.bias.size], shift=shift)

    def pixels(self) -> MeshPixels:
        """Return the likelihood of all pixels with no offset. It ignores later shifts."""
        if self._pixels is None:
            scale = self.scales[self.model.finest]
            noise = scale.basis @ self.nodes[scale.number][:, LOG_NOISE]
            self._pixels = MeshPixels(scale.spde, self.model.observed.sums, self.errors, noise)
        return self._pixels

    def fine_root(self, k: int) -> sp.csr_matrix:
        """Return R, where RᵀR is the prior precision of scale k's field."""
        if k not in self._roots:
            scale = self.scales[k]
            self._roots[k] = scale.spde.root(scale.basis @ self.nodes[k][:, :LOG_NOISE])
        return self._roots[k]

    def offset(self) -> np.ndarray:
        """Return the sum of the trend and all fields but the finest, at the finest vertices."""
        return self.model.offset(self.fields, self.coefficients)

    def total(self) -> np.ndarray:
        return self.offset() + self.fields[-1]

    def scale_state(self, k: int, held: HeldFixed, for_tiles: bool = True) -> ScaleState:
        """Return a copy of scale k to redraw block by block. `set_field` must follow."""
        field, nodes = self.fields[k].copy(), self.nodes[k]
        if k == self.model.finest:
            offset = self.offset()
            linear = self.pixels().slope(offset, self.errors.shift) if for_tiles else None
            return ScaleState(field, nodes, linear, None, offset, self.errors)
        likelihood, x = self._projected(k, held), self._likelihood_argument(k, held)
        linear = likelihood.field_slope(x) + likelihood.curvature.matrix @ field
        return ScaleState(field, nodes, linear, likelihood.curvature)

    def set_field(self, k: int, held: HeldFixed, field: np.ndarray) -> None:
        """Take scale k's new field. If the next total is held, the finer field makes up for it."""
        if held is HeldFixed.NEXT_TOTAL:
            self._take_back(k + 1, self.model.refinements[k] @ (field - self.fields[k]))
        self.fields[k] = field

    def coarse_conditional(self, held: HeldFixed) -> CoarseConditional:
        """Return the joint conditional of the coarse field and the trend's coefficients.

        The covariates are among them only if they act at or before the scale that is held.
        """
        likelihood, x = self._projected(0, held), self._likelihood_argument(0, held)
        field_slope, covariate_slope = likelihood.field_slope(x), likelihood.covariate_slope(x)
        trend_slope = np.concatenate([self._polynomial.T @ field_slope, covariate_slope])
        system, coefficients = self._system(held), self.coefficients[: trend_slope.size]
        return CoarseConditional(system, self.fields[0], coefficients, field_slope, trend_slope)

    def prepare(self, kinds: list[HeldFixed]) -> None:
        """Factorise the coarse field's conditionals side by side, if parameters have changed."""
        if not self._systems:
            self.workers.spread(lambda held: self._system(held).factorised(self.coarse), kinds)

    def move_coarse(self, held: HeldFixed, field: np.ndarray, coefficients: np.ndarray) -> None:
        """Add increments to the coarse field and the leading coefficients."""
        self.fields[0] = self.fields[0] + field
        self.coefficients[: coefficients.size] += coefficients
        if held is HeldFixed.NEXT_TOTAL:
            polynomial, covariates = np.split(coefficients, [self._polynomial.shape[1]])
            change = self.model.refinements[0] @ (field + self._polynomial @ polynomial)
            if covariates.size:
                change += self._covariates @ covariates
            self._take_back(1, change)

    def redraw_covariates(self, rng: np.random.Generator) -> None:
        """Redraw the covariates' coefficients with the total at the finest scale held fixed."""
        k, held, first = self.model.finest - 1, HeldFixed.NEXT_TOTAL, self._polynomial.shape[1]
        likelihood, prior = self._projected(k, held), self.model.trend_precision[first:]
        slope = likelihood.covariate_slope(self._likelihood_argument(k, held))
        root = np.linalg.cholesky(likelihood.among_covariates + np.diag(prior))
        white = np.linalg.solve(root, slope - prior * self.coefficients[first:])
        step = np.linalg.solve(root.T, white + rng.standard_normal(prior.size))
        self.coefficients[first:] += step
        self._take_back(k + 1, self._covariates @ step)

    def _system(self, held: HeldFixed) -> CoarseSystem:
        if held not in self._systems:
            likelihood = self._unshifted(0, held)
            self._systems[held] = CoarseSystem(
                self._coarse_field,
                likelihood.curvature.matrix,
                self._polynomial,
                likelihood.cross,
                likelihood.among_covariates,
                self.model.trend_precision[: self._polynomial.shape[1] + likelihood.cross.shape[1]],
            )
        return self._systems[held]

    def _take_back(self, k: int, change: np.ndarray) -> None:
        change *= self.model.held_share[k]
        self.fields[k] = self.fields[k] - change

    def _likelihood_argument(self, k: int, held: HeldFixed) -> np.ndarray:
        """Return the x at which scale k's `ProjectedLikelihood` is evaluated.

        With the next total held, the finer field falls as scale k rises, so x is minus that field.
        """
        return -self.fields[k + 1] if held is HeldFixed.NEXT_TOTAL else self.total()

    def _projected(self, k: int, held: HeldFixed) -> ProjectedLikelihood:
        likelihood = self._unshifted(k, held)
        if held is HeldFixed.NEXT_TOTAL or self.errors.shift.size == 1:
            return likelihood
        of_shifts = self.pixels().by_slot @ self.errors.shift[:-1]
        return replace(
            likelihood,
            field_data=likelihood.field_data - self.model.restrict(of_shifts, k, self.model.finest),
            covariate_data=likelihood.covariate_data - self._covariates.T @ of_shifts,
        )

    def _unshifted(self, k: int, held: HeldFixed) -> ProjectedLikelihood:
        if (k, held) not in self._projections:
            refinement, is_last = self.model.refinements[k], k + 1 == self.model.finest
            if held is HeldFixed.NEXT_TOTAL:
                share, basis = self.model.held_share[k + 1], refinement.copy()
                basis.data *= np.repeat(share, np.diff(basis.indptr))
                acting = share[:, None] * self._covariates if is_last else np.zeros((share.size, 0))
                root = self.fine_root(k + 1)
                made = ProjectedLikelihood.of_prior(basis, acting, root, self.workers.spread)
            elif is_last:
                pixels = self.pixels()
                made = ProjectedLikelihood.of_pixels(
                    refinement, self._covariates, pixels.matrix, pixels.linear, self.workers.spread
                )
            else:
                made = self._unshifted(k + 1, held).coarser(refinement)
            self._projections[k, held] = made
        return self._projections[k, held]
