"""Joining the parts that several files give of one raster."""

import numpy as np


class Mosaic:
    """In each cell the files of the least rank count: by weighted mean, or by the most `votes`."""

    def __init__(self, shape: tuple[int, int], votes: bool) -> None:
        self.values, self.weights = np.full(shape, np.nan), np.zeros(shape, np.float32)
        self._ranks, self._votes = np.full(shape, np.iinfo(np.int32).max, np.int32), votes

    def add(self, rows: slice, part: np.ndarray, weight: np.ndarray, rank: int) -> None:
        values, weights, ranks = self.values[rows], self.weights[rows], self._ranks[rows]
        taken, tied = (weight > 0) & (rank < ranks), (weight > 0) & (rank == ranks)
        if self._votes:
            taken |= tied & (weight > weights)
        else:
            weights[tied] += weight[tied]
            values[tied] += (part[tied] - values[tied]) * weight[tied] / weights[tied]
        values[taken], weights[taken], ranks[taken] = part[taken], weight[taken], rank
