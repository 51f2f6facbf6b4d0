"""The Cholesky factor of one large matrix with wide fronts, by SciPy's BLAS on several threads.

Threads share out small subtrees of the dissection, and bands of rows within each larger front.
Both are fixed by the matrix, so the bits do not depend on the number of threads.
"""

import ctypes
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numba.extending import get_cython_function_address

from spatial_core.linalg.backend import timed
from spatial_core.linalg.lanes.dissection import dissect
from spatial_core.linalg.matvec import Spread, zero_rows
from spatial_core.linalg.panels import WIDTH, Panels, add_panels, backward, forward
from spatial_core.linalg.simd import LANES, kernel

_BAND = 96 * WIDTH  # The rows of a front in one task, and the columns that are eliminated at once.
_SUBTREE_OPERATIONS = 2e8
_SUBTREES_AT_ONCE = 16
# Solves take the branches side by side down to this depth, while their panels have so many rows.
_SHARED_DEPTH, _SHARED_ROWS = 3, 1e6


class _Branch(NamedTuple):
    """A subtree of the factor."""

    children: list["_Branch"]
    panels: Panels  # Those that no child has.
    unknowns: np.ndarray


class DissectedFactor:
    """The factor of a symmetric matrix Q; LinAlgError if that is not positive definite.

    It is computed in double precision, and kept in single. `coordinates` are as `dissect` takes
    them. Vectors have the shape (size + 1, LANES), with a last row of zeros.
    """

    @timed
    def __init__(self, matrix: sp.csr_matrix, coordinates: np.ndarray, spread: Spread) -> None:
        self.size, self._spread = matrix.shape[0], spread
        elimination = _Elimination(matrix, coordinates)
        elimination.run(spread)
        self._root = elimination.branch(elimination.root, _SHARED_DEPTH)

    @timed
    def solve(self, x: np.ndarray) -> None:
        """Multiply x by Q⁻¹, in place."""
        self._forward(self._root, self._checked(x))
        self._backward(self._root, x)

    @timed
    def unwhiten(self, x: np.ndarray) -> None:
        """Turn unit noise into draws with covariance Q⁻¹, in place."""
        self._backward(self._root, self._checked(x))

    def _forward(self, branch: _Branch, x: np.ndarray) -> None:
        # Children add to the same later rows, so all but the first work on vectors of their own.
        apart = [zero_rows(len(x)) for _ in branch.children[1:]]
        for child, own in zip(branch.children[1:], apart, strict=True):
            own[child.unknowns], x[child.unknowns] = x[child.unknowns], 0
        pairs = zip(branch.children, [x, *apart], strict=False)
        self._spread(lambda pair: self._forward(*pair), pairs)
        for own in apart:
            x += own
        forward(branch.panels, 0, x)

    def _backward(self, branch: _Branch, x: np.ndarray) -> None:
        backward(branch.panels, 0, x)
        self._spread(lambda child: self._backward(child, x), branch.children)

    def _checked(self, x: np.ndarray) -> np.ndarray:
        if x.shape != (self.size + 1, LANES):
            raise ValueError(f"cannot solve for an array of shape {x.shape}")
        return x


class _Triangle(NamedTuple):
    """A front's lower triangle, in bands of rows that are each as wide as their last row."""

    entries: np.ndarray
    starts: np.ndarray  # Of each row, with the total last.

    def block(self, top: int, bottom: int, left: int, right: int) -> np.ndarray:
        """Return a view of some rows of one band."""
        rows = self.entries[self.starts[top] : self.starts[bottom]]
        return rows.reshape(bottom - top, -1)[:, left:right]


