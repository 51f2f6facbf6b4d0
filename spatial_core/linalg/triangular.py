"""What a Cholesky factor needs that SuperLU does not offer."""

import numpy as np
import scipy.sparse as sp
from numba import njit


def solve(lower: sp.csc_matrix, columns: np.ndarray, transposed: bool) -> np.ndarray:
    """L⁻¹ or L⁻ᵀ times the columns."""
    vectors = np.array(columns.T, float, order="C")
    for vector in vectors:
        _substitute(lower.indptr, lower.indices, lower.data, vector, transposed)
    return vectors.T


def on_full_pattern(unit: sp.csc_matrix, scale: np.ndarray, matrix: sp.csr_matrix) -> sp.csc_matrix:
    """`unit` times diag(scale), stored on the symbolic Cholesky pattern of `matrix`.

    SuperLU drops entries that happen to be zero, and the selected inverse needs their places.
    """
    indptr, indices = _symbolic(matrix.indptr, matrix.indices)
    values = _scatter(unit.indptr, unit.indices, unit.data, scale, indptr, indices)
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
def _symbolic(indptr: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row i of L is the union of paths up the elimination tree: count them, then fill."""
    size = indptr.size - 1
    parent = np.full(size, -1, np.int32)
    starts = np.zeros(size + 1, np.int32)
    rows = np.empty(0, np.int32)
    for filling in range(2):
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


@njit(cache=True)
def _scatter(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    scale: np.ndarray,
    full_indptr: np.ndarray,
    full_indices: np.ndarray,
) -> np.ndarray:
    full = np.empty(full_indices.size)
    column = np.zeros(scale.size)
    for j in range(scale.size):
        for at in range(indptr[j], indptr[j + 1]):
            column[indices[at]] = values[at] * scale[j]
        for at in range(full_indptr[j], full_indptr[j + 1]):
            full[at] = column[full_indices[at]]
        for at in range(indptr[j], indptr[j + 1]):
            column[indices[at]] = 0.0
    return full
