"""Blocks laid over one another, so that they share a pattern and each can take a vector lane."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numba import njit

from spatial_core.geometry.blocks import Block
from spatial_core.geometry.mesh import Mesh

# The ways in which a triangle's corners 0, 1 and 2 can lie among those of the template's.
TURNS = np.array(list(permutations(range(3))), np.int8)

_templates: "WeakValueDictionary[bytes, Template]" = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Template:
    """The union of some blocks' meshes. Its inner vertices, which come first, are any block's."""

    triangles: np.ndarray
    size: int
    steps: np.ndarray  # The inner vertices' coordinates, as in `Mesh.steps`.

    @staticmethod
    def shared(triangles: np.ndarray, size: int, steps: np.ndarray) -> "Template":
        """Return the one template of this process with this content, as most batches are alike."""
        key = hashlib.sha1(triangles.tobytes() + steps.tobytes(), usedforsecurity=False).digest()
        return _templates.setdefault(key, Template(triangles, size, steps))

    def __reduce__(self) -> tuple[Any, ...]:
        return Template.shared, (self.triangles, self.size, self.steps)


@dataclass(frozen=True, eq=False)
class Batch:
    """Blocks on one template. Its arrays end in an axis of lanes, with −1 where one is empty."""

    blocks: list[int]
    template: Template
    vertices: np.ndarray  # In the mesh.
    triangles: np.ndarray
    turns: np.ndarray  # Each triangle's row of `TURNS`.
    active: np.ndarray  # Whether each of the template's inner vertices is inner in the lane.

    @cached_property
    def inner(self) -> np.ndarray:
        """The mesh's vertices that the blocks update, in the order of `active`."""
        return self.vertices[: len(self.active)][self.active]

    def shapes(self, mesh: Mesh) -> np.ndarray:
        """Return the triangles' shapes as in `Elements`, with corners in the template's order."""
        out = np.zeros((len(self.triangles), 2, 2, self.triangles.shape[1]), np.float32)
        _turn_shapes(mesh.elements.shapes, self.triangles, self.turns, TURNS, out)
        return out

    @property
    def in_halo(self) -> np.ndarray:
        held = self.vertices >= 0
        held[: len(self.active)] &= ~self.active
        return held

    @cached_property
    def halo(self) -> np.ndarray:
        """The mesh's vertices that the blocks only read, in the order of `in_halo`."""
        return self.vertices[self.in_halo]


def batched(mesh: Mesh, numbers: list[int], blocks: Sequence[Block], lanes: int) -> Batch:
    """Lay blocks over one another as the lanes of a batch.

    Whole tiles coincide, and pieces of them fit inside. A block with two vertices at one place, as
    at a split coast, or one that spans a corner of the icosahedron, only makes the template larger.
    """
    places, outline = [], np.zeros((2, 3), np.int32)
    for block in blocks:
        steps = mesh.steps(block.region)
        bounds = np.array([steps[: block.size].min(axis=0), steps[: block.size].max(axis=0)])
        shift = _best_shift(bounds, outline)
        outline = np.array(
            [np.minimum(outline, bounds + shift)[0], np.maximum(outline, bounds + shift)[1]]
        )
        places.append(steps[:, :2] + shift[:2])
    steps = np.concatenate(places)
    steps -= steps.min(axis=0)
    cells = steps[:, 1] * (steps[:, 0].max() + 1) + steps[:, 0]
    ends = np.cumsum([0, *(block.region.size for block in blocks)])
    # A vertex's key is its place, and how many of its block's vertices came there before it.
    copies = _earlier_copies(cells, ends, int(cells.max()) + 1)
    keys = cells * (copies.max() + 1) + copies
    is_inner = np.concatenate([np.arange(block.region.size) < block.size for block in blocks])
    used = np.zeros((2, keys.max() + 1), bool)
    used[0, keys[is_inner]] = True
    used[1, keys] = ~used[0, keys]
    numbering = (np.cumsum(used, dtype=np.int32).reshape(used.shape) - 1) * used
    number, size, inner_size = (
        numbering.sum(axis=0, dtype=np.int32)[keys],
        used.sum(),
        used[0].sum(),
    )

    lane = np.repeat(np.arange(len(blocks)), np.diff(ends))
    vertices, active = np.full((size, lanes), -1, np.int32), np.zeros((inner_size, lanes), bool)
    vertices[number, lane] = np.concatenate([block.region for block in blocks])
    active[number[is_inner], lane[is_inner]] = True
    own_steps = np.empty((size, 2), np.int32)
    own_steps[number] = steps
    own_steps = np.column_stack([own_steps, own_steps.sum(axis=1, dtype=np.int32)])[:inner_size]

    own = np.concatenate([block.triangles for block in blocks])
    lane = np.repeat(np.arange(len(blocks)), [block.triangles.size for block in blocks])
    local = [
        number[start:][block.corners(mesh)] for start, block in zip(ends, blocks, strict=False)
    ]
    turned, turn = np.concatenate(local), np.empty(own.size, np.int8)
    _sort_corners(turned, turn)
    corners, found = _distinct_triangles(turned, int(size))
    triangles = np.full((len(corners), lanes), -1, np.int32)
    turns = np.zeros(triangles.shape, np.int8)
    triangles[found, lane], turns[found, lane] = own, turn
    template = Template.shared(corners, int(size), own_steps)
    return Batch(numbers, template, vertices, triangles, turns, active)


