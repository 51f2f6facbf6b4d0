"""The fixed sparsity patterns of a triangle mesh, so that matrices are filled and not rebuilt."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numba import njit


class Stencil:
    """Patterns for a mesh whose first `inner` vertices are the unknowns.

    The narrow pattern joins vertices that share a triangle, as finite-element matrices do. The
    wide pattern is its square, as in an SPDE precision, and has the inner vertices' rows only.
    """

    def __init__(self, triangles: np.ndarray, size: int, inner: int | None = None) -> None:
        self.size = size
        self.inner = size if inner is None else inner
        # slots[t, 3i + j] is where corners i and j of triangle t meet in the narrow pattern.
        self.narrow_indptr, self.narrow_indices, self.slots = _narrow_pattern(triangles, size)

    @cached_property
    def wide_pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The wide pattern's row starts and columns."""
        return _wide_pattern(self.narrow_indptr, self.narrow_indices, self.inner)

    def narrow(self, values: np.ndarray) -> sp.csr_matrix:
        # SciPy's constructor would copy values that are a view of a larger array.
        matrix = sp.csr_matrix((self.size, self.size))
        matrix.indices, matrix.indptr = self.narrow_indices, self.narrow_indptr
        matrix.data = np.ascontiguousarray(values)
        return matrix

    def narrow_without_zeros(self, values: np.ndarray) -> sp.csr_matrix:
        kept = np.flatnonzero(values != 0)
        entries = values[kept], self.narrow_indices[kept], np.searchsorted(kept, self.narrow_indptr)
        return sp.csr_matrix(entries, (self.size,) * 2)

    def wide(self, values: np.ndarray) -> sp.csr_matrix:
        indptr, indices = self.wide_pattern
        return sp.csr_matrix((values, indices, indptr), (self.inner, self.size))

    def widen(self, matrix: sp.csr_matrix) -> np.ndarray:
        """Return a matrix's values on the wide pattern, within which its inner rows must lie."""
        return values_on(matrix.indptr, matrix.indices, matrix.data, *self.wide_pattern, self.size)


@njit(cache=True, nogil=True)
def _insert_sorted(indices: np.ndarray, start: np.int64, end: np.int64, value: int) -> None:
    while end > start and indices[end - 1] > value:
        indices[end] = indices[end - 1]
        end -= 1
    indices[end] = value


@njit(cache=True, nogil=True)
def _narrow_pattern(triangles: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    corners = triangles.ravel()
    starts = np.zeros(size + 2, np.int64)
    for vertex in corners:
        starts[vertex + 2] += 1
    for vertex in range(size):
        starts[vertex + 2] += starts[vertex + 1]
    by_vertex = np.empty(corners.size, np.int32)
    for corner in range(corners.size):
        by_vertex[starts[corners[corner] + 1]] = corner
        starts[corners[corner] + 1] += 1

    indptr = np.zeros(size + 1, np.int32)
    indices = np.empty(2 * corners.size + size, np.int32)
    slots = np.empty((len(triangles), 9), np.int32)
    place = np.full(size, -1, np.int64)
    end = np.int64(0)
    for i in range(size):
        start = end
        for at in range(starts[i], starts[i + 1]):
            for k in range(3):
                j = triangles[by_vertex[at] // 3, k]
                if place[j] < start:
                    place[j] = start
                    _insert_sorted(indices, start, end, j)
                    end += 1
        for at in range(start, end):
            place[indices[at]] = at
        for at in range(starts[i], starts[i + 1]):
            triangle, own = divmod(by_vertex[at], 3)
            for k in range(3):
                slots[triangle, 3 * own + k] = place[triangles[triangle, k]]
        indptr[i + 1] = end
    return indptr, indices[:end].copy(), slots


@njit(cache=True, nogil=True)
def _wide_pattern(
    indptr: np.ndarray, indices: np.ndarray, rows: int
) -> tuple[np.ndarray, np.ndarray]:
    bound = 0
    for at in range(indptr[rows]):
        bound += indptr[indices[at] + 1] - indptr[indices[at]]
    wide_indptr = np.zeros(rows + 1, np.int32)
    wide = np.empty(bound, np.int32)
    seen = np.full(indptr.size - 1, -1, np.int32)
    end = np.int64(0)
    for i in range(rows):
        start = end
        for at in range(indptr[i], indptr[i + 1]):
            for onward in range(indptr[indices[at]], indptr[indices[at] + 1]):
                j = indices[onward]
                if seen[j] != i:
                    seen[j] = i
                    _insert_sorted(wide, start, end, j)
                    end += 1
        wide_indptr[i + 1] = end
    return wide_indptr, wide[:end].copy()


@njit(cache=True, nogil=True)
def values_on(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    target_indptr: np.ndarray,
    target_indices: np.ndarray,
    size: int,
) -> np.ndarray:
    """Copy a compressed sparse matrix's values onto a pattern that contains its own."""
    target = np.empty(target_indices.size)
    row = np.zeros(size)
    for i in range(target_indptr.size - 1):
        for at in range(indptr[i], indptr[i + 1]):
            row[indices[at]] = values[at]
        for at in range(target_indptr[i], target_indptr[i + 1]):
            target[at] = row[target_indices[at]]
        for at in range(indptr[i], indptr[i + 1]):
            row[indices[at]] = 0.0
    return target
