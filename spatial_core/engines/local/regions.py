"""Regions of about equal size, by k-means on true positions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from spatial_core.geometry.blocks import members_by_label

_LLOYD_STEPS = 10
# As multiples of the size asked for. Smaller regions are dissolved, and larger ones thinned.
_SMALLEST, _LARGEST = 0.25, 4


@dataclass(frozen=True, eq=False)
class Regions:
    centres: np.ndarray
    label: np.ndarray  # Of each point.
    radius: np.ndarray  # The RMS distance of its points from its centre.
    most: int

    def __len__(self) -> int:
        return len(self.centres)

    @cached_property
    def members(self) -> list[np.ndarray]:
        return [group[:: -(-group.size // self.most)] for group in members_by_label(self.label)]

    def means(self, values: np.ndarray) -> np.ndarray:
        """Of values with a row for each point."""
        return _means(self.label, values)


def find_regions(positions: np.ndarray, size: int, least_radius: float) -> Regions:
    """SciPy's k-means compares every point with every centre, which is too slow for so many."""
    count = max(round(len(positions) / size), 1)
    # A k-d tree's order keeps neighbours together, so evenly spaced picks follow the density.
    picks = ((np.arange(count) + 0.5) * len(positions) / count).astype(int)
    centres = positions[KDTree(positions).indices[picks]]
    for _ in range(_LLOYD_STEPS):
        label = KDTree(centres).query(positions)[1]
        sizes = np.bincount(label, minlength=len(centres))
        kept = sizes >= min(_SMALLEST * size, sizes.max())
        if not kept.all():
            label = KDTree(centres[kept]).query(positions)[1]
        centres = _means(label, positions)
    squares = np.sum((positions - centres[label]) ** 2, axis=1, keepdims=True)
    radius = np.maximum(np.sqrt(_means(label, squares)[:, 0]), least_radius)
    return Regions(centres, label, radius, _LARGEST * size)


def _means(label: np.ndarray, values: np.ndarray) -> np.ndarray:
    totals = np.array([np.bincount(label, column) for column in values.T])
    return (totals.reshape(-1, label.max() + 1) / np.bincount(label)).T
