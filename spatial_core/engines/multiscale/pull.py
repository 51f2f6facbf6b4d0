"""How the pixels, or a finer field's prior, pull on a coarser scale."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.multiscale.scale import BlockRows


@dataclass(frozen=True, eq=False)
class Pull:
    """A log likelihood rᵀx − ½xᵀMx on finer vertices, as a function of η and β in x = Bη + Xβ + ….

    The products with B and X are made once for each state of the parameters, since a sweep's
    serial time is mostly spent on them.
    """

    field_rows: sp.csr_matrix  # BᵀM
    field_data: np.ndarray  # Bᵀr
    curvature: BlockRows  # BᵀMB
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
    ) -> "Pull":
        """With B the product of `refinements`, which run from coarse to fine."""
        rows, data = matrix, linear
        for refinement in reversed(refinements):
            rows, data = refinement.T.tocsr() @ rows, refinement.T @ data
        curvature = rows
        for refinement in reversed(refinements):
            curvature = curvature @ refinement
        pulled = (matrix @ covariates).T
        return cls(
            rows,
            data,
            BlockRows(curvature),
            pulled,
            covariates.T @ linear,
            rows @ covariates,
            pulled @ covariates,
        )

    def field_slope(self, x: np.ndarray) -> np.ndarray:
        return self.field_data - self.field_rows @ x

    def covariate_slope(self, x: np.ndarray) -> np.ndarray:
        return self.covariate_data - self.covariate_rows @ x
