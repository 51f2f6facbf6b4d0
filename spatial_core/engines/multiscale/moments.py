"""Rao-Blackwellised posterior means and variances in the cells, gathered as the chains run."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from spatial_core.geometry.tiling import Tiling


@dataclass(frozen=True, eq=False)
class TileCells:
    """How a tiling divides the cells, each of which interpolates up to three vertices."""

    by_tile: list[np.ndarray]  # The cells whose vertices all lie in the tile.
    straddling: np.ndarray

    @classmethod
    def of(cls, tiling: Tiling, to_cells: sp.csr_matrix) -> "TileCells":
        labels = np.empty(to_cells.shape[1], np.int32)
        for number, tile in enumerate(tiling.tiles):
            labels[tile.inner] = number
        used, starts = labels[to_cells.indices], to_cells.indptr[:-1]
        first, count = np.minimum.reduceat(used, starts), len(tiling.tiles)
        owner = np.where(first == np.maximum.reduceat(used, starts), first, count)
        ends = np.cumsum(np.bincount(owner, minlength=count))[:count]
        *by_tile, straddling = np.split(np.argsort(owner, kind="stable").astype(np.int32), ends)
        return cls(by_tile, straddling)


class Moments:
    """Var(u) = E Var(u | rest) + Var E(u | rest), where the rest is all outside a cell's tile.

    Every tiling gives a valid estimate, and each counts most where its tiles are deepest. A cell
    that straddles tiles counts its plain draw, with the little weight of a tile's edge.
    """

    def __init__(
        self, tilings: list[Tiling], cells: list[TileCells], to_cells: sp.csr_matrix
    ) -> None:
        self._cells, self._to_cells = cells, to_cells
        self._to_straddling = [to_cells[each.straddling] for each in cells]
        self._weights = [to_cells @ tiling.weight for tiling in tilings]
        self._versions: dict[int, int] = {}
        self._counts = np.zeros(len(tilings))
        self._variances = np.zeros((len(tilings), to_cells.shape[0]))
        self._first, self._sum, self._squares = np.zeros((3, to_cells.shape[0]))

    def needs_variance(self, tiling: int, version: int) -> bool:
        """Conditional variances change only when the parameters do."""
        return self._versions.get(tiling) != version

    def set_variance(self, tiling: int, version: int, tile: int, variance: np.ndarray) -> None:
        self._versions[tiling] = version
        self._variances[tiling, self._cells[tiling].by_tile[tile]] = variance

    def add(self, tiling: int, offset: np.ndarray, means: np.ndarray, draws: np.ndarray) -> None:
        """Count the tiles' conditional means and draws of the finest field, at its vertices."""
        values, straddling = self._to_cells @ (offset + means), self._to_straddling[tiling]
        values[self._cells[tiling].straddling] = straddling @ offset + straddling @ draws
        if not self._counts.any():
            self._first = values.copy()  # Sums about it lose no digits.
        self._counts[tiling] += 1
        values -= self._first
        self._sum += self._weights[tiling] * values
        self._squares += self._weights[tiling] * (values**2 + self._variances[tiling])

    def mean_and_variance(self) -> tuple[np.ndarray, np.ndarray]:
        weight = self._counts @ np.array(self._weights)
        shift = self._sum / weight
        return self._first + shift, self._squares / weight - shift**2
