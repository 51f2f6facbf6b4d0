"""Observations reduced to sums in each triangle, so that a sweep never reads a pixel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spatial_core.geometry.lattice import Lattice, barycentric, distinct
from spatial_core.linalg.simd import kernel

# Stated errors act as relative weights. This bound stops a stated zero from taking all weight.
_MOST_RELATIVE_ERROR = 4.0


@dataclass(frozen=True, eq=False)
class TriangleSums:
    """Sums over pixels with weight w, value y − `centre` and barycentric coordinates a."""

    triangle: np.ndarray  # Sorted lattice keys, or numbers in a mesh.
    count: np.ndarray
    gram: np.ndarray  # Σ w a aᵀ
    linear: np.ndarray  # Σ w a y
    square: np.ndarray  # Σ w y²
    centre: float

    def take(self, rows: np.ndarray, triangle: np.ndarray) -> "TriangleSums":
        """Select some rows, and give their triangles new numbers."""
        parts = self.count, self.gram, self.linear, self.square
        count, gram, linear, square = (part.take(rows, axis=0) for part in parts)
        return TriangleSums(triangle, count, gram, linear, square, self.centre)

    def centred(self, centre: float) -> "TriangleSums":
        shift, weights = centre - self.centre, self.gram.sum(axis=2)
        linear = self.linear - shift * weights
        square = self.square - shift * (self.linear + linear).sum(axis=1)
        return replace(self, linear=linear, square=square, centre=centre)

    def reweighted(self, factor: float) -> "TriangleSums":
        gram, linear, square = (factor * part for part in (self.gram, self.linear, self.square))
        return replace(self, gram=gram, linear=linear, square=square)

    def residuals(self, corner_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Σ w a r and Σ w r² for the residuals r from a field with these corner values."""
        weighted, squares = np.empty(self.linear.shape), np.empty(self.square.shape)
        _residuals(self.gram, self.linear, self.square, corner_values, weighted, squares)
        return weighted, np.maximum(squares, 0, out=squares)


@kernel
def _residuals(
    gram: np.ndarray,
    linear: np.ndarray,
    square: np.ndarray,
    values: np.ndarray,
    weighted: np.ndarray,
    squares: np.ndarray,
) -> None:
    for t in range(len(square)):
        total = square[t]
        for i in range(3):
            left = linear[t, i]
            for j in range(3):
                left -= gram[t, i, j] * values[t, j]
            weighted[t, i] = left
            total -= values[t, i] * (linear[t, i] + left)
        squares[t] = total


class SourceErrors(NamedTuple):
    """Each source's constant bias, the log multiplier of its fitted noise, and its floor."""

    bias: np.ndarray
    log_scale: np.ndarray
    floor: np.ndarray
    shift: np.ndarray = np.zeros(1)  # What is added to the field at each slot, and then a zero.


@dataclass(frozen=True, eq=False)
class SourceSums:
    """A row of sums for each triangle and each overpass or source that has pixels in it."""

    rows: TriangleSums
    source: np.ndarray
    slots: np.ndarray | None = None  # Each corner's index in `SourceErrors.shift`, or −1 for none.

    def seen(self, corner_values: np.ndarray, errors: SourceErrors) -> np.ndarray:
        """Return a field's corner values as each row's source would measure them."""
        return corner_values if self.slots is None else corner_values + errors.shift[self.slots]

    def log_noise(self, fitted: np.ndarray, errors: SourceErrors) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's log noise SD, and the share of its variance above the floor."""
        if errors.log_scale.any():
            fitted = fitted + errors.log_scale[self.source]
        if not errors.floor.any():
            return fitted, np.ones(fitted.shape)
        total = 0.5 * np.log(np.exp(2 * fitted) + errors.floor[self.source] ** 2)
        return total, np.exp(2 * (fitted - total))


def stacked(parts: Sequence[TriangleSums]) -> tuple[TriangleSums, np.ndarray]:
    """Concatenate sums that share a centre, and return the part that each row came from too."""
    number = np.repeat(np.arange(len(parts), dtype=np.int32), [part.count.size for part in parts])
    if len(parts) == 1:
        return parts[0], number
    names = ("triangle", "count", "gram", "linear", "square")
    columns = {n: np.concatenate([getattr(part, n) for part in parts]) for n in names}
    return TriangleSums(**columns, centre=parts[0].centre), number


def merged(parts: Sequence[TriangleSums]) -> TriangleSums:
    """Add up the sums triangle by triangle, in the parts' order."""
    triangles = distinct(np.concatenate([part.triangle for part in parts]))
    shapes = {"count": (), "gram": (3, 3), "linear": (3,), "square": ()}
    totals = {name: np.zeros((triangles.size, *shape)) for name, shape in shapes.items()}
    for part in parts:
        rows, centred = np.searchsorted(triangles, part.triangle), part.centred(parts[0].centre)
        for name, total in totals.items():
            total[rows] += getattr(centred, name)
    return TriangleSums(triangles, centre=parts[0].centre, **totals)


def relative_errors(stated: np.ndarray, unbounded: bool = False) -> tuple[np.ndarray, float | None]:
    """Return each stated error as a multiple of the median one, and that median if there is one.

    Unless `unbounded`, the multiples are limited above as well as below.
    """
    known = stated[stated > 0]
    if not known.size:
        return np.ones(stated.size), None
    typical = float(np.median(known))
    relative = np.where(np.isfinite(stated), stated / typical, 1.0).astype(float)
    return relative.clip(
        1 / _MOST_RELATIVE_ERROR, None if unbounded else _MOST_RELATIVE_ERROR
    ), typical


def sum_by_triangle(
    lattice: Lattice, x: np.ndarray, y: np.ndarray, value: np.ndarray, weight: np.ndarray
) -> TriangleSums:
    points = lattice.points(x, y)
    keys = lattice.locate(points, 1)
    a = np.ascontiguousarray(barycentric(keys, points, 1).T)
    triangles, group = np.unique(keys, return_inverse=True)
    centre = float(np.mean(value, dtype=float))
    value = value.astype(float) - centre
    gram, linear = np.empty((triangles.size, 3, 3)), np.empty((triangles.size, 3))
    for i in range(3):
        weighted = weight * a[i]
        linear[:, i] = np.bincount(group, weighted * value)
        for j in range(i + 1):
            gram[:, i, j] = gram[:, j, i] = np.bincount(group, weighted * a[j])
    square = np.bincount(group, weight * value**2)
    return TriangleSums(triangles, np.bincount(group), gram, linear, square, centre)
