"""Reading each place's mean on each day, with the draws of that mean, a chunk at a time."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from spatial_core.errors import InputError
from spatial_core.products.archive.opening import DayArrays
from spatial_core.products.archive.writing import DRAWS_IN_A_CHUNK
from spatial_core.products.dataset.schema import OBSERVED, POSTERIOR_DRAWS
from spatial_core.products.series.places import Places, Weights

MAX_VALUES = 1 << 28  # Places × days × draws.
_READERS = 4  # Each holds a chunk of draws, of 32 MB, a few times over.
_ENDS = ("posterior_q025", "posterior_q975")


@dataclass(frozen=True, eq=False)
class DayMeans:
    """One day's figures, by place. They are NaN for a place that has no mapped cell."""

    mean: np.ndarray
    bound: np.ndarray  # The mean of the cells' SDs, which the SD of their mean cannot exceed.
    observed: np.ndarray  # The share of the mapped area that was observed.
    covered: np.ndarray  # The share of the place that is mapped.
    cells: np.ndarray
    ends: np.ndarray  # The means of a skewed field's 2.5% and 97.5% quantiles, (2, place).
    anomaly: np.ndarray  # NaN unless the product has that derived map.
    errors: np.ndarray | None  # Draws of the mean's error, (place, draw).


class _Sums:
    """A day's weighted sums over the chunks that have been added."""

    def __init__(self, day: DayArrays, count: int, with_draws: bool) -> None:
        self.day = day
        self._sums, self._cells = np.zeros((8, count)), np.zeros(count, int)
        self._draws = np.zeros((count, day.draws), np.float32) if with_draws else None

    def add(self, weights: Weights) -> None:
        day, (window, cells, matrix) = self.day, weights

        def at_cells(name: str) -> np.ndarray:
            if name not in day.names:
                return np.full(cells.size, np.nan)
            return day.read(name, *window).ravel()[cells].astype(float)

        mean = at_cells("posterior_mean")
        if not (mapped := np.isfinite(mean)).any():
            return
        cells, matrix, mean = cells[mapped], matrix[:, mapped], mean[mapped]
        flags, ends = at_cells("mask"), map(at_cells, _ENDS)
        observed = np.where(np.isnan(flags), np.nan, flags == OBSERVED)
        spread = np.zeros(cells.size)
        if self._draws is not None:
            spread = self._add_draws(Weights(window, cells, matrix), mean.astype(np.float32))
        columns = (
            np.ones(cells.size),
            mean,
            at_cells("posterior_sd"),
            observed,
            spread,
            at_cells("anomaly"),
            *ends,
        )
        self._sums += [matrix @ column for column in columns]
        self._cells += np.diff(matrix.indptr)

    def _add_draws(self, weights: Weights, mean: np.ndarray) -> np.ndarray:
        """Add the draws' weighted sums, and return the SD that the draws show in each cell."""
        assert self._draws is not None
        (window, cells, matrix), count = weights, self.day.draws
        total, squares, stored = (
            np.zeros(cells.size),
            np.zeros(cells.size),
            self.day.open(POSTERIOR_DRAWS),
        )
        for first in range(0, count, DRAWS_IN_A_CHUNK):
            some = slice(first, first + DRAWS_IN_A_CHUNK)
            maps = np.asarray(stored[(self.day.step, some, *window)])
            errors = maps.reshape(len(maps), -1)[:, cells] - mean
            self._draws[:, some] += (matrix @ errors.T).astype(np.float32)
            total += errors.sum(axis=0, dtype=float)
            squares += np.einsum("ij,ij->j", errors, errors, dtype=float)
        return np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))

    def means(self, totals: np.ndarray | None) -> DayMeans:
        weight = self._sums[0]
        with np.errstate(invalid="ignore", divide="ignore"):
            mean, bound, observed, spread, anomaly, *ends = self._sums[1:] / weight
            covered = np.minimum(weight / (weight if totals is None else totals), 1)
            errors = self._draws
            if errors is not None:
                # The draws say how the cells' errors go together, and the stored SDs how large
                # they are. Those are the better estimate, and one cell's series then has its SD.
                errors -= errors.mean(axis=1, keepdims=True)
                errors *= np.where(spread > 0, bound / (spread * weight), 0)[:, None]
        return DayMeans(
            mean, bound, observed, covered, self._cells, np.array(ends), anomaly, errors
        )


def read_means(days: Sequence[DayArrays], places: Places, with_draws: bool) -> list[DayMeans]:
    count = len(places.names)
    if (values := count * sum(8 + with_draws * day.draws for day in days)) > MAX_VALUES:
        raise InputError(
            f"{places.source}: {count:,} places on {len(days):,} days make {values:,} values with "
            f"their draws, and the limit is {MAX_VALUES:,}. Take fewer at a time, as with --start "
            "and --end."
        )
    sums = [_Sums(day, count, with_draws and day.draws > 1) for day in days]
    found: dict[_Sums, DayMeans] = {}
    with ThreadPoolExecutor(_READERS) as pool:
        by_grid = sorted(sums, key=lambda own: id(own.day.grid))
        for grid, group in groupby(by_grid, lambda own: own.day.grid):
            alike = list(group)
            for weights in places.weights(grid):
                list(pool.map(partial(_Sums.add, weights=weights), alike))
            totals = places.totals(grid)
            found |= {own: own.means(totals) for own in alike}
    return [found[own] for own in sums]
