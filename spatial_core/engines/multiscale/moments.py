"""Rao-Blackwellised posterior means and variances in the cells, gathered as the chains run."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numba import njit

from spatial_core.geometry.batches import Batch
from spatial_core.geometry.blocks import members_by_label


@dataclass(frozen=True, eq=False)
class TileCells:
    """How a tiling divides the cells, each of which interpolates up to three vertices."""

    by_batch: dict[Batch, np.ndarray]  # The cells whose vertices all lie in one of its tiles.
    straddling: np.ndarray
    weight: np.ndarray  # As in `Tiling`.

    @classmethod
    def of(cls, weight: np.ndarray, batches: list[Batch], to_cells: sp.csr_matrix) -> "TileCells":
        # Tiles of one batch never touch, so a cell within a batch is within a tile.
        labels = np.empty(to_cells.shape[1], np.int32)
        for number, batch in enumerate(batches):
            labels[batch.inner] = number
        reached = np.flatnonzero(np.diff(to_cells.indptr))
        used, starts = labels[to_cells.indices], to_cells.indptr[reached]
        first, count = np.minimum.reduceat(used, starts), len(batches)
        owner = np.where(first == np.maximum.reduceat(used, starts), first, count)
        *within, straddling = (
            reached[own].astype(np.int32) for own in members_by_label(owner, count + 1)
        )
        # Where the finest field fades out, the tilings count alike.
        weight = 1 - to_cells @ (1 - weight)
        return cls(dict(zip(batches, within, strict=True)), straddling, weight.astype(np.float32))


class Moments:
    """Running sums over the sweeps, for the mean and variance of each cell's value u.

    Var(u) = E Var(u | rest) + Var E(u | rest), where the rest is all outside a cell's tile.
    Every tiling gives a valid estimate, and each counts most where its tiles are deepest. A cell
    that straddles tiles counts its plain draw, with the little weight of a tile's edge.

    Tilings see different sweeps, so in a wide gap the coarser scales' Monte Carlo error would
    trace the tiles. The part of a cell's value that regresses on those scales is therefore
    averaged over all sweeps alike. Most of that error is the coarse draws' deviations from their
    conditional means. Those are known and have no expectation, so the mean leaves them out.
    """

    def __init__(self, cells: list[TileCells], to_cells: sp.csr_matrix, coarse_size: int) -> None:
        self.coarse_deviations = np.zeros(coarse_size)  # Of the field and the trend, summed.
        self._cells, self._to_cells = cells, to_cells
        self._to_straddling = [to_cells[each.straddling] for each in cells]
        self._weights = [each.weight for each in cells]
        self._stale = np.ones(len(cells), bool)
        self._counts = np.zeros(len(cells))
        # In single precision, a variance could overflow where its SD does not.
        self._sds = np.zeros((len(cells), to_cells.shape[0]), np.float32)
        # Sums about the first value and offset lose no digits.
        self._first = np.zeros((2, to_cells.shape[0]))
        self._sums = np.zeros((to_cells.shape[0], 7))

    def renew_variances(self) -> None:
        """Mark the conditional variances stale. Those at any draw of the parameters will serve."""
        self._stale[:] = True

    def needs_variance(self, tiling: int) -> bool:
        return bool(self._stale[tiling])

    def set_variance(self, tiling: int, batch: Batch, variance: np.ndarray) -> None:
        self._stale[tiling] = False
        self._sds[tiling, self._cells[tiling].by_batch[batch]] = np.sqrt(variance)

    def add(self, tiling: int, coarser: np.ndarray, means: np.ndarray, draws: np.ndarray) -> None:
        """Add a sweep: the coarser scales in the cells, and the finest field at its vertices."""
        self._latest, fine = (coarser, draws), self._to_cells @ means
        fine[self._cells[tiling].straddling] = self._to_straddling[tiling] @ draws
        if not self._counts.any():
            self._first[:] = coarser + fine, coarser
        self._counts[tiling] += 1
        _accumulate(
            self._sums, self._first, coarser, fine, self._weights[tiling], self._sds[tiling]
        )

    def latest_draw(self, cells: np.ndarray | None = None) -> np.ndarray:
        """Return the last sweep's draw of the map, in all cells or in these."""
        coarser, fine = self._latest
        if cells is None:
            return coarser + self._to_cells @ fine
        return coarser[cells] + self._to_cells[cells] @ fine

    def latest_coarser(self, cells: np.ndarray) -> np.ndarray:
        """Return the part of the last sweep's draw that the trend and the coarser scales make."""
        return self._latest[0][cells]

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that a checkpoint must keep. Writing into them restores the sums."""
        sums = {"counts": self._counts, "first": self._first, "sums": self._sums}
        return sums | {"stale": self._stale, "sds": self._sds, "coarse": self.coarse_deviations}

    def mean_and_variance(
        self, in_cells: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return both, given the function that takes the coarse field and trend to the cells."""
        u, uu, uo, o, oo = self._sums.T[:5] / (self._counts @ np.array(self._weights))
        even_o, even_oo = self._sums.T[5:] / self._counts.sum()
        blended, even = oo - o**2, even_oo - even_o**2
        slope = np.clip((uo - u * o) / np.maximum(blended, np.finfo(float).tiny), 0, 1)
        deviation = in_cells(self.coarse_deviations / self._counts.sum())
        mean = self._first[0] + u + slope * (even_o - deviation - o)
        return mean, uu - u**2 + slope**2 * (even - blended)


@njit(cache=True, nogil=True)
def _accumulate(
    sums: np.ndarray,
    first: np.ndarray,
    coarser: np.ndarray,
    fine: np.ndarray,
    weights: np.ndarray,
    sds: np.ndarray,
) -> None:
    for cell in range(len(sums)):
        u, o = coarser[cell] + fine[cell] - first[0, cell], coarser[cell] - first[1, cell]
        w, sd = np.float64(weights[cell]), np.float64(sds[cell])
        terms = (w * u, w * (u * u + sd * sd), w * u * o, w * o, w * o * o, o, o * o)
        for column in range(7):
            sums[cell, column] += terms[column]
