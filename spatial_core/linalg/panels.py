"""Cholesky factors kept in single precision as panels of four columns, to solve for eight vectors.

A panel's first four rows hold the inverse of its triangle, and the others hold −L. One that lacks
columns is padded with a spare unknown, so the vectors have one more row, which stays zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spatial_core.linalg.lanes.dissection import Fronts
from spatial_core.linalg.lanes.factor import LaneFactor
from spatial_core.linalg.simd import LANES, kernel, load, plus, store

WIDTH = 4


class Panels(NamedTuple):
    """The panels of some factors with one pattern, in the order of elimination."""

    starts: np.ndarray  # By factor: each panel's first row, and the end of the last.
    rows: np.ndarray  # The unknown that each row belongs to.
    values: np.ndarray

    @classmethod
    def room_for(cls, fronts: Fronts, factors: int = 1) -> "Panels":
        """Return unfilled panels that can hold every entry of so many factors."""
        counts = -(-fronts.width // WIDTH)
        front = np.repeat(np.arange(counts.size), counts)
        ends = WIDTH * (np.arange(1, front.size + 1) - (np.cumsum(counts) - counts)[front])
        heights = WIDTH + np.diff(fronts.starts)[front] - np.minimum(ends, fronts.width[front])
        starts = np.append(0, np.cumsum(heights))
        size = factors * starts[-1]
        starts = starts + starts[-1] * np.arange(factors)[:, None]
        return cls(starts, np.empty(size, np.uint32), np.empty((size, WIDTH), np.float32))

    @classmethod
    def joined(cls, parts: Sequence["Panels"]) -> "Panels":
        """Return the factors of all the parts, with no room between them and with 16-bit rows."""
        spans = [(part, own) for part in parts for own in part.starts]
        firsts = np.cumsum([0, *(own[-1] - own[0] for _, own in spans[:-1])])
        rows = np.concatenate([part.rows[own[0] : own[-1]] for part, own in spans])
        if rows.max() > np.iinfo(np.uint16).max:
            raise ValueError("too many unknowns for 16-bit rows")
        return cls(
            np.array([own - own[0] for _, own in spans]) + firsts[:, None],
            rows.astype(np.uint16),
            np.concatenate([part.values[own[0] : own[-1]] for part, own in spans]),
        )


def thinned(factor: LaneFactor, lanes: int, negligible: float) -> Panels:
    """Return the first lanes' factors, less the rows of panels below this share of their pivot."""
    if np.isnan(factor.log_determinant[:lanes]).any():
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    fronts, panels = factor.fronts, Panels.room_for(factor.fronts, lanes)
    least = np.empty((lanes, factor.size), np.float32)
    lower = np.asarray(factor.packed, np.float32).reshape(-1)
    _thin(fronts.width, fronts.starts, fronts.rows, fronts.panel, lower, negligible, least, panels)
    return panels


@kernel
def _thin(
    widths: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    firsts: np.ndarray,
    lower: np.ndarray,
    negligible: float,
    least: np.ndarray,
    panels: Panels,
) -> None:
    for front in range(widths.size):
        for i in range(widths[front]):
            for lane in range(len(least)):
                reciprocal = lower[(firsts[front] + i * (i + 3) // 2) * LANES + lane]
                least[lane, rows[starts[front] + i]] = negligible / reciprocal
    panel = np.int64(0)
    for front in range(widths.size):
        own, width = rows[starts[front] : starts[front + 1]], np.int64(widths[front])
        for lane in range(len(least)):
            source, step = lower[firsts[front] * LANES + lane :], np.int64(LANES)
            add_panels(source, step, own, width, least[lane], panels, lane, panel)
        panel += (width + WIDTH - 1) // WIDTH


@kernel
def add_panels(
    source: np.ndarray,
    step: int,
    rows: np.ndarray,
    width: int,
    least: np.ndarray,
    panels: Panels,
    factor: int,
    panel: int,
) -> None:
    """Write a front's columns as the panels from `panel` on, but for rows below their `least`.

    `source` has the columns by rows, `step` apart: the packed triangle, with the reciprocals of
    its diagonal, and then the rectangle below.
    """
    values, end = panels.values, np.uint64(panels.starts[factor, panel])
    for left in range(0, width, WIDTH):
        count, top = min(width - left, WIDTH), np.int64(end)
        at = left * (left + 3) // 2
        for i in range(WIDTH):
            panels.rows[top + i] = rows[left + i] if i < count else least.size
            for j in range(WIDTH):
                total = 0.0
                if j <= i < count:
                    total = 1.0 if i == j else 0.0
                    for k in range(j, i):
                        total -= source[(at + k) * step] * np.float64(values[top + k, j])
                    total *= source[(at + i) * step]
                values[top + i, j] = total
            at += left + i + 1 if i < count else 0
        end += np.uint64(WIDTH)
        for i in range(left + count, rows.size):
            largest = np.float32(0)
            for j in range(WIDTH):
                value = -source[np.uint64((at + j) * step)] if j < count else np.float32(0)
                values[end, j], largest = value, max(largest, abs(value))
            panels.rows[end] = row = np.uint32(rows[np.uint64(i)])
            end += np.uint64(largest >= least[row])
            at += min(i + 1, width)
        panel += 1
        panels.starts[factor, panel] = end


@kernel
def forward(panels: Panels, factor: int, x: np.ndarray) -> None:
    """Multiply x by L⁻¹."""
    starts, rows, values = panels.starts[factor], panels.rows, panels.values
    one = np.uint64(1)
    for panel in range(starts.size - 1):
        i = np.uint64(starts[panel])
        j, k, m = i + one, i + one + one, i + np.uint64(3)
        a, b, c, d = load(x, rows[i]), load(x, rows[j]), load(x, rows[k]), load(x, rows[m])
        d = a * values[m, 0] + b * values[m, 1] + c * values[m, 2] + d * values[m, 3]
        c = a * values[k, 0] + b * values[k, 1] + c * values[k, 2]
        b = a * values[j, 0] + b * values[j, 1]
        a = a * values[i, 0]
        store(x, rows[i], a)
        store(x, rows[j], b)
        store(x, rows[k], c)
        store(x, rows[m], d)
        for at in range(m + one, np.uint64(starts[panel + 1])):
            row = plus(plus(load(x, rows[at]), values[at, 0], a), values[at, 1], b)
            store(x, rows[at], plus(plus(row, values[at, 2], c), values[at, 3], d))


@kernel
def backward(panels: Panels, factor: int, x: np.ndarray) -> None:
    """Multiply x by L⁻ᵀ."""
    starts, rows, values = panels.starts[factor], panels.rows, panels.values
    one = np.uint64(1)
    for panel in range(starts.size - 2, -1, -1):
        i = np.uint64(starts[panel])
        j, k, m = i + one, i + one + one, i + np.uint64(3)
        a, b, c, d = load(x, rows[i]), load(x, rows[j]), load(x, rows[k]), load(x, rows[m])
        # Downward in memory, as the panels go, and with the rows just solved last.
        at = np.uint64(starts[panel + 1]) - one
        while at > m:
            row = load(x, rows[at])
            a, b = plus(a, values[at, 0], row), plus(b, values[at, 1], row)
            c, d = plus(c, values[at, 2], row), plus(d, values[at, 3], row)
            at -= one
        store(x, rows[i], a * values[i, 0] + b * values[j, 0] + c * values[k, 0] + d * values[m, 0])
        store(x, rows[j], b * values[j, 1] + c * values[k, 1] + d * values[m, 1])
        store(x, rows[k], c * values[k, 2] + d * values[m, 2])
        store(x, rows[m], d * values[m, 3])
