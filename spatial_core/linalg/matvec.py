"""Sparse matrices times several vectors, added in place."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from spatial_core.linalg.simd import LANES, add_to, empty_rows, kernel, load_double, plus, zeros

# Returns a function of each piece, in order, and may compute them on several threads.
Spread = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]

_UNWEIGHTED = np.zeros(0)
_DOUBLE = np.zeros((1, LANES))


def zero_rows(*shape: int, dtype: DTypeLike = float) -> np.ndarray:
    out = empty_rows(*shape, dtype=dtype)
    out.fill(0)
    return out


def add_product(
    matrix: sp.csr_matrix, x: np.ndarray, out: np.ndarray, weights: np.ndarray = _UNWEIGHTED
) -> None:
    """Add diag(weights) · matrix · x to `out`."""
    if _fits_lanes(matrix.shape, out, x):
        gather(matrix.indptr, matrix.indices, matrix.data, weights, x, out)
    else:
        out += weights[:, None] * (matrix @ x) if weights.size else matrix @ x


def add_transposed(
    matrix: sp.csr_matrix, x: np.ndarray, out: np.ndarray, weights: np.ndarray = _UNWEIGHTED
) -> None:
    """Add matrixᵀ · diag(weights) · x to `out`."""
    if _fits_lanes(matrix.shape, x, out):
        scatter(matrix.indptr, matrix.indices, matrix.data, weights, x, out)
    else:
        out += matrix.T @ (weights[:, None] * x if weights.size else x)


def _fits_lanes(shape: tuple[int, int], by_row: np.ndarray, by_column: np.ndarray) -> bool:
    return (
        by_row.shape == (shape[0], LANES)
        and by_column.shape == (shape[1], LANES)
        and by_row.flags.c_contiguous
        and by_column.flags.c_contiguous
    )


@kernel
def gather(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """Do `add_product` in double precision, whatever the vectors'. `weights` may be empty."""
    for i in range(indptr.size - 1):
        total = zeros(_DOUBLE)
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            total = plus(total, values[at], load_double(x, indices[at]))
        add_to(out, i, total * (weights[i] if weights.size else 1.0))


@kernel
def scatter(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """Do `add_transposed` in double precision, whatever the vectors'. `weights` may be empty."""
    for i in range(indptr.size - 1):
        row = load_double(x, i) * (weights[i] if weights.size else 1.0)
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            add_to(out, indices[at], row * values[at])
