"""Meshes that cover a mask, and the coarser meshes nested over them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numba import njit
from scipy import ndimage

from spatial_core.geometry.lattice import (
    Lattice,
    LatticePoints,
    barycentric,
    centroids,
    corners,
    squares,
    triangle_keys,
)
from spatial_core.geometry.mesh import Mesh, any_corner, interpolation_matrix, sorted_edges

# Holes in the mask of up to this many cells are too small to count as barriers.
_SMALL_HOLE_CELLS = 25
FINE_MARGIN_CELLS = 3


@dataclass(frozen=True, eq=False)
class Domain:
    """The cells that a mesh must cover. With `barrier`, no field reaches across the others."""

    lattice: Lattice
    mask: np.ndarray
    barrier: bool

    @cached_property
    def cells(self) -> LatticePoints:
        grid = self.lattice.grid
        row, column = np.nonzero(self.mask)
        return self.lattice.points(*grid.coordinates(column, row))

    @cached_property
    def _without_small_holes(self) -> np.ndarray:
        labels, _ = ndimage.label(~self.mask, np.ones((3, 3)))
        small = np.bincount(labels.ravel()) <= _SMALL_HOLE_CELLS
        for edge in (labels[0], labels[-1], labels[:, 0], labels[:, -1]):
            small[edge] = False
        return self.mask | small[labels]

    def lookup(self, points: LatticePoints) -> tuple[np.ndarray, np.ndarray]:
        """Return whether each point's nearest cell is open, and how far off the grid it lies."""
        cell, beyond = self.lattice.nearest_cell(points)
        return self._without_small_holes[cell], beyond


def fine_mesh(domain: Domain, observed: np.ndarray, margin: int) -> Mesh:
    """Mesh the mask at stride 1, with `margin` cells around it and the `observed` triangles."""
    lattice = domain.lattice
    required = np.concatenate([lattice.locate(domain.cells, 1), observed])
    # The wider reach spans small holes, and triangles that fall between cell centres.
    candidates = _grow(lattice, required, 1, max(margin + 1, 3))
    labels, vertices = _number_vertices(lattice, candidates, 1)
    is_open, beyond = domain.lookup(vertices)
    is_open = is_open & (beyond <= margin) if domain.barrier else np.ones_like(is_open)
    needed = labels[np.searchsorted(candidates, required)]
    is_open[needed[~is_open[needed].any(axis=1)]] = True
    kept = is_open[labels].any(axis=1)
    keys, triangles = candidates[kept], labels[kept]
    if domain.barrier:
        # A vertex on land may serve two seas. Each gets its own copy of it.
        triangles = _split_vertices(triangles, _neighbours(triangles, is_open))
    return Mesh.from_triangles(lattice, 1, keys, triangles)


def coarsen(domain: Domain, fine: Mesh, ratio: int, margin: int = 0) -> tuple[Mesh, sp.csr_matrix]:
    """Build a mesh `ratio` times coarser, and the matrix that interpolates it to the fine one.

    It reaches `margin` of its own cells beyond the fine mesh.
    """
    lattice, stride = fine.lattice, fine.stride * ratio
    parents = lattice.locate(centroids(fine.keys, fine.stride), stride)
    covering, parent_of = np.unique(parents, return_inverse=True)
    keys = _grow(lattice, covering, stride, margin) if margin else covering
    if domain.barrier:
        is_open, beyond = domain.lookup(centroids(keys, stride))
        keys = keys[np.isin(keys, covering) | (is_open & (beyond > 0))]
    triangles, _ = _number_vertices(lattice, keys, stride)
    covered = np.searchsorted(keys, covering)
    above = triangles[covered[parent_of]]
    if domain.barrier:
        # A coarse triangle may span an isthmus: copy it for each water body that it covers.
        copies = _split_vertices(above, _neighbours(fine.elements.triangles))
        outer = np.setdiff1d(np.arange(keys.size), covered)
        main_copy = _main_copies(above, copies, int(triangles.max()) + 1)
        distinct = _distinct_triangles(copies)
        keys = np.concatenate([parents[distinct], keys[outer]])
        order = np.argsort(keys, kind="stable")
        triangles = np.concatenate([copies[distinct], main_copy[triangles[outer]]])[order]
        keys, above = keys[order], copies
    mesh = Mesh.from_triangles(lattice, stride, keys, triangles)
    child, _ = any_corner(fine.elements.triangles)
    weights = barycentric(parents[child], fine.vertices, stride)
    return mesh, interpolation_matrix(above[child], weights, mesh.size)


def coarsest_margin(finer: Mesh, ratio: int) -> int:
    """Return the coarsest mesh's margin in its own cells: an eighth of its side, within limits."""
    return int(np.clip(np.sqrt(finer.size) / ratio / 8, 2, 10))


