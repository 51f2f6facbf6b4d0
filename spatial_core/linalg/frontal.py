"""The Cholesky factor of one matrix JᵀJ whose unknowns come several to a site, such as a vertex.

Its fronts are hundreds of rows wide, so they go to SciPy's BLAS, with the GIL released. JᵀJ is
never formed: each row of J is added to the first front that it touches.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from llvmlite.binding import add_symbol
from numba import njit, types
from numba.extending import get_cython_function_address
from scipy.sparse.linalg import splu

from spatial_core.linalg.backend import timed

# In multiplications and additions: the cost of a front, of passing one entry of its update to its
# parent, and of keeping one entry of L and solving with it.
_FRONT_COST, _UPDATE_COST, _ENTRY_COST = 1e5, 50, 150


class FrontTree(NamedTuple):
    """Dense fronts, children first. Unknowns are numbered in the order of their elimination."""

    order: np.ndarray  # Each one's column of J.
    firsts: np.ndarray  # A front eliminates the unknowns from firsts[f] to firsts[f + 1],
    below_starts: np.ndarray
    below: np.ndarray  # and updates below[below_starts[f] : below_starts[f + 1]].
    last_child: np.ndarray  # −1 if there is none,
    sibling: np.ndarray  # and likewise the child before this one.
    panels: np.ndarray  # Where each front's columns of L start, with the total last.
    updates: np.ndarray  # Where each front's update starts in a workspace, with its size last.
    # J's rows, sorted by front, with the number that each entry has in J itself.
    row_starts: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    entries: np.ndarray


@timed
def analyse_rows(pattern: sp.csr_matrix, sites: np.ndarray) -> FrontTree:
    """Order the sites by minimum degree, and plan the fronts of any J with this pattern.

    `sites` numbers each column's site from zero. No row may be empty or repeat a column.
    """
    rank, lower = _eliminate_sites(pattern, sites)
    sites = rank[sites]
    sizes = np.bincount(sites)
    front, tops, parent = _merged_fronts(lower, sizes)
    count = tops.size
    order = np.lexsort((sites, front[sites]))
    number = np.argsort(order).astype(np.int32)
    firsts = np.append(0, np.cumsum(np.bincount(front[sites])))
    members = sp.csr_matrix((np.ones(sites.size, bool), (sites, number)))
    below = sp.tril(lower, -1, "csc").T[tops].astype(bool) @ members
    below.sort_indices()
    width, rest = np.diff(firsts), np.diff(below.indptr).astype(np.int64)

    last_child, sibling = np.full((2, count + 1), -1)
    for own, above in enumerate(parent.tolist()):
        sibling[own], last_child[above] = last_child[above], own

    columns = number[pattern.indices]
    leading = np.minimum.reduceat(columns, pattern.indptr[:-1])
    by_front = np.argsort(leading, kind="stable")
    numbered = np.arange(columns.size, dtype=np.int32), columns, pattern.indptr
    rows = sp.csr_matrix(numbered, pattern.shape)[by_front]
    rows.sort_indices()
    return FrontTree(
        order,
        firsts,
        below.indptr.astype(np.int64),
        below.indices.astype(np.uint32),
        last_child,
        sibling,
        np.append(0, np.cumsum(width * (width + rest))),
        _stacked(parent, rest**2),
        np.searchsorted(leading[by_front], firsts),
        rows.indptr.astype(np.int64),
        rows.indices.astype(np.uint32),
        rows.data.astype(np.uint32),
    )


class FrontalFactor:
    """The factor of JᵀJ, given J's values. Raises LinAlgError if J's columns are dependent."""

    @timed
    def __init__(self, tree: FrontTree, values: np.ndarray) -> None:
        if values.shape != tree.entries.shape:
            raise ValueError(f"cannot put {values.size} values on {tree.entries.size} entries")
        self._tree, self._lower = tree, np.empty(tree.panels[-1])
        pivots, places = np.zeros(tree.order.size), np.empty((3, tree.order.size + 1), np.uint64)
        scratch = np.empty(tree.updates[-1]), *places, _arguments()
        _factorise(tree, np.asarray(values, float)[tree.entries], self._lower, pivots, *scratch)
        if not np.all(pivots > 0):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.log_determinant = 2 * float(np.log(pivots).sum())

    def whiten(self, b: np.ndarray) -> np.ndarray:
        """Return w = L⁻¹ P b for the columns of b, so that wᵀw = bᵀ(JᵀJ)⁻¹b."""
        return self._substituted(np.ascontiguousarray(b[self._tree.order], float), False)

    def solve(self, b: np.ndarray) -> np.ndarray:
        x = np.empty(b.shape)
        x[self._tree.order] = self._substituted(self.whiten(b), True)
        return x

    @timed
    def _substituted(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        if x.size:
            work = np.empty((np.diff(self._tree.below_starts).max(), x.shape[1]))
            _substitute(self._tree, self._lower, x, transposed, work, _arguments())
        return x


def _eliminate_sites(pattern: sp.csr_matrix, sites: np.ndarray) -> tuple[np.ndarray, sp.csc_matrix]:
    """Return each site's rank, and the pattern of the factor among the sites in that order."""
    entries = np.ones(pattern.nnz, bool), sites[pattern.indices], pattern.indptr.copy()
    touched = sp.csr_matrix(entries, (pattern.shape[0], sites.max() + 1))
    touched.sum_duplicates()
    graph = (touched.T @ touched).tocsc().astype(float)
    # No entry of the factor of a graph's Laplacian cancels, so the factor shows its own pattern.
    laplacian = sp.diags(np.diff(graph.indptr) + 1e-6, format="csc") - graph
    lu = splu(laplacian, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    lower = lu.L
    lower.eliminate_zeros()
    lower.sort_indices()
    return lu.perm_c, lower


def _merged_fronts(
    lower: sp.csc_matrix, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Join each site to its parent's front where that saves time, and number fronts in postorder.

    Return each site's front, and each front's last site and parent, which is −1 for a root.
    """

    def cost(width: float, rest: float) -> float:
        algebra = ((width + rest) ** 3 - rest**3) / 3 + _ENTRY_COST * width * (width / 2 + rest)
        return _FRONT_COST + algebra + _UPDATE_COST * rest**2 / 2

    widths = sizes.tolist()
    rests = (np.add.reduceat(sizes[lower.indices], lower.indptr[:-1]) - sizes).tolist()
    second = lower.indices[np.minimum(lower.indptr[:-1] + 1, lower.nnz - 1)]
    parents = np.where(np.diff(lower.indptr) > 1, second, -1).tolist()
    children: list[list[int]] = [[] for _ in range(sizes.size + 1)]
    top = list(range(sizes.size))
    for site, above in enumerate(parents):
        apart = []
        for child in sorted(children[site], key=rests.__getitem__, reverse=True):
            joined = widths[site] + widths[child]
            separately = cost(widths[site], rests[site]) + cost(widths[child], rests[child])
            if cost(joined, rests[site]) < separately:
                widths[site], top[child] = joined, site
                apart += children[child]
            else:
                apart.append(child)
        children[site] = apart
        children[above].append(site)
    for site in reversed(range(sizes.size)):
        top[site] = top[top[site]]
    found, pending = [], children[-1]
    while pending:
        found.append(pending.pop())
        pending += children[found[-1]]
    tops, number = np.array(found[::-1]), np.empty(sizes.size, int)
    number[tops] = np.arange(tops.size)
    front = number[top]
    return front, tops, np.append(front, -1)[np.array(parents)[tops]]


def _stacked(parent: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Place the updates on two stacks, by the parity of their depth, so that none has to move."""
    side, starts = np.zeros((2, parent.size + 1), int)
    for own in reversed(range(parent.size)):
        side[own] = 1 - side[parent[own]]
    heights, peaks, held = [0, 0], [0, 0], np.bincount(parent + 1, areas, parent.size + 1)[1:]
    for own, (stack, area) in enumerate(zip(side.tolist(), areas.tolist(), strict=False)):
        starts[own] = heights[stack]
        heights[stack] += area
        heights[1 - stack] -= int(held[own])
        peaks[stack] = max(peaks[stack], heights[stack])
    starts += side * peaks[0]
    starts[-1] = sum(peaks)
    return starts


def _fortran(library: str, name: str, count: int) -> Callable[..., None]:
    """Return a routine that takes addresses. Unlike a pointer, a symbol survives Numba's cache."""
    symbol = f"spatial_core_{name}"
    add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return cast(Any, types.ExternalFunction(symbol, types.void(*[types.intp] * count)))


_potrf, _trsm = _fortran("lapack", "dpotrf", 5), _fortran("blas", "dtrsm", 11)
_syrk, _gemm = _fortran("blas", "dsyrk", 10), _fortran("blas", "dgemm", 13)

# Fortran takes every argument by address. These are their offsets in `_arguments`, in bytes.
_WIDTH, _REST, _HEIGHT, _COLUMNS, _STATUS, _L, _R, _N, _T = range(0, 36, 4)
_ZERO, _ONE, _MINUS_ONE = range(40, 64, 8)


def _arguments() -> np.ndarray:
    packed = bytes(20) + b"L   R   N   T       " + np.array([0.0, 1.0, -1.0]).tobytes()
    return np.frombuffer(packed, np.int32).copy()


@njit(cache=True, nogil=True)
def _factorise(
    tree: FrontTree,
    values: np.ndarray,
    lower: np.ndarray,
    pivots: np.ndarray,
    work: np.ndarray,
    place: np.ndarray,
    run_starts: np.ndarray,
    run_places: np.ndarray,
    arguments: np.ndarray,
) -> None:
    """Fill in L, by columns within each front. The pivots stay zero from one that fails."""
    at, below, indices, whole = np.intp(arguments.ctypes.data), tree.below, tree.indices, np.uint64
    for front in range(tree.firsts.size - 1):
        first, start = tree.firsts[front], tree.below_starts[front]
        width, rest = tree.firsts[front + 1] - first, tree.below_starts[front + 1] - start
        height, panel, update = width + rest, tree.panels[front], tree.updates[front]
        for i in range(height):
            place[first + i if i < width else np.intp(below[start + i - width])] = i
        for i in range(whole(panel), whole(panel + width * height)):
            lower[i] = 0.0
        for j in range(rest):
            for i in range(whole(update + j * rest + j), whole(update + (j + 1) * rest)):
                work[i] = 0.0
        # The front's entry (i, j) is at panel + j * height + i, or else at shifted + j * rest + i.
        shifted = update - width * rest - width
        for row in range(tree.row_starts[front], tree.row_starts[front + 1]):
            end = whole(tree.indptr[row + 1])
            for left in range(whole(tree.indptr[row]), end):
                j, value = int(np.intp(place[indices[left]])), values[left]
                if j < width:
                    for right in range(left, end):
                        to = whole(panel + j * height) + place[indices[right]]
                        lower[to] += value * values[right]
                else:
                    for right in range(left, end):
                        to = whole(shifted + j * rest) + place[indices[right]]
                        work[to] += value * values[right]
        child = tree.last_child[front]
        while child >= 0:
            own = tree.below_starts[child]
            size, runs, previous = tree.below_starts[child + 1] - own, 0, -2
            for i in range(size):
                j = int(np.intp(place[below[own + i]]))
                if j != previous + 1:
                    run_starts[runs], run_places[runs] = i, j - i
                    runs += 1
                previous = j
            run_starts[runs] = size
            for first_run in range(runs):
                for k in range(run_starts[first_run], run_starts[first_run + 1]):
                    j = int(np.intp(k + run_places[first_run]))
                    source = whole(tree.updates[child]) + k * whole(size)
                    target = lower if j < width else work
                    column = whole(panel + j * height if j < width else shifted + j * rest)
                    for run in range(first_run, runs):
                        to = column + run_places[run]
                        for n in range(max(run_starts[run], k), run_starts[run + 1]):
                            target[to + n] += work[source + n]
            child = tree.sibling[child]
        arguments[0], arguments[1], arguments[2] = width, rest, height
        top, lead = np.intp(lower.ctypes.data) + 8 * panel, at + _HEIGHT
        _potrf(at + _L, at + _WIDTH, top, lead, at + _STATUS)
        if arguments[4]:
            return
        for i in range(width):
            pivots[first + i] = lower[panel + i * height + i]
        if rest:
            tall, wide, under = at + _REST, at + _WIDTH, top + 8 * width
            _trsm(at + _R, at + _L, at + _T, at + _N, tall, wide, at + _ONE, top, lead, under, lead)
            out = np.intp(work.ctypes.data) + 8 * update
            _syrk(at + _L, at + _N, tall, wide, at + _MINUS_ONE, under, lead, at + _ONE, out, tall)


@njit(cache=True, nogil=True)
def _substitute(
    tree: FrontTree,
    lower: np.ndarray,
    x: np.ndarray,
    transposed: bool,
    work: np.ndarray,
    arguments: np.ndarray,
) -> None:
    """Multiply x by L⁻¹, or by L⁻ᵀ. Fortran sees x transposed, so L acts from the right."""
    at, count, columns = np.intp(arguments.ctypes.data), tree.firsts.size - 1, x.shape[1]
    m, n, k, lead = at + _COLUMNS, at + _WIDTH, at + _REST, at + _HEIGHT
    plain, turned, one, others = at + _N, at + _T, at + _ONE, np.intp(work.ctypes.data)
    for step in range(count):
        front = count - 1 - step if transposed else step
        first, start = tree.firsts[front], tree.below_starts[front]
        width, rest = tree.firsts[front + 1] - first, tree.below_starts[front + 1] - start
        arguments[0], arguments[1], arguments[2], arguments[3] = width, rest, width + rest, columns
        top = np.intp(lower.ctypes.data) + 8 * tree.panels[front]
        under, own = top + 8 * width, np.intp(x.ctypes.data) + 8 * first * columns
        if transposed:
            for i in range(rest):
                row = tree.below[start + i]
                for j in range(columns):
                    work[i, j] = x[row, j]
            _gemm(plain, plain, m, n, k, at + _MINUS_ONE, others, m, under, lead, one, own, m)
            _trsm(at + _R, at + _L, plain, plain, m, n, one, top, lead, own, m)
        else:
            _trsm(at + _R, at + _L, turned, plain, m, n, one, top, lead, own, m)
            _gemm(plain, turned, m, k, n, one, own, m, under, lead, at + _ZERO, others, m)
            for i in range(rest):
                row = tree.below[start + i]
                for j in range(columns):
                    x[row, j] -= work[i, j]
