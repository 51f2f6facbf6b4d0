"""Blocks of a mesh that are updated as a whole, and the colours that keep them apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spatial_core.geometry.mesh import Elements, Mesh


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

    def elements(self, mesh: Mesh) -> Elements:
        """The block's part of the mesh, numbered as in `region`."""
        whole, low = mesh.elements, self.region.min()
        local = np.empty(self.region.max() - low + 1, np.int32)
        local[self.region - low] = np.arange(self.region.size)
        triangles = local[whole.triangles[self.triangles] - low]
        return Elements(triangles, whole.shapes[self.triangles], whole.boundary[self.region])


def make_block(mesh: Mesh, inner: np.ndarray, support: np.ndarray | None = None) -> Block:
    """The block of the sorted vertices `inner`, and of a parameter that acts on `support`."""
    changes, centre = inner, _reached(mesh.adjacency, inner)
    if support is not None:
        changes = _distinct(np.concatenate([inner, support]))
        centre = _distinct(np.concatenate([centre, support]))
    # A precision row needs the stiffness of every triangle at its vertex's neighbours.
    triangles = _reached(mesh.incidence, centre)
    halo = _without(_distinct(mesh.elements.triangles[triangles].ravel()), inner)
    return Block(np.concatenate([inner, halo]), inner.size, triangles, changes)


def footprint(mesh: Mesh, support: np.ndarray, halo: int) -> Block:
    """The field vertices that are redrawn with a parameter node that acts on `support`.

    With no halo, those whose Markov blanket lies within the tent; a halo adds rings of vertices.
    """
    outside = _without(_reached(mesh.adjacency, support), support)
    inner = _without(support, _reached(mesh.adjacency, outside)) if outside.size else support
    if not inner.size:
        inner = support
    return make_block(mesh, grown(mesh, inner, halo), support)


def grown(mesh: Mesh, vertices: np.ndarray, rings: int) -> np.ndarray:
    """The sorted vertices with all those within so many edges of them."""
    for _ in range(rings):
        vertices, before = _reached(mesh.adjacency, vertices), vertices.size
        if vertices.size == before:
            break
    return vertices


def members_by_label(labels: np.ndarray, count: int = 0) -> list[np.ndarray]:
    """The sorted positions of each label from 0, for at least `count` labels."""
    order = np.argsort(labels, kind="stable").astype(np.int32)
    return np.split(order, np.cumsum(np.bincount(labels, minlength=count))[:-1])


def colour(blocks: Sequence[Block], size: int) -> list[list[int]]:
    """Group the blocks so that none changes anything that another in its group reads."""
    changes = _membership([block.changes for block in blocks], size)
    reads = _membership([block.region for block in blocks], size)
    conflicts = changes @ reads.T
    return colour_graph((conflicts + conflicts.T).tocsr())


def colour_graph(graph: sp.csr_matrix) -> list[list[int]]:
    """Groups of nodes with no edge inside a group, by Brélaz's saturation rule."""
    count = graph.shape[0]
    colours = np.full(count, -1)
    nearby: list[set[int]] = [set() for _ in range(count)]
    urgency = np.diff(graph.indptr) / (count + 1)
    for _ in range(count):
        node = int(np.argmax(urgency))
        chosen = min(set(range(len(nearby[node]) + 1)) - nearby[node])
        colours[node], urgency[node] = chosen, -np.inf
        for other in graph.indices[graph.indptr[node] : graph.indptr[node + 1]]:
            urgency[other] += chosen not in nearby[other]
            nearby[other].add(chosen)
    return [np.flatnonzero(colours == c).tolist() for c in range(colours.max() + 1)]


def _membership(sets: Sequence[np.ndarray], size: int) -> sp.csr_matrix:
    starts = np.cumsum([0, *(members.size for members in sets)])
    ones = np.ones(starts[-1], bool)
    return sp.csr_matrix((ones, np.concatenate(sets), starts), (len(sets), size))


def _reached(graph: sp.csr_matrix, rows: np.ndarray) -> np.ndarray:
    return _distinct(graph[rows].indices)


def _distinct(numbers: np.ndarray) -> np.ndarray:
    """`np.unique` without a sort, for numbers that lie close together."""
    low = numbers.min()
    present = np.zeros(numbers.max() - low + 1, bool)
    present[numbers - low] = True
    return (np.flatnonzero(present) + low).astype(np.int32)


def _without(numbers: np.ndarray, unwanted: np.ndarray) -> np.ndarray:
    return numbers[~np.isin(numbers, unwanted, kind="table")]
