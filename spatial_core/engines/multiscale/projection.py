"""A likelihood on a finer scale's vertices, as a function of a coarser field and the covariates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.multiscale.scale import Curvature
from spatial_core.linalg.matvec import Spread
from spatial_core.linalg.row_pieces import RowPieces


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
    def of_pixels(
        cls,
        refinement: sp.csr_matrix,
        covariates: np.ndarray,
        matrix: sp.csr_matrix,
        linear: np.ndarray,
        spread: Spread,
    ) -> "ProjectedLikelihood":
        """Project M and r, with `refinement` as B."""
        basis = RowPieces.of(refinement, spread)
        weighted = RowPieces.of(matrix, spread).product(refinement)
        rows = (matrix @ covariates).T
        return cls(
            weighted.transposed_times,
            basis.transposed_times(linear),
            Curvature(basis.inner(weighted)),
            rows,
            covariates.T @ linear,
            refinement.T @ rows.T,
            rows @ covariates,
        )

    @classmethod
    def of_prior(
        cls, basis: sp.csr_matrix, covariates: np.ndarray, root: sp.csr_matrix, spread: Spread
    ) -> "ProjectedLikelihood":
        """Project M = RᵀR, with r = 0 and `basis` as B."""
        pieces = RowPieces.of(root, spread)
        whitened, rows = pieces.product(basis), (root.T @ (root @ covariates)).T
        return cls(
            lambda x: whitened.transposed_times(pieces.times(x)),
            np.zeros(basis.shape[1]),
            Curvature(whitened.inner(whitened)),
            rows,
            np.zeros(covariates.shape[1]),
            basis.T @ rows.T,
            rows @ covariates,
        )

    def coarser(self, refinement: sp.csr_matrix) -> "ProjectedLikelihood":
        """Return the likelihood with B times `refinement` in place of B."""
        restriction = refinement.T.tocsr()
        return replace(
            self,
            field_rows=lambda x: restriction @ self.field_rows(x),
            field_data=restriction @ self.field_data,
            curvature=Curvature(restriction @ (self.curvature.matrix @ refinement)),
            cross=restriction @ self.cross,
        )

    def field_slope(self, x: np.ndarray) -> np.ndarray:
        return self.field_data - self.field_rows(x)

    def covariate_slope(self, x: np.ndarray) -> np.ndarray:
        return self.covariate_data - self.covariate_rows @ x
