"""Three shifted tilings of a mesh, and the weights that blend results across them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from spatial_core.geometry.blocks import Block, colour, make_block, members_by_label, rings_from
from spatial_core.geometry.lattice import LatticePoints, centroids, corners, squares, triangle_keys
from spatial_core.geometry.mesh import Mesh

# Added to the vertices' places, it breaks all ties one way, so that whole tiles have one shape.
_NUDGE = 1e-7 * np.array([1.0, 0.37, 0.11])


@dataclass(frozen=True, eq=False)
class Tiling:
    tiles: list[Block]
    colours: list[list[int]]
    weight: np.ndarray  # By vertex: near 0 at a tile's edge, rising smoothly to 1 inside.


def shifted_tilings(
    mesh: Mesh, tile_vertices: int, spread: Callable[..., Iterable[Any]] = map
) -> list[Tiling]:
    """Return hexagonal tilings, each with its centres on the corners of the other two.

    `spread` maps a function over the three, and may do so on several threads.
    """
    depth = max(round(np.sqrt(tile_vertices) / 5), 1)
    splits = _splits(mesh, tile_vertices, _NUDGE)
    return list(spread(lambda split: _tiling(mesh, split(), depth), splits))


def partition(mesh: Mesh, tile_vertices: int) -> list[np.ndarray]:
    """Split the mesh into hexagonal tiles, and return the sorted vertices of each."""
    return _splits(mesh, tile_vertices, np.zeros(3))[0]()


def _splits(
    mesh: Mesh, tile_vertices: int, nudge: np.ndarray
) -> list[Callable[[], list[np.ndarray]]]:
    if mesh.size <= 1.5 * tile_vertices:
        return [lambda: [np.arange(mesh.size, dtype=np.int32)]]
    lattice = mesh.lattice
    stride = lattice.nearest_stride(np.sqrt(tile_vertices) * mesh.stride)
    chart, i, j = (
        part[:, None] for part in squares(np.unique(lattice.locate(mesh.vertices, stride)))
    )
    across, down = np.mgrid[-1:2, -1:2].reshape(2, -1)
    keys = np.unique(triangle_keys(chart, i + across, j + down, np.arange(2)[:, None, None]))
    keys = keys[lattice.in_chart(centroids(keys, stride))]
    places = corners(keys, stride)
    _, first = np.unique(lattice.vertex_keys(places, stride), return_index=True)
    centres = [
        places.take(first),
        *(centroids(keys[keys & 1 == upper], stride) for upper in (0, 1)),
    ]
    layout = lattice.layout(mesh.vertices)
    layout += nudge[: layout.shape[1]]
    adjacency = mesh.adjacency

    def split(points: LatticePoints) -> list[np.ndarray]:
        labels = KDTree(lattice.layout(points)).query(layout)[1]
        return members_by_label(_merge_small(adjacency, labels, tile_vertices // 16))

    return [partial(split, points) for points in centres if points.a.size]


def _tiling(mesh: Mesh, groups: list[np.ndarray], blend_depth: int) -> Tiling:
    tiles = [make_block(mesh, group) for group in groups]
    edges = np.concatenate([tile.region[tile.size :] for tile in tiles])
    depth = (rings_from(mesh, edges, blend_depth - 1) + 1) / blend_depth
    return Tiling(tiles, colour(tiles, mesh.size), depth**2 * (3 - 2 * depth))


def _merge_small(adjacency: sp.csr_matrix, labels: np.ndarray, smallest: int) -> np.ndarray:
    """Join each tile of fewer than `smallest` vertices to its smallest neighbour."""
    sizes = np.bincount(labels)
    member = sp.csr_matrix((np.ones(labels.size, bool), labels, np.arange(labels.size + 1)))
    touching = (member.T.tocsr() @ adjacency @ member).tocsr()
    joined = np.arange(sizes.size)
    for tile in np.argsort(sizes, kind="stable"):
        if 0 < sizes[tile] < smallest:
            others = np.setdiff1d(joined[touching[np.flatnonzero(joined == tile)].indices], tile)
            if others.size:
                host = others[np.argmin(sizes[others])]
                joined[joined == tile] = host
                sizes[host], sizes[tile] = sizes[host] + sizes[tile], 0
    return (np.cumsum(sizes > 0) - 1)[joined[labels]]
