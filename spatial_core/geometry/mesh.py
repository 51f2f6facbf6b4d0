"""A triangle mesh on a lattice, with the true shapes of its triangles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from spatial_core.errors import InputError
from spatial_core.geometry.lattice import Lattice, LatticePoints, barycentric, centroids, corners


@dataclass(frozen=True, eq=False)
class Elements:
    """The triangles of a mesh, or of a part of one, as finite elements need them."""

    triangles: np.ndarray  # (triangles, 3) vertex numbers.
    shapes: np.ndarray  # (triangles, 2, 2): corners 1 and 2 from corner 0, east and north.
    boundary: np.ndarray  # Each vertex's share of the length of the mesh's boundary.

    @property
    def size(self) -> int:
        return self.boundary.size

    def among(self, kept: np.ndarray) -> tuple["Elements", np.ndarray]:
        """Return the sub-mesh of triangles whose corners are all `kept`, and its vertices."""
        whole = kept[self.triangles].all(axis=1)
        vertices, numbers = np.unique(self.triangles[whole], return_inverse=True)
        triangles, shapes = numbers.reshape(-1, 3).astype(np.int32), self.shapes[whole]
        boundary = _boundary_lengths(triangles, shapes, vertices.size)
        return Elements(triangles, shapes, boundary), vertices


@dataclass(frozen=True, eq=False)
class Mesh:
    """A lattice's triangles at one stride. Lengths are in km, or in a plane grid's own units."""

    lattice: Lattice
    stride: int
    keys: np.ndarray  # The lattice's triangle keys, sorted.
    vertices: LatticePoints
    elements: Elements

    @classmethod
    def from_triangles(
        cls, lattice: Lattice, stride: int, keys: np.ndarray, triangles: np.ndarray
    ) -> "Mesh":
        triangles = np.ascontiguousarray(triangles, np.int32)
        triangle, corner = any_corner(triangles)
        vertices = corners(keys[triangle], stride).take(3 * np.arange(corner.size) + corner)
        shapes = _true_shapes(lattice, stride, keys, lattice.positions(vertices), triangles)
        boundary = _boundary_lengths(triangles, shapes, corner.size)
        return cls(lattice, stride, keys, vertices, Elements(triangles, shapes, boundary))

    @property
    def size(self) -> int:
        return self.elements.size

    @cached_property
    def spacing(self) -> float:
        """The side of a square with the typical area of one vertex."""
        shapes = self.elements.shapes[:: max(self.keys.size // 10_000, 1)]
        return float(np.sqrt(np.median(np.abs(np.linalg.det(shapes)))))

    @cached_property
    def incidence(self) -> sp.csr_matrix:
        """The matrix whose row v lists the triangles at vertex v."""
        triangles = self.elements.triangles
        starts = np.arange(0, triangles.size + 1, 3)
        ones = np.ones(triangles.size, bool)
        shape = (self.size, len(triangles))
        return sp.csc_matrix((ones, triangles.ravel(), starts), shape).tocsr()

    @cached_property
    def adjacency(self) -> sp.csr_matrix:
        """The matrix whose row v lists vertex v and its neighbours."""
        return (self.incidence @ self.incidence.T).tocsr()

    @property
    def vertex_names(self) -> np.ndarray:
        """The (key, copy) pairs that name each vertex alike in any mesh on this lattice."""
        keys = self.lattice.vertex_keys(self.vertices, self.stride)
        order = np.argsort(keys, kind="stable")
        copy = np.empty_like(keys)  # Seas on either side of a barrier have one each.
        copy[order] = np.arange(keys.size) - np.searchsorted(keys[order], keys[order])
        return np.column_stack([keys, copy])

    def among(self, kept: np.ndarray) -> tuple["Mesh", np.ndarray]:
        """Return the mesh of the triangles whose corners are all `kept`, and its vertices here."""
        elements, vertices = self.elements.among(kept)
        keys = self.keys[kept[self.elements.triangles].all(axis=1)]
        return Mesh(
            self.lattice, self.stride, keys, self.vertices.take(vertices), elements
        ), vertices

    def steps(self, vertices: np.ndarray) -> np.ndarray:
        """Return some nearby vertices' whole coordinates (a, b, a + b), in steps of this mesh."""
        points = LatticePoints(*(part[vertices] for part in self.vertices))
        a, b = (np.rint(part / self.stride) for part in self.lattice.unfolded(points))
        return np.column_stack([a, b, a + b]).astype(np.int32)

    def across_cuts(self) -> np.ndarray:
        """Return whole coordinates of all the vertices, by which to dissect the mesh."""
        return np.rint(self.lattice.across_cuts(self.vertices) / self.stride).astype(np.int32)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Return the numbers of the triangles with these keys, which must be in the mesh."""
        found = np.minimum(np.searchsorted(self.keys, keys), self.keys.size - 1)
        if not np.array_equal(self.keys[found], keys):
            raise ValueError("a point lies outside the mesh")
        return found

    def interpolation(self, points: LatticePoints) -> sp.csr_matrix:
        """Return the matrix that takes values at the vertices to values at the points."""
        keys = self.lattice.locate(points, self.stride)
        weights = barycentric(keys, points, self.stride)
        return interpolation_matrix(self.elements.triangles[self.find(keys)], weights, self.size)


def interpolation_matrix(vertices: np.ndarray, weights: np.ndarray, size: int) -> sp.csr_matrix:
    weights = weights / weights.sum(axis=1, keepdims=True)
    starts = np.arange(0, weights.size + 1, 3)
    matrix = sp.csr_matrix((weights.ravel(), vertices.flatten(), starts), (len(weights), size))
    matrix.eliminate_zeros()
    return matrix


def any_corner(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one triangle at each vertex, and which of its corners the vertex is."""
    corner = np.empty(triangles.max() + 1, np.int64)
    corner[triangles.ravel()] = np.arange(triangles.size)
    return np.divmod(corner, 3)


