"""Conjugate gradients on a system: tiles on the workers, with an exact coarse correction."""

from collections.abc import Callable

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.spacetime.coarse_space import CoarseSpace
from spatial_core.engines.spacetime.least_squares import LeastSquares
from spatial_core.engines.spacetime.model import Window
from spatial_core.engines.spacetime.system import System
from spatial_core.engines.spacetime.tiles import Tile, TileRounds
from spatial_core.linalg.conjugate_gradients import SolveOutcome, conjugate_gradients
from spatial_core.linalg.simd import empty_rows


class Solver:
    """Conjugate gradients on JᵀJ x = b, preconditioned by the tiles and the coarse space.

    The coarse space holds every unknown but the fine fields, and a coarse copy of those. So it sees
    all the ways in which one field can stand in for another over a large area.
    """

    def __init__(self, window: Window, tiles: list[Tile], system: System, workers: Workers) -> None:
        workers.release()
        self.system, self.problem = system, LeastSquares(system, workers.spread)
        self.coarse = CoarseSpace(self.problem, window.meshes["coarse"])
        self.tiles = TileRounds(window, tiles, self.problem, workers) if self.problem.fine else None
        self._products = empty_rows(system.size)

    def solve(
        self,
        stream: tuple[int, ...],
        with_mean: bool,
        tolerance: float,
        tick: Callable[[float], None],
    ) -> tuple[np.ndarray, np.ndarray, SolveOutcome]:
        """Solve for the problem's `targets`.

        Return the solution's coarse coefficients, the rest of it, and how the solve went. In the
        random columns, the two parts are independent.
        """
        problem, b = self.problem, empty_rows(self.system.size)
        problem.transposed(problem.targets(stream, with_mean), b)
        coefficients = self.coarse.solve(b)
        b -= self.times(self.coarse.expanded(coefficients))
        most = self.system.model.settings.most_iterations
        rest, outcome = conjugate_gradients(
            problem.times, self._precondition, b, tolerance, most, problem.spread, tick
        )
        return coefficients, rest, outcome

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return JᵀJ x, in a buffer that the next product or solve overwrites."""
        self.problem.times(x, self._products)
        return self._products

    def _precondition(self, residual: np.ndarray, z: np.ndarray) -> None:
        """Apply A-DEF2 of Tang, Nabben, Vuik and Erlangga (2009), which mends its own rounding."""
        z.fill(0)
        if self.tiles:
            self.tiles.precondition(residual, z)
        self.coarse.add_expanded(self.coarse.solve(residual, less=self.times(z)), z)
