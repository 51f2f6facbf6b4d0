"""Sparse Cholesky factors, P Q Pᵀ = L Lᵀ, from CHOLMOD or else SuperLU."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from numba import njit
from scipy.sparse.linalg import splu

from spatial_core.linalg import selected_inverse
from spatial_core.linalg.backend import cholmod, timed
from spatial_core.linalg.stencil import values_on


class Factor(ABC):
    """The factor of a precision matrix Q. It cannot be pickled."""

    order: np.ndarray  # Row i of L belongs to row order[i] of Q.
    log_determinant: float

    @abstractmethod
    def refactorise(self, lower: sp.csc_matrix) -> "Factor":
        """Factorise another matrix with the same pattern, reusing the symbolic analysis."""

    @abstractmethod
    def _matrix(self) -> sp.csc_matrix:
        """Return L with sorted rows and all its structural entries, zero or not."""

    @abstractmethod
    def _forward(self, columns: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _backward(self, columns: np.ndarray) -> np.ndarray: ...

    @timed
    def whiten(self, b: np.ndarray) -> np.ndarray:
        """Return w = L⁻¹ P b, so that wᵀw = bᵀQ⁻¹b."""
        return self._forward(b[self.order].reshape(len(b), -1)).reshape(b.shape)

    @timed
    def unwhiten(self, w: np.ndarray) -> np.ndarray:
        """Return Pᵀ L⁻ᵀ w, which turns unit noise into a draw with covariance Q⁻¹."""
        x = np.empty(w.shape)
        x[self.order] = self._backward(w.reshape(len(w), -1)).reshape(w.shape)
        return x

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.unwhiten(self.whiten(b))

    @timed
    def variances(self, rows: sp.csr_matrix) -> np.ndarray:
        """Return aᵀQ⁻¹a for each row a, whose entries must all be neighbours in Q's pattern."""
        return selected_inverse.variances(self._matrix(), self.order, rows)


def factorise(lower: sp.csc_matrix) -> Factor:
    """Factorise the matrix with this lower triangle; LinAlgError if not positive definite."""
    return analyse(lower)(lower)


@timed
def analyse(lower: sp.csc_matrix, dissect: bool = False) -> Callable[[sp.csc_matrix], Factor]:
    """Analyse a sparsity pattern, and return a function that factorises matrices within it.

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
        self._lower = _on_full_pattern(lu.L, np.sqrt(pivots), permuted)

    @timed
    def refactorise(self, lower: sp.csc_matrix) -> Factor:
        return _SuperLUFactor(lower)

    def _matrix(self) -> sp.csc_matrix:
        return self._lower

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        return _solve_triangular(self._lower, columns, transposed=False)

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        return _solve_triangular(self._lower, columns, transposed=True)


def _solve_triangular(lower: sp.csc_matrix, columns: np.ndarray, transposed: bool) -> np.ndarray:
    """Multiply the columns by L⁻¹, or by L⁻ᵀ if `transposed`."""
    vectors = np.array(columns.T, float, order="C")
    for vector in vectors:
        _substitute(lower.indptr, lower.indices, lower.data, vector, transposed)
    return vectors.T


def _on_full_pattern(
    unit: sp.csc_matrix, scale: np.ndarray, matrix: sp.csr_matrix
) -> sp.csc_matrix:
    """Return `unit` times diag(scale), stored on the symbolic Cholesky pattern of `matrix`.

    SuperLU drops entries that happen to be zero, and the selected inverse needs their places.
    """
    indptr, indices = _symbolic_pattern(matrix.indptr, matrix.indices)
    scaled = unit.data * np.repeat(scale, np.diff(unit.indptr))
    values = values_on(unit.indptr, unit.indices, scaled, indptr, indices, scale.size)
    return sp.csc_matrix((values, indices, indptr), unit.shape)


@njit(cache=True)
def _substitute(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, x: np.ndarray, transposed: bool
) -> None:
    if transposed:
        for j in range(x.size - 1, -1, -1):
            total = x[j]
            for at in range(indptr[j] + 1, indptr[j + 1]):
                total -= values[at] * x[indices[at]]
            x[j] = total / values[indptr[j]]
    else:
        for j in range(x.size):
            x[j] /= values[indptr[j]]
            for at in range(indptr[j] + 1, indptr[j + 1]):
                x[indices[at]] -= values[at] * x[j]


@njit(cache=True)
def _symbolic_pattern(indptr: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pattern of L, whose row i is a union of paths up the elimination tree."""
    size = indptr.size - 1
    parent = np.full(size, -1, np.int32)
    starts = np.zeros(size + 1, np.int32)
    rows = np.empty(0, np.int32)
    for filling in range(2):  # The first pass only counts.
        used = np.zeros(size, np.int32)
        seen = np.full(size, -1, np.int32)
        for i in range(size):
            for at in range(indptr[i], indptr[i + 1]):
                j = indices[at]
                while j <= i and seen[j] != i:
                    seen[j] = i
                    if filling:
                        rows[starts[j] + used[j]] = i
                    used[j] += 1
                    if j < i:
                        if parent[j] < 0:
                            parent[j] = i
                        j = parent[j]
        if not filling:
            for j in range(size):
                starts[j + 1] = starts[j] + used[j]
            rows = np.empty(starts[size], np.int32)
    return starts, rows
