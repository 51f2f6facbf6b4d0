"""Sparse Cholesky factors, P Q Pᵀ = L Lᵀ, from CHOLMOD or else SuperLU."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from spatial_core.linalg import selected_inverse, triangular
from spatial_core.linalg.backend import cholmod
from spatial_core.linalg.clock import timed
from spatial_core.linalg.compact import CompactFactor


class Factor(ABC):
    """The factor of a precision matrix Q. It cannot be pickled."""

    order: np.ndarray  # Row i of L belongs to row order[i] of Q.
    log_determinant: float

    @abstractmethod
    def refactorise(self, lower: sp.csc_matrix) -> "Factor":
        """A new factor of a matrix with the same pattern, reusing the analysis."""

    @abstractmethod
    def _matrix(self) -> sp.csc_matrix:
        """L with sorted rows and all its structural entries, zero or not."""

    @abstractmethod
    def _forward(self, columns: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _backward(self, columns: np.ndarray) -> np.ndarray: ...

    @timed
    def whiten(self, b: np.ndarray) -> np.ndarray:
        """w = L⁻¹ P b, so that wᵀw = bᵀQ⁻¹b."""
        return self._forward(b[self.order].reshape(len(b), -1)).reshape(b.shape)

    @timed
    def unwhiten(self, w: np.ndarray) -> np.ndarray:
        """Pᵀ L⁻ᵀ w, which turns unit noise into a draw with covariance Q⁻¹."""
        x = np.empty(w.shape)
        x[self.order] = self._backward(w.reshape(len(w), -1)).reshape(w.shape)
        return x

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.unwhiten(self.whiten(b))

    @timed
    def variances(self, rows: sp.csr_matrix) -> np.ndarray:
        """aᵀQ⁻¹a for each row a, whose entries must all be neighbours in Q's pattern."""
        return selected_inverse.variances(self._matrix(), self.order, rows)

    @timed
    def compact(self) -> CompactFactor:
        return CompactFactor(self._matrix(), self.order)


def factorise(lower: sp.csc_matrix) -> Factor:
    """Factorise the matrix with this lower triangle; LinAlgError if not positive definite."""
    return analyse(lower)(lower)


@timed
def analyse(lower: sp.csc_matrix, dissect: bool = False) -> Callable[[sp.csc_matrix], Factor]:
    """`factorise` for matrices within this pattern.

    `dissect` spends longer on the ordering, which pays for a matrix over both space and time.
    """
    library = cholmod()
    if library is None:
        return timed(_SuperLUFactor)
    # AMD orders ten times faster than METIS, for much the same fill at the sizes of tiles.
    ordering = "default" if dissect else "amd"
    analysis = library.analyze(lower, mode="supernodal", ordering_method=ordering)
    return timed(partial(_CholmodFactor, analysis))


class _CholmodFactor(Factor):
    def __init__(self, analysis: object, lower: sp.csc_matrix) -> None:
        library = cholmod()
        assert library is not None
        self._analysis = analysis
        try:
            self._factor = analysis.cholesky(lower)  # type: ignore[attr-defined]
        except library.CholmodNotPositiveDefiniteError as error:
            raise np.linalg.LinAlgError("the matrix is not positive definite") from error
        self.order = np.asarray(self._factor.P(), np.intp)
        self.log_determinant = float(self._factor.logdet())

    @timed
    def refactorise(self, lower: sp.csc_matrix) -> Factor:
        return _CholmodFactor(self._analysis, lower)

    def _matrix(self) -> sp.csc_matrix:
        return self._factor.L()

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        return self._factor.solve_L(columns, use_LDLt_decomposition=False)

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        return self._factor.solve_Lt(columns, use_LDLt_decomposition=False)


class _SuperLUFactor(Factor):
    def __init__(self, lower: sp.csc_matrix) -> None:
        entries = lower.tocoo()
        below = entries.row > entries.col
        rows = np.concatenate([entries.row, entries.col[below]])
        columns = np.concatenate([entries.col, entries.row[below]])
        values = np.concatenate([entries.data, entries.data[below]])
        try:
            lu = splu(
                sp.csc_matrix((values, (rows, columns)), lower.shape),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError("the matrix is singular") from error
        pivots = lu.U.diagonal()
        if not (np.all(pivots > 0) and np.array_equal(lu.perm_r, lu.perm_c)):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.order = np.argsort(lu.perm_c)
        self.log_determinant = float(np.log(pivots).sum())
        permuted = sp.csr_matrix((values, (lu.perm_c[rows], lu.perm_c[columns])), lower.shape)
        self._lower = triangular.on_full_pattern(lu.L, np.sqrt(pivots), permuted)

    @timed
    def refactorise(self, lower: sp.csc_matrix) -> Factor:
        return _SuperLUFactor(lower)

    def _matrix(self) -> sp.csc_matrix:
        return self._lower

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        return triangular.solve(self._lower, columns, transposed=False)

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        return triangular.solve(self._lower, columns, transposed=True)
