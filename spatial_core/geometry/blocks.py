"""Blocks of a mesh that are updated as a whole, and the colours that keep them apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numba import njit

from spatial_core.geometry.mesh import Mesh

_NONE = np.zeros(0, np.int32)


@dataclass(frozen=True, eq=False)
class Block:
    """Some vertices, with every triangle and vertex that their conditional distribution reads."""

    region: np.ndarray  # The block's own vertices first, then its halo.
    size: int
    triangles: np.ndarray
    changes: np.ndarray  # Vertices at which an update changes the field or its parameters.

    @property
    def inner(self) -> np.ndarray:
        return self.region[: self.size]

    def corners(self, mesh: Mesh) -> np.ndarray:
        """Return the corners of the block's triangles, numbered as in `region`."""
        local = np.empty(mesh.size, np.int32)
        local[self.region] = np.arange(self.region.size)
        return local.take(mesh.elements.triangles.take(self.triangles, axis=0))


def make_block(mesh: Mesh, inner: np.ndarray, support: np.ndarray | None = None) -> Block:
    """Build the block that updates the sorted vertices `inner` and any parameter on `support`."""
    changes, centre = inner, _reached(mesh.adjacency, inner)
    if support is not None:
        changes = _union(inner, support)
        centre = _union(centre, support)
    # A precision row needs the stiffness of every triangle at its vertex's neighbours.
    triangles = _reached(mesh.incidence, centre)
    halo = _reached(mesh.adjacency, centre, inner)
    return Block(np.concatenate([inner, halo]), inner.size, triangles, changes)


def footprint(mesh: Mesh, support: np.ndarray, halo: int) -> Block:
    """Build the block of vertices that are redrawn with a parameter node acting on `support`.

    They are those whose Markov blanket lies within the support, and `halo` rings around them.
    """
    outside = _reached(mesh.adjacency, support, support)
    inner = np.setdiff1d(support, _reached(mesh.adjacency, outside), assume_unique=True)
    if not inner.size:
        inner = support
    return make_block(mesh, grown(mesh, inner, halo), support)


def grown(mesh: Mesh, vertices: np.ndarray, rings: int) -> np.ndarray:
    """Add `rings` rings of neighbours to a sorted set of vertices."""
    for _ in range(rings):
        vertices, before = _reached(mesh.adjacency, vertices), vertices.size
        if vertices.size == before:
            break
    return vertices


def rings_from(mesh: Mesh, vertices: np.ndarray, most: int) -> np.ndarray:
    """Return how many edges each vertex is from the nearest of these, or `most` if further."""
    rings, queue = np.full(mesh.size, most, np.int32), np.empty(mesh.size, np.int32)
    rings[vertices] = 0
    _spread_rings(mesh.adjacency.indptr, mesh.adjacency.indices, rings, queue)
    return rings


def members_by_label(labels: np.ndarray, count: int = 0) -> list[np.ndarray]:
    """Return the sorted positions of each label from 0, for at least `count` labels."""
    order = np.argsort(labels, kind="stable").astype(np.int32)
    return np.split(order, np.cumsum(np.bincount(labels, minlength=count))[:-1])


def colour(blocks: Sequence[Block], size: int) -> list[list[int]]:
    """Group the blocks so that none changes anything that another in its group reads."""
    changes = _membership([block.changes for block in blocks], size)
    reads = _membership([block.region for block in blocks], size)
    conflicts = changes @ reads.T
    return colour_graph((conflicts + conflicts.T).tocsr())


def colour_graph(graph: sp.csr_matrix) -> list[list[int]]:
    """Group the nodes so that no edge lies within a group, by Brélaz's saturation rule."""
    count = graph.shape[0]
    colours = np.full(count, -1)
    nearby: list[set[int]] = [set() for _ in range(count)]
    saturation = np.diff(graph.indptr) / (count + 1)
    for _ in range(count):
        node = int(np.argmax(saturation))
        chosen = min(set(range(len(nearby[node]) + 1)) - nearby[node])
        colours[node], saturation[node] = chosen, -np.inf
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            saturation[other] += chosen not in nearby[other]
            nearby[other].add(chosen)
    return [np.flatnonzero(colours == c).tolist() for c in range(colours.max() + 1)]


@njit(cache=True, nogil=True)
def _spread_rings(
    indptr: np.ndarray, indices: np.ndarray, rings: np.ndarray, queue: np.ndarray
) -> None:
    done, end = 0, 0
    for vertex in range(rings.size):
        if rings[vertex] == 0:
            queue[end], end = vertex, end + 1
    while done < end:
        vertex, done = queue[done], done + 1
        for at in range(indptr[vertex], indptr[vertex + 1]):
            if rings[indices[at]] > rings[vertex] + 1:
                rings[indices[at]] = rings[vertex] + 1
                queue[end], end = indices[at], end + 1


def _membership(sets: Sequence[np.ndarray], size: int) -> sp.csr_matrix:
    starts = np.cumsum([0, *(members.size for members in sets)])
    ones = np.ones(starts[-1], bool)
    return sp.csr_matrix((ones, np.concatenate(sets), starts), (len(sets), size))


def _reached(graph: sp.csr_matrix, rows: np.ndarray, unwanted: np.ndarray = _NONE) -> np.ndarray:
    """Return the sorted columns that these rows have, but for the `unwanted`."""
    seen, found = np.zeros(graph.shape[1], bool), np.empty(graph.shape[1], np.int32)
    seen[unwanted] = True
    count = _list_columns(graph.indptr, graph.indices, np.asarray(rows, np.int32), seen, found)
    return np.sort(found[:count])


@njit(cache=True, nogil=True)
def _list_columns(
    indptr: np.ndarray, indices: np.ndarray, rows: np.ndarray, seen: np.ndarray, found: np.ndarray
) -> int:
    count = 0
    for row in rows:
        for at in range(indptr[row], indptr[row + 1]):
            if not seen[indices[at]]:
                seen[indices[at]], found[count] = True, indices[at]
                count += 1
    return count


def _union(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    both = np.sort(np.concatenate([first, second]))
    return both[np.append(True, both[1:] != both[:-1])]