def sorted_edges(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an order that puts equal edges together, and whether each equals the next.

    Edge 3t + k joins corner k of triangle t to corner k + 1.
    """
    start, end = triangles.ravel().astype(np.int64), triangles[:, [1, 2, 0]].ravel()
    keys = np.minimum(start, end) << 32 | np.maximum(start, end)
    order = np.argsort(keys, kind="stable")
    return order, np.diff(keys[order]) == 0


def _boundary_lengths(triangles: np.ndarray, shapes: np.ndarray, size: int) -> np.ndarray:
    order, repeated = sorted_edges(triangles)
    triangle, k = np.divmod(order[~(np.append(repeated, False) | np.append(False, repeated))], 3)
    places = np.concatenate([np.zeros((triangle.size, 1, 2)), shapes[triangle]], axis=1)
    rows = np.arange(triangle.size)
    half = np.linalg.norm(places[rows, k] - places[rows, (k + 1) % 3], axis=1) / 2
    ends = np.concatenate([triangles[triangle, k], triangles[triangle, (k + 1) % 3]])
    return np.bincount(ends, np.tile(half, 2), size).astype(float)


def _true_shapes(
    lattice: Lattice, stride: int, keys: np.ndarray, positions: np.ndarray, triangles: np.ndarray
) -> np.ndarray:
    shapes = np.empty((len(triangles), 2, 2), np.float32)
    for start in range(0, len(triangles), 100_000):
        part = slice(start, start + 100_000)
        shapes[part] = _local_edges(positions[triangles[part]], lattice.grid.crs is None)
    valid = _is_well_shaped(shapes)
    if not valid.all():
        # Margins may run off the globe or onto a pole. There, borrow the nearest real shape.
        middles = centroids(keys, stride)
        donors, scale = np.flatnonzero(valid), 1
        donor_shapes = shapes[donors]
        if not donors.size:
            smallest = lattice.positions(corners(lattice.locate(middles, 1), 1))
            candidates = _local_edges(smallest, lattice.grid.crs is None)
            donors, scale = np.flatnonzero(_is_well_shaped(candidates)), stride
            donor_shapes = candidates[donors]
        if not donors.size:
            raise InputError(
                "The grid's cells are hundreds of times longer than wide, or lie off the globe. "
                "Check its CRS, and that both axes are in the same units."
            )
        layout = lattice.layout(middles)
        shapes[~valid] = scale * donor_shapes[KDTree(layout[donors]).query(layout[~valid])[1]]
    return shapes


def _is_well_shaped(shapes: np.ndarray) -> np.ndarray:
    area = np.abs(shapes[:, 0, 0] * shapes[:, 1, 1] - shapes[:, 0, 1] * shapes[:, 1, 0])
    return area > 1e-3 * np.einsum("tij,tij->t", shapes, shapes)


def _local_edges(places: np.ndarray, planar: bool) -> np.ndarray:
    """Project each triangle's edges from corner 0 onto its tangent plane. `places` is (n, 3, 3)."""
    edges = places[:, 1:] - places[:, :1]
    if planar:
        return edges[:, :, :2]
    x, y, z = (places[:, 0] + places[:, 1] + places[:, 2]).T
    lon, lat = np.arctan2(y, x)[:, None], np.arctan2(z, np.hypot(x, y))[:, None]
    cos, sin = np.cos(lon), np.sin(lon)
    east = cos * edges[..., 1] - sin * edges[..., 0]
    outward = cos * edges[..., 0] + sin * edges[..., 1]
    return np.stack([east, np.cos(lat) * edges[..., 2] - np.sin(lat) * outward], axis=-1)
