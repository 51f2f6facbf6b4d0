"""From the regions' predictions to one map with no steps."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from spatial_core.engines.local.regions import Regions

_NEIGHBOURS = 4
# In radii of the nearest regions: the distance from data at which local models keep 1/e of the
# weight, and that beyond which they have none.
_FADING, _REACH = 2.0, 5.0
_CELLS_AT_ONCE = 4096


class Blend:
    """Each cell mixes its nearest regions, by weights that vanish as a region stops being one.

    Far from data they all give way to the regional trend.
    """

    def __init__(self, regions: Regions, points: np.ndarray, cells: np.ndarray) -> None:
        count = min(_NEIGHBOURS, len(regions))
        distance, nearest = KDTree(regions.centres).query(cells, np.arange(count + 1) + 1)
        self._nearest, radius = nearest[:, :-1], regions.radius[nearest[:, :-1]]
        closeness = 1 / np.hypot(distance[:, :-1], radius / 2)
        # A little is added, for a cell that is as far from the fifth region as from all four.
        self._weights = (
            closeness * (1 - distance[:, :-1] / (distance[:, -1:] + 1e-300)) + 1e-9 * closeness
        ) ** 2
        self._weights /= self._weights.sum(axis=1, keepdims=True)
        depth = KDTree(points).query(cells)[0] / self.spread(regions.radius)
        end = np.exp(-((_REACH / _FADING) ** 2))
        self.local_share = np.maximum(np.exp(-((depth / _FADING) ** 2)) - end, 0) / (1 - end)
        self._totals = np.zeros((3, len(cells)))

    def spread(self, by_region: np.ndarray) -> np.ndarray:
        return np.sum(self._weights * by_region[self._nearest], axis=1)

    def requests(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Regions, each with some cells that it predicts and its weights there."""
        cells, rank = np.nonzero(np.broadcast_to(self.local_share[:, None], self._nearest.shape))
        region = self._nearest[cells, rank]
        order = np.argsort(region, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(region[order])) + 1):
            for part in np.array_split(own, -(-own.size // _CELLS_AT_ONCE)):
                yield int(region[part[0]]), cells[part], self._weights[cells[part], rank[part]]

    def add(self, cells: np.ndarray, weights: np.ndarray, predicted: np.ndarray) -> None:
        """A region that is surer of a cell counts for more there."""
        mean, variance = predicted
        weights = weights / (variance + 1e-12)
        self._totals[:, cells] += weights * np.array([np.ones(mean.size), mean, variance + mean**2])

    def mixture(self, far_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance, about the regional trend."""
        total, share = self._totals[0], self.local_share
        mean, square = share * self._totals[1:] / np.where(total > 0, total, 1)
        return mean, np.maximum(square + (1 - share) * far_variance - mean**2, 0)
