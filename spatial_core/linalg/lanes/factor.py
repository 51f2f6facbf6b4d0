"""The supernodal factorisation Q = L Lᵀ in lanes, and solves with it.

Each front's columns of L are stored by rows: the triangle packed, with the reciprocals of its
diagonal, and then the rectangle below. Lanes never mix, so a lane's bits do not depend on the rest.
"""

import threading

import numpy as np
from numpy.typing import DTypeLike

from spatial_core.linalg.backend import timed
from spatial_core.linalg.lanes.dissection import Fronts
from spatial_core.linalg.lanes.inverse import invert
from spatial_core.linalg.lanes.products import BLOCK, subtract_product
from spatial_core.linalg.simd import (
    LANES,
    add_to,
    as_rows,
    empty_rows,
    int64,
    kernel,
    load,
    load_double,
    part_of_kernel,
    sqrt,
    store,
)

_of_thread = threading.local()


class LaneFactor:
    """The factors of eight precision matrices, or of one, from `values` by entry and lane.

    Where `active`, by unknown and lane, is 0 and not 1, a lane has the identity's row. The
    arithmetic is in double precision, and eight lanes' L is kept as `dtype`. A matrix that is not
    positive definite gives NaN in its own lane.
    """

    @timed
    def __init__(
        self,
        fronts: Fronts,
        values: np.ndarray,
        active: np.ndarray | None = None,
        dtype: DTypeLike = float,
    ) -> None:
        self.fronts, self.size = fronts, int(fronts.width.sum())
        self._entries, lanes = values.shape
        if active is None:
            active = np.ones((self.size, lanes), np.float32)
        if lanes not in (1, LANES) or active.shape != (self.size, lanes):
            raise ValueError(f"cannot factorise {values.shape} values on {active.shape} unknowns")
        dtype = dtype if lanes > 1 else float  # One lane is small, so compile nothing more for it.
        self.lanes, self.packed = lanes, empty_rows(fronts.panel[-1], dtype=dtype, lanes=lanes)
        pivots = empty_rows(self.size, lanes=lanes)
        given = np.asarray(values, float), np.asarray(active, np.float32)
        arrays = map(as_rows, (*given, self.packed, pivots))
        _factorise(fronts, *arrays, _workspace(_pending_and_panel(fronts), lanes))
        with np.errstate(invalid="ignore", divide="ignore"):
            logs = np.log(pivots, out=pivots).sum(axis=0)
        self.log_determinant = np.where(np.isfinite(logs), logs, np.nan)

    def whiten(self, b: np.ndarray) -> np.ndarray:
        """Return w = L⁻¹b, so that wᵀw = bᵀQ⁻¹b. `b` is (unknowns, [columns,] lanes)."""
        return self._substituted(b, forward=True, backward=False)

    def unwhiten(self, w: np.ndarray) -> np.ndarray:
        """Return L⁻ᵀw, which turns unit noise into a draw with covariance Q⁻¹."""
        return self._substituted(w, forward=False, backward=True)

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._substituted(b, forward=True, backward=True)

    @timed
    def inverse(self) -> np.ndarray:
        """Return Q⁻¹ on the pattern, with one of each two mirrored entries left at zero."""
        fronts, out = self.fronts, empty_rows(self._entries, lanes=self.lanes)
        out.fill(0)
        work = _workspace(
            _pending_and_panel(fronts) + fronts.tallest**2 + fronts.tallest, self.lanes
        )
        invert(fronts, as_rows(self.packed), as_rows(out), work)
        return out

    @timed
    def _substituted(self, b: np.ndarray, forward: bool, backward: bool) -> np.ndarray:
        if len(b) != self.size or b.shape[-1] != self.lanes:
            raise ValueError(f"cannot solve for an array of shape {b.shape}")
        x = empty_rows(*b.shape[:-1], lanes=self.lanes)
        x[...] = b
        count = x.size // (self.size * self.lanes)
        work = _workspace(self.fronts.tallest * count, self.lanes)
        if forward:
            _forward(self.fronts, as_rows(self.packed), as_rows(x), count, work)
        if backward:
            _backward(self.fronts, as_rows(self.packed), as_rows(x), count, work)
        return x


class SingleFactor:
    """The factor of one precision matrix; LinAlgError if it is not positive definite."""

    def __init__(self, fronts: Fronts, values: np.ndarray) -> None:
        self._lane = LaneFactor(fronts, values[:, None])
        self.log_determinant = float(self._lane.log_determinant[0])
        if np.isnan(self.log_determinant):
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def whiten(self, b: np.ndarray) -> np.ndarray:
        return self._lane.whiten(b[..., None])[..., 0]

    def unwhiten(self, w: np.ndarray) -> np.ndarray:
        return self._lane.unwhiten(w[..., None])[..., 0]


def _pending_and_panel(fronts: Fronts) -> int:
    return fronts.path**2 + fronts.tallest * (int(fronts.width.max()) | 1)


