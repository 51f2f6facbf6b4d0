"""Regular triangulations of a raster grid and of the sphere, addressed by arithmetic.

A lattice has one or more charts with coordinates (a, b), whole at the finest vertices. Each
square of side `stride` splits into two triangles along a + b = constant, so whole strides nest.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from spatial_core.geometry.grid import EARTH_RADIUS_KM, Grid, lonlat, unit_vectors

_BITS = 26
_OFFSET = 1 << (_BITS - 1)
# Coordinates stored as float32 miss their own cell centre by up to this share of a cell.
_SNAP = 5e-3
_MOST_PARTS = 3  # Into which a long cell is cut.


class LatticePoints(NamedTuple):
    chart: np.ndarray
    a: np.ndarray
    b: np.ndarray

    def take(self, index: np.ndarray) -> "LatticePoints":
        return LatticePoints(*(part.ravel()[index] for part in self))


def triangle_keys(chart: ArrayLike, i: np.ndarray, j: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return _pack(chart, i, j) << 1 | upper


def distinct(keys: np.ndarray) -> np.ndarray:
    """Return the sorted keys without repeats."""
    # Without the counts NumPy would hash them, which for packed keys is 50 times slower.
    return np.unique(keys, return_counts=True)[0]


def squares(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unpack triangle keys into each one's chart and the (i, j) of its square."""
    field = (1 << _BITS) - 1
    return (
        keys >> (2 * _BITS + 1),
        (keys >> 1 & field) - _OFFSET,
        (keys >> (_BITS + 1) & field) - _OFFSET,
    )


def corners(keys: np.ndarray, stride: float) -> LatticePoints:
    """Return the triangles' corners, shape (n, 3), in the order of `barycentric`'s weights."""
    chart, i, j = (part[:, None] for part in squares(keys))
    upper = (keys & 1)[:, None]
    a, b = i + (upper ^ np.array([0, 1, 0])), j + (upper ^ np.array([0, 0, 1]))
    return LatticePoints(np.broadcast_to(chart, a.shape), a * stride, b * stride)


def centroids(keys: np.ndarray, stride: float) -> LatticePoints:
    chart, i, j = squares(keys)
    offset = (1 + (keys & 1)) / 3
    return LatticePoints(chart, (i + offset) * stride, (j + offset) * stride)


def barycentric(keys: np.ndarray, points: LatticePoints, stride: float) -> np.ndarray:
    _, i, j = squares(keys)
    upper = keys & 1
    sign = 1 - 2 * upper
    second, third = sign * (points.a / stride - i - upper), sign * (points.b / stride - j - upper)
    weights = np.stack([1 - second - third, second, third], axis=1)
    return np.where(weights < 1e-6, 0.0, weights)


def _pack(chart: ArrayLike, i: ArrayLike, j: ArrayLike) -> np.ndarray:
    chart, i, j = (np.asarray(part, np.int64) for part in (chart, i, j))
    return (chart << _BITS | j + _OFFSET) << _BITS | i + _OFFSET


@dataclass(frozen=True, eq=False)
class Lattice(ABC):
    grid: Grid

    @abstractmethod
    def points(self, x: np.ndarray, y: np.ndarray) -> LatticePoints:
        """Convert the grid's coordinates to chart coordinates."""

    @abstractmethod
    def grid_index(self, points: LatticePoints) -> tuple[np.ndarray, np.ndarray]:
        """Return the points' fractional columns and rows on the grid."""

    @abstractmethod
    def positions(self, points: LatticePoints) -> np.ndarray:
        """Return the points' true positions, as `Grid.positions` defines them."""

    @abstractmethod
    def layout(self, points: LatticePoints) -> np.ndarray:
        """Return the points in coordinates that make the triangles about equilateral."""

    @abstractmethod
    def vertex_keys(self, points: LatticePoints, stride: float) -> np.ndarray:
        """Return a key for each vertex that is the same in every chart that holds it."""

    def nearest_cell(
        self, points: LatticePoints
    ) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """Return each point's nearest (row, column), and how many cells off the grid it lies."""
        index = np.nan_to_num(np.round(self.grid_index(points)), nan=-1e9).clip(-1e9, 1e9)
        column = index[0].clip(0, self.grid.x.size - 1).astype(np.intp)
        row = index[1].clip(0, self.grid.y.size - 1).astype(np.intp)
        return (row, column), np.maximum(np.abs(index[0] - column), np.abs(index[1] - row))

    def in_chart(self, points: LatticePoints) -> np.ndarray:
        return np.ones(points.a.shape, bool)

    def unfolded(self, points: LatticePoints) -> tuple[np.ndarray, np.ndarray]:
        """Return (a, b) in the chart of most of the points, continued across its edges."""
        return points.a, points.b

    def across_cuts(self, points: LatticePoints) -> np.ndarray:
        """Return coordinates whose level lines are short cuts across any part of the lattice."""
        return np.column_stack([points.a, points.b, points.a + points.b])

    def nearest_stride(self, stride: float) -> float:
        """Round a stride to the nearest one at which triangles fit the charts."""
        return float(max(round(stride), 1))

    def locate(self, points: LatticePoints, stride: float) -> np.ndarray:
        """Return the keys of the triangles that hold the points."""
        a, b = points.a / stride, points.b / stride
        i, j = np.floor(a), np.floor(b)
        return triangle_keys(points.chart, i, j, (a - i) + (b - j) > 1)


