"""Entries of Q⁻¹ on the pattern of Q, in lanes, by the Takahashi recursion down the fronts."""

import numpy as np

from spatial_core.linalg.lanes.dissection import Fronts
from spatial_core.linalg.lanes.products import BLOCK, subtract_product
from spatial_core.linalg.simd import int64, kernel, load, load_double, part_of_kernel, store


@kernel
def invert(fronts: Fronts, lower: np.ndarray, out: np.ndarray, work: np.ndarray) -> None:
    """Fill `out` at the fronts' entries.

    `work` holds the inverse on the path to the root, then on one front, then that front's L.
    """
    on_path, places, path = fronts.on_path, fronts.entry_places, fronts.path
    square = path * path
    for front in range(fronts.width.size - 1, -1, -1):
        start, width = int64(fronts.starts[front]), int64(fronts.width[front])
        height = fronts.starts[front + 1] - start
        step, at = height | 1, fronts.panel[front]
        panel = square + height * step
        for i in range(height):
            for j in range(min(i + 1, width)):
                store(work, panel + j * height + i, load_double(lower, at))
                at += 1
        for i in range(width, height):
            known = int64(on_path[start + i]) * path
            for j in range(width, i + 1):
                entry = load(work, known + on_path[np.uint64(start + j)])
                store(work, square + i * step + j, entry)
                store(work, square + j * step + i, entry)
        for right in range(width, 0, -BLOCK):
            _extend(work, square, panel, height, max(right - BLOCK, 0), right)
        for i in range(height if front and fronts.parent[front - 1] == front else 0):
            known = int64(on_path[start + i]) * path + int64(on_path[start])
            for j in range(min(i + 1, width)):
                store(work, known - j, load(work, square + i * step + j))
        for at in range(fronts.entry_starts[front], fronts.entry_starts[front + 1]):
            store(
                out, fronts.entries[at], load(work, square + places[at, 1] * step + places[at, 0])
            )


@part_of_kernel
def _extend(work: np.ndarray, square: int, panel: int, height: int, left: int, right: int) -> None:
    """Extend the inverse Σ, known beyond `right`, to `left`: Σⱼᵢ Lⱼⱼ = δᵢⱼ / Lⱼⱼ − Σₖ Lₖⱼ Σₖᵢ."""
    step = height | 1
    for j in range(left, right):
        for i in range(left, height):
            store(work, square + j * step + i, 0.0)
    columns, rest = (panel + left * height + right, height, 1), height - right
    for known, count in ((right, rest), (left, right - left)):
        target, source = (
            (square + left * step + known, step, 1),
            (square + known * step + right, step, 1),
        )
        subtract_product(
            work, target, work, columns, work, source, (right - left, count, rest, count)
        )
        for j in range(right - 1, left - 1, -1):
            column = panel + j * height
            reciprocal = load(work, column + j)
            for i in range(known + count - 1, max(known, j) - 1, -1):
                entry = load(work, square + j * step + i)
                if i == j:
                    entry += reciprocal
                for k in range(j + 1, right):
                    entry -= load(work, column + k) * load(work, square + k * step + i)
                store(work, square + j * step + i, entry * reciprocal)
                store(work, square + i * step + j, entry * reciprocal)
