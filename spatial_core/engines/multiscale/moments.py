"""Rao-Blackwellised posterior means and variances, gathered as the chains run."""

import numpy as np

from spatial_core.geometry.tiling import Tiling


class Moments:
    """Var(u) = E Var(u | rest) + Var E(u | rest), where the rest is all outside a vertex's tile.

    Every tiling gives a valid estimate, and each counts most where its tiles are deepest.
    """

    def __init__(self, tilings: list[Tiling]) -> None:
        self._weights = [tiling.weight for tiling in tilings]
        self._variances: dict[int, tuple[int, np.ndarray]] = {}
        self._first, self._weight, self._sum, self._squares = np.zeros((4, self._weights[0].size))

    def needs_variance(self, tiling: int, version: int) -> bool:
        """Conditional variances change only when the parameters do."""
        return tiling not in self._variances or self._variances[tiling][0] != version

    def set_variance(self, tiling: int, version: int, variance: np.ndarray) -> None:
        self._variances[tiling] = version, variance

    def add(self, tiling: int, conditional_mean: np.ndarray) -> None:
        if not self._weight[0]:
            self._first = conditional_mean  # Sums about it lose no digits.
        weight, shift = self._weights[tiling], conditional_mean - self._first
        self._weight += weight
        self._sum += weight * shift
        self._squares += weight * (shift**2 + self._variances[tiling][1])

    def mean_and_variance(self) -> tuple[np.ndarray, np.ndarray]:
        shift = self._sum / self._weight
        return self._first + shift, self._squares / self._weight - shift**2
