"""A likelihood on a finer scale's vertices, as a function of a coarser field and the covariates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import scipy.sparse as sp

from spatial_core.cluster.workers import Workers
from spatial_core.engines.multiscale.scale import Curvature

_ROWS_IN_A_PIECE = 50_000


@dataclass(frozen=True, eq=False)
class ProjectedLikelihood:
    """A log likelihood rᵀx − ½xᵀMx on finer vertices, as a function of η and β in x = Bη + Xβ + ….

    It comes from the pixels, or from a finer field's prior. The products with B and X are made once
    for each state of the parameters, since a sweep's serial time is mostly spent on them.
    """

    field_rows: Callable[[np.ndarray], np.ndarray]  # The product with BᵀM.
    field_data: np.ndarray  # Bᵀr
    curvature: Curvature  # BᵀMB
    covariate_rows: np.ndarray  # XᵀM
    covariate_data: np.ndarray  # Xᵀr
    cross: np.ndarray  # BᵀMX
    among_covariates: np.ndarray  # XᵀMX

    @classmethod
    def through(
        cls,
        refinements: list[sp.csr_matrix],
        covariates: np.ndarray,
        matrix: sp.csr_matrix,
        linear: np.ndarray,
    ) -> "ProjectedLikelihood":
        """Project M and r, with B the product of `refinements`, which run from coarse to fine."""
        columns, data = reduce(sp.csr_matrix.dot, reversed(refinements), matrix), linear
        rows = columns.T.tocsr()
        curvature = reduce(sp.csr_matrix.dot, reversed(refinements), rows)
        for refinement in reversed(refinements):
            data = refinement.T @ data
        covariate_rows, covariate_data = (matrix @ covariates).T, covariates.T @ linear
        cross, among = rows @ covariates, covariate_rows @ covariates
        return cls(
            rows.dot, data, Curvature(curvature), covariate_rows, covariate_data, cross, among
        )

    @classmethod
    def of_prior(
        cls,
        refinement: sp.csr_matrix,
        covariates: np.ndarray,
        root: sp.csr_matrix,
        share: np.ndarray,
        workers: Workers,
    ) -> "ProjectedLikelihood":
        """Project M = RᵀR, with the rows of B and X times `share`, a piece of R at a time."""
        refinement, covariates = refinement.copy(), share[:, None] * covariates
        refinement.data *= np.repeat(share, np.diff(refinement.indptr))

        def project(start: int) -> tuple[sp.csr_matrix, sp.csr_matrix]:
            whitened = _some_rows(root, start) @ refinement
            transposed = whitened.T.tocsr()
            return transposed, transposed @ whitened

        starts = range(0, root.shape[0], _ROWS_IN_A_PIECE)
        transposes, curvatures = zip(*workers.spread(project, starts), strict=True)
        pieces = list(zip(transposes, map(partial(_some_rows, root), starts), strict=True))

        def field_rows(x: np.ndarray) -> np.ndarray:
            return reduce(np.add, workers.spread(lambda piece: piece[0] @ (piece[1] @ x), pieces))

        rows, count = (root.T @ (root @ covariates)).T, covariates.shape[1]
        cross, curvature = refinement.T @ rows.T, Curvature(_total(list(curvatures)))
        data = np.zeros(refinement.shape[1])
        return cls(field_rows, data, curvature, rows, np.zeros(count), cross, rows @ covariates)

    def field_slope(self, x: np.ndarray) -> np.ndarray:
        return self.field_data - self.field_rows(x)

    def covariate_slope(self, x: np.ndarray) -> np.ndarray:
        return self.covariate_data - self.covariate_rows @ x


def _some_rows(matrix: sp.csr_matrix, start: int) -> sp.csr_matrix:
    """Return one piece of a matrix's rows, without copying its entries."""
    indptr = matrix.indptr[start : start + _ROWS_IN_A_PIECE + 1]
    rows, own = sp.csr_matrix((indptr.size - 1, matrix.shape[1])), slice(indptr[0], indptr[-1])
    rows.data, rows.indices, rows.indptr = matrix.data[own], matrix.indices[own], indptr - indptr[0]
    return rows


def _total(parts: list[sp.csr_matrix]) -> sp.csr_matrix:
    half = len(parts) // 2
    return _total(parts[:half]) + _total(parts[half:]) if half else parts[0]