@dataclass(frozen=True, eq=False)
class RasterLattice(Lattice):
    """A lattice of one chart, with a vertex at each of the grid's cell centres."""

    basis: np.ndarray  # Its columns are the (column, row) steps of a and b.

    @property
    def vertices_per_cell(self) -> int:
        return round(1 / abs(np.linalg.det(self.basis)))

    @classmethod
    def on(cls, grid: Grid, column: float, row: float) -> "RasterLattice":
        """Build the lattice that joins truly nearest cells, as measured at (column, row).

        Sinusoidal cells are sheared by up to three cells a row, so a cell's nearest neighbours
        are not those beside it in the array. Lagrange's reduction finds them.

        Cells at least twice as long as wide, as square degrees are beyond 60°, get extra vertices
        along their length. Long thin triangles overshoot beside a front.
        """
        steps = np.array([[0.0, 1e-3, 0.0], [0.0, 0.0, 1e-3]])
        origin, *ends = grid.positions(*grid.coordinates(column + steps[0], row + steps[1]))
        jacobian = (np.array(ends) - origin).T
        metric = jacobian.T @ jacobian
        first, second = np.array([1, 0]), np.array([0, 1])
        if not (np.all(np.isfinite(metric)) and np.linalg.det(metric) > 0):
            return cls(grid, np.column_stack([first, second]))
        parts = np.ones(2)
        if abs(metric[0, 1]) < 0.2 * np.sqrt(metric[0, 0] * metric[1, 1]):
            sides = np.sqrt(np.diag(metric))
            parts = np.clip(np.floor(sides / sides.min() + 1e-3), 1, _MOST_PARTS)
            metric = metric / np.outer(parts, parts)
        while True:
            if first @ metric @ first > (1 + 1e-6) * (second @ metric @ second):
                first, second = second, first
            overlap = (first @ metric @ second) / (first @ metric @ first)
            if abs(overlap) <= 0.501:
                break
            second = second - round(overlap) * first
        # An acute angle makes a + b = constant the shorter diagonal.
        steps = np.column_stack([first, -second if overlap < -1e-3 else second])
        return cls(grid, steps / parts[:, None])

    def points(self, x: np.ndarray, y: np.ndarray) -> LatticePoints:
        index = np.array(self.grid.index(x, y))
        whole = np.round(index)
        index = np.where(np.abs(index - whole) < _SNAP, whole, index)
        a, b = np.round(np.linalg.inv(self.basis)) @ index
        return LatticePoints(np.zeros(a.shape, np.int64), a, b)

    def grid_index(self, points: LatticePoints) -> tuple[np.ndarray, np.ndarray]:
        (p, q), (r, s) = self.basis
        return p * points.a + q * points.b, r * points.a + s * points.b

    def positions(self, points: LatticePoints) -> np.ndarray:
        return self.grid.positions(*self.grid.coordinates(*self.grid_index(points)))

    def layout(self, points: LatticePoints) -> np.ndarray:
        return np.stack([points.a + points.b / 2, points.b * np.sqrt(3) / 2], axis=-1)

    def vertex_keys(self, points: LatticePoints, stride: float) -> np.ndarray:
        return _pack(points.chart, np.round(points.a / stride), np.round(points.b / stride))