class _Elimination:
    """A multifrontal factorisation under way."""

    def __init__(self, matrix: sp.csr_matrix, coordinates: np.ndarray) -> None:
        self._fronts = fronts = dissect(matrix.indptr, matrix.indices, coordinates)
        self._values, self._panels = matrix.data, Panels.room_for(fronts)
        self._starts, self._widths = fronts.starts.tolist(), fronts.width.tolist()
        self._first_panels = np.append(0, np.cumsum(-(-fronts.width // WIDTH))).tolist()
        self._keep_all = np.zeros(matrix.shape[0], np.float32)
        self.root = fronts.width.size - 1
        self._children: list[list[int]] = [[] for _ in self._widths]
        self._firsts = list(range(self.root + 1))  # Each subtree's first front.
        for front, parent in enumerate(fronts.parent[:-1].tolist()):
            self._children[parent].append(front)
            self._firsts[parent] = min(self._firsts[parent], self._firsts[front])
        self._waiting: dict[int, _Triangle] = {}  # The fronts that await their parent.

    def run(self, spread: Spread) -> None:
        fronts = self._fronts
        height = np.diff(fronts.starts).astype(float)
        work = ((height**3 - (height - fronts.width) ** 3) / 3).tolist()
        subtrees, large = [], []
        for front, children in enumerate(self._children):
            work[front] += sum(work[child] for child in children)
        for front, parent in enumerate(fronts.parent.tolist()):
            if work[front] > _SUBTREE_OPERATIONS:
                large.append(front)
            elif parent < 0 or work[parent] > _SUBTREE_OPERATIONS:
                subtrees.append(range(self._firsts[front], front + 1))
        # Only a few subtrees run ahead, since each leaves a front that awaits its parent.
        for front, room in self._stacked(large).items():
            while subtrees and subtrees[0].start < front:
                spread(self._eliminate_all, subtrees[:_SUBTREES_AT_ONCE])
                del subtrees[:_SUBTREES_AT_ONCE]
            self._eliminate(front, room, spread)
        spread(self._eliminate_all, subtrees)

    def branch(self, front: int, depth: int) -> _Branch:
        """Return the finished subtree of a front, divided to at most this depth."""
        starts, first = self._panels.starts, self._firsts[front]
        begin, middle, end = (self._first_panels[k] for k in (first, front, front + 1))
        divides = depth > 0 and starts[0, middle] - starts[0, begin] > _SHARED_ROWS
        children = [self.branch(child, depth - 1) for child in self._children[front] if divides]
        own = self._panels._replace(starts=starts[:, middle if divides else begin : end + 1].copy())
        leading = self._panels.rows[starts[0, begin:end, None] + np.arange(WIDTH)]
        return _Branch(children, own, leading[leading < self._keep_all.size])

    def _stacked(self, large: list[int]) -> dict[int, np.ndarray]:
        """Return room for these fronts, since fresh pages are slow to map.

        They lie on two stacks that grow toward each other, each front opposite its children.
        """
        side, areas, starts = {-1: 0}, {}, {}
        for front in reversed(large):
            side[front] = 1 - side[self._fronts.parent[front]]
            areas[front] = _row_starts(self._starts[front + 1] - self._starts[front])[-1]
        heights, peak = [0, 0], 0
        for front in large:
            own = side[front]
            starts[front] = -heights[own] - areas[front] if own else heights[own]
            heights[own] += areas[front]
            peak = max(peak, sum(heights))
            heights[1 - own] -= sum(areas.get(child, 0) for child in self._children[front])
        stacks = np.empty(peak)
        return {front: stacks[start:][: areas[front]] for front, start in starts.items()}

    def _span(self, front: int) -> slice:
        return slice(self._starts[front], self._starts[front + 1])

    def _eliminate_all(self, subtree: range) -> None:
        for front in subtree:
            self._eliminate(front, None, _in_turn)

    def _eliminate(self, front: int, room: np.ndarray | None, spread: Spread) -> None:
        fronts, width = self._fronts, self._widths[front]
        rows = fronts.rows[self._span(front)]
        starts = _row_starts(rows.size)
        triangle = _Triangle(np.empty(starts[-1]) if room is None else room, starts)
        updates = [
            (self._waiting.pop(child), fronts.in_parent[self._span(child)], self._widths[child])
            for child in self._children[front]
        ]

        def fill(band: tuple[int, int]) -> None:
            triangle.entries[starts[band[0]] : starts[band[1]]] = 0
            for update in updates:
                _add_update(*update, *band, triangle)

        spread(fill, _bands(0, rows.size))
        own = slice(*fronts.entry_starts[front : front + 2])
        _add_entries(self._values, fronts.entries[own], fronts.entry_places[own], triangle)

        def keep(left: int, columns: np.ndarray) -> None:
            source, count = np.empty(columns.size, np.float32), columns.shape[1]
            _pack(columns, source)
            panel = self._first_panels[front] + left // WIDTH
            add_panels(source, 1, rows[left:], count, self._keep_all, self._panels, 0, panel)

        for left in range(0, width, _BAND):
            _eliminate_columns(triangle, left, min(left + _BAND, width), keep, spread)
        self._waiting[front] = triangle


def _in_turn(function: Callable[[Any], Any], pieces: Iterable[Any]) -> list[Any]:
    return list(map(function, pieces))


def _row_starts(height: int) -> np.ndarray:
    if height <= _BAND:
        return height * np.arange(height + 1)  # The front that joins separate parts is empty.
    lengths = np.minimum((np.arange(height) // _BAND + 1) * _BAND, height)
    return np.append(0, np.cumsum(lengths))


def _bands(first: int, height: int) -> list[tuple[int, int]]:
    """Return the tops and bottoms of the bands from row `first` on, the widest first."""
    tops = range(first - first % _BAND, height if first < height else 0, _BAND)
    return [(max(top, first), min(top + _BAND, height)) for top in reversed(tops)]


def _eliminate_columns(
    triangle: _Triangle,
    left: int,
    right: int,
    keep: Callable[[int, np.ndarray], None],
    spread: Spread,
) -> None:
    """Find some columns of L from row `left` on, `keep` them, and update the later ones.

    Fortran sees each block transposed, so to it the factor is upper triangular.
    """
    height, width, status = triangle.starts.size - 1, right - left, ctypes.c_int()
    columns = np.empty((height - left, width))
    pivots, below = columns[:width], columns[width:]

    def divide(band: tuple[int, int]) -> None:
        own = below[band[0] - right : band[1] - right]
        own[:] = triangle.block(*band, left, right)
        _call("dtrsm", b"L", b"U", b"T", b"N", width, len(own), 1.0, pivots, own)

    def update(band: tuple[int, int]) -> None:
        top, bottom = band
        own = below[top - right : bottom - right]
        if top > right:
            out = triangle.block(top, bottom, right, top)
            _call("dgemm", b"T", b"N", top - right, len(own), width, -1.0, below, own, 1.0, out)
        _call("dsyrk", b"U", b"T", len(own), width, -1.0, own, 1.0, triangle.block(*band, *band))

    pivots[:] = triangle.block(left, right, left, right)
    _call("dpotrf", b"U", width, pivots, ctypes.byref(status))
    if status.value or not pivots[-1, -1] > 0:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    bands = _bands(right, height)
    spread(divide, bands)
    tasks = [partial(keep, left, columns), *(partial(update, band) for band in bands)]
    spread(lambda task: task(), tasks)


def _call(name: str, *arguments: Any) -> None:
    """Call a Fortran routine, which takes numbers by address. Unlike SciPy, this frees the GIL."""
    given = []
    for each in arguments:
        if isinstance(each, np.ndarray):
            given += [each.ctypes.data, _integer(each.strides[0] // each.itemsize)]
        elif isinstance(each, float):
            given.append(ctypes.byref(ctypes.c_double(each)))
        else:
            given.append(_integer(each) if isinstance(each, int) else each)
    _routine(name, len(given))(*given)


@cache
def _integer(number: int) -> Any:
    return ctypes.byref(ctypes.c_int(number))


@cache
def _routine(name: str, count: int) -> Callable[..., None]:
    library = "scipy.linalg.cython_lapack" if name == "dpotrf" else "scipy.linalg.cython_blas"
    kind = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)
    return kind(get_cython_function_address(library, name))


@kernel
def _add_entries(
    values: np.ndarray, entries: np.ndarray, places: np.ndarray, front: _Triangle
) -> None:
    for at in range(entries.size):
        front.entries[front.starts[places[at, 0]] + places[at, 1]] += values[entries[at]]


@kernel
def _add_update(
    child: _Triangle, places: np.ndarray, width: int, top: int, bottom: int, front: _Triangle
) -> None:
    """Add what a child leaves beyond its `width` to some rows of its parent's front."""
    for i in range(width, places.size):
        if top <= places[i] < bottom:
            source = child.entries[child.starts[i] :]
            target = front.entries[front.starts[places[i]] :]
            for j in range(np.uint64(width), np.uint64(i + 1)):
                target[places[j]] += source[j]


@kernel
def _pack(columns: np.ndarray, out: np.ndarray) -> None:
    """Copy some columns of L as `add_panels` takes them."""
    at, width = 0, columns.shape[1]
    for i in range(len(columns)):
        target = out[at:]
        for j in range(min(i + 1, width)):
            target[j] = columns[i, j]
        if i < width:
            target[i] = 1 / columns[i, i]
        at += min(i + 1, width)