def _workspace(rows: int, lanes: int) -> np.ndarray:
    """Return this thread's scratch rows, which are kept because fresh pages are slow to map."""
    if len(getattr(_of_thread, "rows", ())) * LANES < rows * lanes:
        _of_thread.rows = empty_rows(rows * lanes // LANES + 1)
    return as_rows(_of_thread.rows.reshape(-1, lanes))


@kernel
def _factorise(
    fronts: Fronts,
    values: np.ndarray,
    active: np.ndarray,
    lower: np.ndarray,
    pivots: np.ndarray,
    work: np.ndarray,
) -> None:
    rows, on_path, places = fronts.rows, fronts.on_path, fronts.entry_places
    path, panel, done = fronts.path, fronts.path * fronts.path, int64(0)
    for i in range(path):
        for j in range(i, path):
            store(work, i * path + j, 0.0)
    for front in range(fronts.width.size):
        start, width = int64(fronts.starts[front]), int64(fronts.width[front])
        height, step = fronts.starts[front + 1] - start, width | 1
        for i in range(height):
            pending = int64(on_path[start + i]) * path + int64(on_path[start])
            for j in range(min(i + 1, width)):
                store(work, panel + i * step + j, load(work, pending - j))
                store(work, pending - j, 0.0)
        for at in range(fronts.entry_starts[front], fronts.entry_starts[front + 1]):
            i, j = int64(places[at, 0]), int64(places[at, 1])
            both = load(active, rows[start + i]) * load(active, rows[start + j])
            add_to(work, panel + i * step + j, load(values, fronts.entries[at]) * both)
        for j in range(width):
            add_to(work, panel + j * step + j, 1.0 - load_double(active, rows[start + j]))
        _eliminate(work, panel, height, width, pivots, done)
        done += width
        at = fronts.panel[front]
        for i in range(height):
            for j in range(min(i + 1, width)):
                store(lower, at, load(work, panel + i * step + j))
                at += 1
        below, shape = (panel + width * step, step, 1), (height - width, height - width, width, 0)
        subtract_product(work, (start + width, path, 1, on_path), work, below, work, below, shape)


@part_of_kernel
def _eliminate(
    work: np.ndarray, panel: int, height: int, width: int, pivots: np.ndarray, done: int
) -> None:
    """Factorise a front's leading columns in place."""
    step = width | 1
    for left in range(0, width, BLOCK):
        right, earlier = min(left + BLOCK, width), (panel + left * step, step, 1)
        block = (panel + left * step + left, step, 1)
        shape = (height - left if left else 0, right - left, left, 0)
        subtract_product(work, block, work, earlier, work, earlier, shape)
        for i in range(left, height):
            row = panel + i * step
            for j in range(left, min(i + 1, right)):
                own, entry = panel + j * step, load(work, row + j)
                for k in range(left, j):
                    entry -= load(work, row + k) * load(work, own + k)
                if i == j:
                    store(pivots, done + j, entry)
                    store(work, row + j, 1.0 / sqrt(entry))
                else:
                    store(work, row + j, entry * load(work, own + j))


@kernel
def _forward(
    fronts: Fronts, lower: np.ndarray, x: np.ndarray, count: int, work: np.ndarray
) -> None:
    rows = fronts.rows
    for front in range(fronts.width.size):
        start, width, at = fronts.starts[front], int64(fronts.width[front]), fronts.panel[front]
        height = fronts.starts[front + 1] - start
        for i in range(height):
            for n in range(count):
                store(work, i * count + n, load(x, rows[start + i] * count + n))
        for i in range(width):
            for n in range(count):
                entry = load(work, i * count + n)
                for k in range(i):
                    entry -= load_double(lower, at + k) * load(work, k * count + n)
                store(work, i * count + n, entry * load_double(lower, at + i))
            at += i + 1
        below, shape = (width * count, count, 1), (height - width, count, width, count)
        subtract_product(work, below, lower, (at, width, 1), work, (0, 1, count), shape)
        for i in range(height):
            for n in range(count):
                store(x, rows[start + i] * count + n, load(work, i * count + n))


@kernel
def _backward(
    fronts: Fronts, lower: np.ndarray, x: np.ndarray, count: int, work: np.ndarray
) -> None:
    rows = fronts.rows
    for front in range(fronts.width.size - 1, -1, -1):
        start, width = fronts.starts[front], int64(fronts.width[front])
        height, at = (
            fronts.starts[front + 1] - start,
            fronts.panel[front] + width * (width + 1) // 2,
        )
        for i in range(height):
            for n in range(count):
                store(work, i * count + n, load(x, rows[start + i] * count + n))
        below, shape = (width * count, 1, count), (width, count, height - width, count)
        subtract_product(work, (0, count, 1), lower, (at, 1, width), work, below, shape)
        for i in range(width - 1, -1, -1):
            at -= i + 1
            for n in range(count):
                entry = load(work, i * count + n) * load_double(lower, at + i)
                store(x, rows[start + i] * count + n, entry)
                entry = 0.0 - entry
                for k in range(i):
                    add_to(work, k * count + n, entry * load_double(lower, at + k))
