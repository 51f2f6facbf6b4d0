"""Products with matrices on a stencil's patterns, whose values have a last axis of lanes.

Vectors are by vertex, column and lane. Those with fewer rows than the stencil end in zeros.
"""

import numpy as np
import scipy.sparse as sp

from spatial_core.linalg.simd import (
    add_to,
    as_rows,
    empty_rows,
    kernel,
    load,
    store,
    zero_rows,
    zeros,
)
from spatial_core.linalg.stencil import Stencil


def times(stencil: Stencil, values: np.ndarray, x: np.ndarray, wide: bool = False) -> np.ndarray:
    """Return A x, for A on the narrow pattern or on the `wide` one."""
    indptr, indices, *sizes = _narrow(stencil, x)
    if wide:
        indptr, indices = stencil.wide_pattern
    out = empty_rows(indptr.size - 1, *x.shape[1:-1], lanes=x.shape[-1])
    _times(indptr, indices, *sizes, *map(as_rows, (values, x, out)))
    return out


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the sum of two arrays' products in each lane."""
    out = np.empty(first.shape[-1])
    _dot(as_rows(first), as_rows(second), as_rows(out))
    return out


def coupling(
    stencil: Stencil, wide: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> sp.coo_matrix:
    """Return the matrix between two sets of (vertex, lane) pairs, each numbered in that order."""
    indptr, indices = stencil.wide_pattern
    row_of = np.repeat(np.arange(stencil.inner), np.diff(indptr))
    near = np.flatnonzero(np.take(columns.any(axis=1), indices))
    entry, lane = np.nonzero(rows[row_of[near]] & columns[indices[near]] & (wide[near] != 0))
    entry = near[entry]
    row, column = (np.cumsum(each, dtype=np.int32).reshape(each.shape) for each in (rows, columns))
    places = row[row_of[entry], lane] - 1, column[indices[entry], lane] - 1
    return sp.coo_matrix((wide[entry, lane], places), (row[-1, -1], column[-1, -1]))


def transposed_times(stencil: Stencil, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return Aᵀx, for A on the narrow pattern and one column x."""
    out = zero_rows(stencil.size, x.shape[-1])
    _add_transposed(stencil.narrow_indptr, stencil.narrow_indices, *map(as_rows, (values, x, out)))
    return out


def add_outer(
    stencil: Stencil, weight: float, y: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Add weight · y xᵀ to values on the narrow pattern. `y` has a row for every vertex."""
    _add_outer(*_narrow(stencil, x), float(weight), *map(as_rows, (y, x, out)))


def gram(stencil: Stencil, root: np.ndarray) -> np.ndarray:
    """Return RᵀR on the wide pattern, for R on the narrow one."""
    out = empty_rows(stencil.wide_pattern[1].size, lanes=root.shape[1])
    _gram(*_both(stencil), as_rows(root), as_rows(out))
    return out


def add_narrow(stencil: Stencil, narrow: np.ndarray, wide: np.ndarray) -> None:
    """Add a matrix on the narrow pattern to one on the wide pattern."""
    _add_narrow(*_both(stencil), as_rows(narrow), as_rows(wide))


def quadratic_forms(
    pattern: tuple[np.ndarray, np.ndarray], half: np.ndarray, rows: sp.csr_matrix
) -> np.ndarray:
    """Return aᵀSa for each row a, whose columns count (vertex, lane) pairs within one lane.

    `half` is S on the `pattern`, with one of each two mirrored entries.
    """
    out = np.zeros(rows.shape[0])
    _quadratic_forms(*pattern, half, rows.indptr, rows.indices, rows.data, out)
    return out


def _narrow(stencil: Stencil, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, int, int]:
    return stencil.narrow_indptr, stencil.narrow_indices, len(x), x[0].size // x.shape[-1]


def _both(stencil: Stencil) -> tuple[np.ndarray, ...]:
    scratch = np.empty(stencil.size, np.int32)
    return stencil.narrow_indptr, stencil.narrow_indices, *stencil.wide_pattern, scratch


@kernel
def _dot(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    total = zeros(out)
    for i in range(len(first)):
        total += load(first, i) * load(second, i)
    store(out, 0, total)


@kernel
def _times(
    indptr: np.ndarray,
    indices: np.ndarray,
    known: int,
    count: int,
    values: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(indptr.size - 1):
        for n in range(count):
            total = zeros(out)
            for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                if indices[at] < known:
                    total += load(values, at) * load(x, indices[at] * count + n)
            store(out, i * count + n, total)


@kernel
def _add_transposed(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(x)):
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            add_to(out, indices[at], load(values, at) * load(x, i))


@kernel
def _add_outer(
    indptr: np.ndarray,
    indices: np.ndarray,
    known: int,
    count: int,
    weight: float,
    y: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(indptr.size - 1):
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            if indices[at] < known:
                total = zeros(out)
                for n in range(count):
                    total += load(y, i * count + n) * load(x, indices[at] * count + n)
                add_to(out, at, weight * total)


@kernel
def _gram(
    indptr: np.ndarray,
    indices: np.ndarray,
    wide_indptr: np.ndarray,
    wide_indices: np.ndarray,
    place: np.ndarray,
    root: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(wide_indptr.size - 1):
        for at in range(np.uint64(wide_indptr[i]), np.uint64(wide_indptr[i + 1])):
            place[np.uint32(wide_indices[at])] = at
            store(out, at, 0.0)
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            start, end = np.uint64(indptr[indices[at]]), np.uint64(indptr[indices[at] + 1])
            back = start
            while indices[back] != i:
                back += np.uint64(1)
            weight = load(root, back)
            for onward in range(start, end):
                add_to(out, place[np.uint32(indices[onward])], weight * load(root, onward))


@kernel
def _add_narrow(
    indptr: np.ndarray,
    indices: np.ndarray,
    wide_indptr: np.ndarray,
    wide_indices: np.ndarray,
    place: np.ndarray,
    narrow: np.ndarray,
    wide: np.ndarray,
) -> None:
    for i in range(wide_indptr.size - 1):
        for at in range(np.uint64(wide_indptr[i]), np.uint64(wide_indptr[i + 1])):
            place[np.uint32(wide_indices[at])] = at
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            add_to(wide, place[np.uint32(indices[at])], load(narrow, at))


@kernel
def _quadratic_forms(
    indptr: np.ndarray,
    indices: np.ndarray,
    half: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    lanes = half.shape[1]
    for row in range(out.size):
        for first in range(starts[row], starts[row + 1]):
            i, lane = columns[first] // lanes, columns[first] % lanes
            for second in range(starts[row], starts[row + 1]):
                at = indptr[i]
                while indices[at] < columns[second] // lanes:
                    at += 1
                term = weights[first] * weights[second] * half[at, lane]
                out[row] += term if first == second else 2 * term