@dataclass(frozen=True, eq=False)
class IcosahedralLattice(Lattice):
    """An icosahedron with each edge cut into `frequency` parts; its faces are the charts."""

    frequency: int

    @staticmethod
    def frequency_for(spacing_km: float) -> float:
        """Return the frequency that gives one vertex to each square of this side."""
        return EARTH_RADIUS_KM * np.sqrt(0.4 * np.pi) / spacing_km

    def points(self, x: np.ndarray, y: np.ndarray) -> LatticePoints:
        vertices, faces = _icosahedron()
        vectors = unit_vectors(*self.grid.to_lonlat(x, y))
        chart = np.argmax(vectors @ vertices[faces].sum(axis=1).T, axis=1)
        weights = np.einsum("ni,nij->nj", vectors, np.linalg.inv(vertices[faces])[chart])
        weights = np.maximum(weights, 0)
        weights *= self.frequency / weights.sum(axis=1, keepdims=True)
        return LatticePoints(chart, weights[:, 1], weights[:, 2])

    def grid_index(self, points: LatticePoints) -> tuple[np.ndarray, np.ndarray]:
        return self.grid.index(*self.grid.from_lonlat(*lonlat(self.layout(points))))

    def positions(self, points: LatticePoints) -> np.ndarray:
        return EARTH_RADIUS_KM * self.layout(points)

    def layout(self, points: LatticePoints) -> np.ndarray:
        vertices, faces = _icosahedron()
        weights = (self.frequency - points.a - points.b, points.a, points.b)
        flat = sum(w[..., None] * vertices[faces[points.chart, k]] for k, w in enumerate(weights))
        return flat / np.linalg.norm(flat, axis=-1, keepdims=True)

    def vertex_keys(self, points: LatticePoints, stride: float) -> np.ndarray:
        i, j = (np.round(part / stride).astype(np.int64) for part in (points.a, points.b))
        keys = _pack(points.chart, i, j)
        rest = round(self.frequency / stride) - i - j
        shared = (i == 0) | (j == 0) | (rest == 0)
        # A vertex on an edge is named by that edge's ends and its weight on the first of them.
        weights = np.stack([rest[shared], i[shared], j[shared]], axis=1)
        ends = _icosahedron()[1][points.chart[shared]]
        first = np.argmax(weights > 0, axis=1)[:, None]
        last = 2 - np.argmax(weights[:, ::-1] > 0, axis=1)[:, None]
        keys[shared] = _pack(
            20 + np.take_along_axis(ends, first, 1),
            np.take_along_axis(weights, first, 1),
            np.take_along_axis(ends, last, 1),
        ).ravel()
        return keys

    def in_chart(self, points: LatticePoints) -> np.ndarray:
        return (points.a >= 0) & (points.b >= 0) & (points.a + points.b <= self.frequency + 1e-6)

    def unfolded(self, points: LatticePoints) -> tuple[np.ndarray, np.ndarray]:
        places = _unfolded_faces(int(np.bincount(points.chart).argmax()))[points.chart]
        weights = np.stack([self.frequency - points.a - points.b, points.a, points.b], axis=1)
        a, b = np.einsum("nk,nkd->dn", weights, places)
        return a, b

    def across_cuts(self, points: LatticePoints) -> np.ndarray:
        poles = _icosahedron()[0]
        return 4 * self.frequency * self.layout(points) @ poles[poles[:, 2] > 0].T

    def nearest_stride(self, stride: float) -> float:
        return self.frequency / max(round(self.frequency / stride), 1)

    def locate(self, points: LatticePoints, stride: float) -> np.ndarray:
        # Move points on a face's edge just inside it, where their triangle exists.
        a, b = (part + 1e-9 * (self.frequency / 3 - part) for part in (points.a, points.b))
        return super().locate(LatticePoints(points.chart, a, b), stride)


@cache
def _icosahedron() -> tuple[np.ndarray, np.ndarray]:
    """Return an icosahedron's unit vertices, and its faces as rising triples of them."""
    ring = np.degrees(np.arctan(0.5))
    lon = np.concatenate([[0], 36 * np.arange(10), [0]])
    lat = np.concatenate([[90], np.tile([ring, -ring], 5), [-90]])
    vertices = unit_vectors(lon, lat)
    return vertices, np.unique(np.sort(ConvexHull(vertices).simplices, axis=1), axis=0)


@cache
def _unfolded_faces(first: int) -> np.ndarray:
    """Return each face's corners on a flat net, in which the `first` has its own coordinates."""
    faces = _icosahedron()[1].tolist()
    placed = {first: dict(zip(faces[first], np.array([[0, 0], [1, 0], [0, 1]]), strict=True))}
    for known in (queue := [first]):
        for face, ends in enumerate(faces):
            shared = {end: placed[known][end] for end in ends if end in placed[known]}
            if face not in placed and len(shared) == 2:
                across = 2 * sum(shared.values()) - sum(placed[known].values())
                placed[face] = {end: shared.get(end, across) for end in ends}
                queue.append(face)
    return np.array([list(placed[face].values()) for face in range(len(faces))])
