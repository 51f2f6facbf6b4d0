"""A chain's unknowns, and the conditional distributions that they imply."""

from enum import IntEnum
from itertools import count
from typing import Any

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.multiscale.coarse import CoarseConditional, CoarsePrior, CoarseSystem
from spatial_core.engines.multiscale.evidence import PixelEvidence
from spatial_core.engines.multiscale.hierarchy import Hierarchy
from spatial_core.engines.multiscale.scale import BlockRows, Scale, ScaleState
from spatial_core.models.spde import Spde

_versions = count()


class Given(IntEnum):
    """What is held still while a scale is redrawn."""

    OTHER_SCALES = 0  # The other scales' own fields, so that only the pixels pull on it.
    NEXT_TOTAL = 1  # The running total at the next finer scale, whose own field gives way.


class State:
    """Fields by scale, trend coefficients and parameters.

    With u₀ = η₀ + polynomial and u_k = P u_{k−1} + η_k, the pixels see u_K + covariates.
    """

    def __init__(
        self,
        model: Hierarchy,
        scales: dict[int, Scale],
        coarse: np.ndarray,
        nodes: dict[int, np.ndarray],
    ) -> None:
        self.model, self.scales, self.nodes = model, scales, nodes
        self.fields = [np.zeros(mesh.size) for mesh in model.meshes]
        self.coefficients = np.zeros(len(model.terms))
        self._coarse_spde = Spde(model.meshes[0].elements)
        self.coarse = CoarsePrior.at(self._coarse_spde, coarse)
        self._polynomial = np.column_stack([term.column for term in model.polynomial])
        columns = np.array([term.column for term in model.covariates])
        self._covariates = columns.reshape(-1, model.meshes[-1].size).T
        self.nodes_changed()

    def nodes_changed(self) -> None:
        """Forget all that was worked out from the fine scales' parameters."""
        self.version = next(_versions)
        self._known: dict[tuple[Any, ...], Any] = {}

    def offset(self) -> np.ndarray:
        """Everything but the finest field, at its vertices."""
        split = self._polynomial.shape[1]
        total = self.fields[0] + self._polynomial @ self.coefficients[:split]
        for refinement, field in zip(self.model.refinements, self.fields[1:-1], strict=False):
            total = refinement @ total + field
        total = self.model.refinements[-1] @ total
        return (
            total + self._covariates @ self.coefficients[split:] if self._covariates.size else total
        )

    def total(self) -> np.ndarray:
        return self.offset() + self.fields[-1]

    def scale_state(self, k: int, given: Given) -> ScaleState:
        """Scale k, ready to be redrawn block by block. `settle` must follow."""
        if k == self.model.finest:
            return ScaleState(self.fields[k].copy(), self.nodes[k], self.offset(), None)
        source = self._source(k, given)
        if (key := ("rows", k, given)) not in self._known:
            matrix = self.model.restrict_matrix(self._curvature(k, given), k, source)
            self._known[key] = BlockRows(matrix)
        rows = self._known[key]
        linear = (
            self.model.restrict(self._slope(k, given), k, source) + rows.matrix @ self.fields[k]
        )
        return ScaleState(self.fields[k].copy(), self.nodes[k], linear, rows)

    def settle(self, k: int, given: Given, field: np.ndarray) -> None:
        if given is Given.NEXT_TOTAL:
            self.fields[k + 1] -= self.model.refinements[k] @ (field - self.fields[k])
        self.fields[k] = field

    def coarse_conditional(self, given: Given) -> CoarseConditional:
        """The coarse field, with all the coefficients that act at or before the held scale."""
        model, source = self.model, self._source(0, given)
        if (key := ("coarse", given)) not in self._known:
            self._known[key] = self._coarse_system(given)
        system, slope = self._known[key], self._slope(0, given)
        field_slope = model.restrict(slope, 0, source)
        trend_slope = self._polynomial.T @ field_slope
        if source == model.finest:
            trend_slope = np.concatenate([trend_slope, self._covariates.T @ slope])
        coefficients = self.coefficients[: trend_slope.size]
        return CoarseConditional(system, self.fields[0], coefficients, field_slope, trend_slope)

    def move_coarse(self, given: Given, field: np.ndarray, coefficients: np.ndarray) -> None:
        """Add increments to the coarse field and the first coefficients."""
        self.fields[0] = self.fields[0] + field
        self.coefficients[: coefficients.size] += coefficients
        if given is Given.NEXT_TOTAL:
            polynomial, covariates = np.split(coefficients, [self._polynomial.shape[1]])
            self.fields[1] -= self.model.refinements[0] @ (field + self._polynomial @ polynomial)
            if covariates.size:
                self.fields[1] -= self._covariates @ covariates

    def redraw_covariates(self, rng: np.random.Generator) -> None:
        """Redraw the covariates' coefficients with the total at the finest scale held still."""
        columns, first = self._covariates, self._polynomial.shape[1]
        prior = self.model.trend_precision[first:]
        if (key := ("covariates",)) not in self._known:
            pulled = self._precision(self.model.finest) @ columns
            self._known[key] = pulled, np.linalg.cholesky(columns.T @ pulled + np.diag(prior))
        pulled, root = self._known[key]
        slope = pulled.T @ self.fields[-1] - prior * self.coefficients[first:]
        white = np.linalg.solve(root, slope) + rng.standard_normal(prior.size)
        step = np.linalg.solve(root.T, white)
        self.coefficients[first:] += step
        self.fields[-1] -= columns @ step

    def _coarse_system(self, given: Given) -> CoarseSystem:
        model, source = self.model, self._source(0, given)
        curvature = self._curvature(0, given)
        field = model.restrict_matrix(curvature, 0, source)
        cross, among = np.zeros((field.shape[0], 0)), np.zeros((0, 0))
        if source == model.finest and self._covariates.size:
            pulled = curvature @ self._covariates
            cross, among = model.restrict(pulled, 0, source), self._covariates.T @ pulled
        precision = model.trend_precision[: len(model.polynomial) + len(among)]
        return CoarseSystem(self._coarse_spde, field, self._polynomial, cross, among, precision)

    def _source(self, k: int, given: Given) -> int:
        """The scale on whose vertices the pull on scale k is felt."""
        return k + 1 if given is Given.NEXT_TOTAL else self.model.finest

    def _curvature(self, k: int, given: Given) -> sp.csr_matrix:
        return self._precision(k + 1) if given is Given.NEXT_TOTAL else self._pixels()[0]

    def _slope(self, k: int, given: Given) -> np.ndarray:
        if given is Given.NEXT_TOTAL:
            return self._precision(k + 1) @ self.fields[k + 1]
        matrix, linear = self._pixels()
        return linear - matrix @ self.total()

    def _precision(self, k: int) -> sp.csr_matrix:
        if (key := ("precision", k)) not in self._known:
            self._known[key] = self.scales[k].precision(self.nodes[k])
        return self._known[key]

    def _pixels(self) -> tuple[sp.csr_matrix, np.ndarray]:
        if (key := ("pixels",)) not in self._known:
            scale = self.scales[self.model.finest]
            parameters = scale.basis @ self.nodes[scale.number]
            zero = np.zeros(scale.mesh.size)
            pixels = PixelEvidence(scale.spde, self.model.observed.sums, parameters, zero)
            matrix = pixels.matrix.copy()
            matrix.eliminate_zeros()
            self._known[key] = matrix, pixels.linear
        return self._known[key]