def _best_shift(bounds: np.ndarray, outline: np.ndarray) -> np.ndarray:
    """Return the shift in (a, b, a + b) after which a hexagon sticks out least from another."""
    low, high = np.sort(outline - bounds, axis=0)
    a, b = np.mgrid[low[0] : high[0] + 1, low[1] : high[1] + 1].reshape(2, -1)
    outside = np.maximum(low[2] - a - b, 0) + np.maximum(a + b - high[2], 0)
    off_centre = (2 * a - low[0] - high[0]) ** 2 + (2 * b - low[1] - high[1]) ** 2
    best = np.lexsort((off_centre, outside))[0]
    return np.array([a[best], b[best], a[best] + b[best]], np.int32)


@njit(cache=True, nogil=True)
def _sort_corners(corners: np.ndarray, turns: np.ndarray) -> None:
    for t in range(len(corners)):
        i, j, k = corners[t, 0], corners[t, 1], corners[t, 2]
        turns[t] = 2 * (int(i > j) + int(i > k)) + int(j > k)
        corners[t, 0], corners[t, 2] = min(i, j, k), max(i, j, k)
        corners[t, 1] = i + j + k - corners[t, 0] - corners[t, 2]


@njit(cache=True, nogil=True)
def _turn_shapes(
    shapes: np.ndarray, triangles: np.ndarray, turns: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    for t in range(len(triangles)):
        for lane in range(triangles.shape[1]):
            for corner in range(1, 3 if triangles[t, lane] >= 0 else 0):
                place = table[turns[t, lane], corner]
                for axis in range(2):
                    value = shapes[triangles[t, lane], corner - 1, axis]
                    if place:
                        out[t, place - 1, axis, lane] += value
                    else:
                        out[t, 0, axis, lane] -= value
                        out[t, 1, axis, lane] -= value


@njit(cache=True, nogil=True)
def _earlier_copies(cells: np.ndarray, ends: np.ndarray, count: int) -> np.ndarray:
    copies, seen = np.empty(cells.size, np.int32), np.zeros(count, np.int32)
    for block in range(ends.size - 1):
        for at in range(ends[block], ends[block + 1]):
            copies[at] = seen[cells[at]]
            seen[cells[at]] += 1
        for at in range(ends[block], ends[block + 1]):
            seen[cells[at]] = 0
    return copies


@njit(cache=True, nogil=True)
def _distinct_triangles(corners: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows by their first corner, and each row's number among them."""
    latest, earlier = np.full(size, -1, np.int32), np.empty(len(corners), np.int32)
    first_like, count = np.empty(len(corners), np.int32), 0
    for t in range(len(corners)):
        like = latest[corners[t, 0]]
        while like >= 0 and (
            corners[like, 1] != corners[t, 1] or corners[like, 2] != corners[t, 2]
        ):
            like = earlier[like]
        if like < 0:
            like, earlier[t], latest[corners[t, 0]] = t, latest[corners[t, 0]], t
            count += 1
        first_like[t] = like
    distinct, count = np.empty((count, 3), np.int32), 0
    for vertex in range(size):
        t = latest[vertex]
        while t >= 0:
            for k in range(3):
                distinct[count, k] = corners[t, k]
            following, earlier[t] = earlier[t], count
            t, count = following, count + 1
    for t in range(len(corners)):
        first_like[t] = earlier[first_like[t]]
    return distinct, first_like