def without_creases(fine: Mesh, refinement: sp.csr_matrix, passes: int = 1) -> sp.csr_matrix:
    """Follow an interpolation with means over each vertex's neighbours, to remove its creases.

    At a ratio of 3 one mean cancels their strongest frequency exactly. With fewer passes than
    half the ratio, coarse vertices still meet only those within two rings of them.
    """
    neighbours = fine.adjacency.astype(float) - sp.identity(fine.size, format="csr")
    mean = sp.diags(1 / neighbours.getnnz(axis=1)) @ neighbours
    for _ in range(passes):
        refinement = mean @ refinement
    return refinement.tocsr()


def tent_basis(mesh: Mesh, spacing: float) -> sp.csr_matrix:
    """Evaluate tent functions about `spacing` vertices apart, as a (vertices, nodes) matrix."""
    lattice = mesh.lattice
    stride = lattice.nearest_stride(spacing * mesh.stride)
    located = lattice.locate(mesh.vertices, stride)
    keys, triangle = np.unique(located, return_inverse=True)
    nodes, _ = _number_vertices(lattice, keys, stride)
    weights = barycentric(located, mesh.vertices, stride)
    basis = interpolation_matrix(nodes[triangle], weights, int(nodes.max()) + 1)
    return basis[:, np.flatnonzero(basis.getnnz(axis=0))]


def _grow(lattice: Lattice, keys: np.ndarray, stride: int, rings: int) -> np.ndarray:
    """Return the sorted keys of all triangles within `rings` squares of these, chart by chart."""
    charts, i, j = squares(keys)
    grown = []
    for chart in np.flatnonzero(np.bincount(charts)):
        here = charts == chart
        left, top = i[here].min() - rings, j[here].min() - rings
        marked = np.zeros((j[here].max() + rings + 1 - top, i[here].max() + rings + 1 - left), bool)
        marked[j[here] - top, i[here] - left] = True
        row, column = np.nonzero(ndimage.maximum_filter(marked, 2 * rings + 1))
        pairs = triangle_keys(chart, (column + left)[:, None], (row + top)[:, None], np.arange(2))
        grown.append(pairs.ravel()[lattice.in_chart(centroids(pairs.ravel(), stride))])
    return np.concatenate(grown)


def _number_vertices(
    lattice: Lattice, keys: np.ndarray, stride: float
) -> tuple[np.ndarray, LatticePoints]:
    places = corners(keys, stride)
    names = lattice.vertex_keys(places, stride).ravel()
    _, first, numbers = np.unique(names, return_index=True, return_inverse=True)
    return numbers.reshape(-1, 3), places.take(first)


def _neighbours(triangles: np.ndarray, is_open: np.ndarray | None = None) -> np.ndarray:
    """Return the pairs of triangles that share an edge, with an open end if `is_open` is given."""
    order, repeated = sorted_edges(triangles)
    first, k = np.divmod(order[:-1][repeated], 3)
    pairs = np.stack([first, order[1:][repeated] // 3])
    if is_open is None:
        return pairs
    return pairs[:, is_open[triangles[first, k]] | is_open[triangles[first, (k + 1) % 3]]]


def _split_vertices(labels: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Relabel corners so that two share a label only if a chain of neighbours joins them."""
    copies = np.arange(labels.size, dtype=np.int32)
    _join_corners(np.ascontiguousarray(labels, np.int32), neighbours.astype(np.int32), copies)
    return copies.reshape(-1, 3)


@njit(cache=True, nogil=True)
def _join_corners(labels: np.ndarray, neighbours: np.ndarray, root: np.ndarray) -> None:
    """Join corners by union-find, and number the groups in the order of their first corners."""
    for pair in range(neighbours.shape[1]):
        first, second = neighbours[0, pair], neighbours[1, pair]
        for own in range(3):
            for other in range(3):
                if labels[first, own] == labels[second, other]:
                    a, b = 3 * first + own, 3 * second + other
                    while root[a] != a:
                        a = root[a]
                    while root[b] != b:
                        b = root[b]
                    root[max(a, b)] = root[3 * first + own] = root[3 * second + other] = min(a, b)
    count = 0
    for corner in range(root.size):
        if root[corner] == corner:
            root[corner], count = count, count + 1
        else:
            root[corner] = root[root[corner]]


def _main_copies(originals: np.ndarray, copies: np.ndarray, count: int) -> np.ndarray:
    """Return each original vertex's most used copy, or a new number if it has none."""
    uses = np.bincount(copies.ravel())
    original_of = np.empty(uses.size, np.int64)
    original_of[copies.ravel()] = originals.ravel()
    main = np.full(count, -1)
    by_use = np.argsort(uses, kind="stable")
    main[original_of[by_use]] = by_use
    main[main < 0] = uses.size + np.arange(np.count_nonzero(main < 0))
    return main


def _distinct_triangles(triangles: np.ndarray) -> np.ndarray:
    order = np.lexsort(triangles.T)
    return order[np.append(True, np.diff(triangles[order], axis=0).any(axis=1))]
