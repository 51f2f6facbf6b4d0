"""Conjugate gradients on a system: tiles on the workers, with an exact coarse correction."""

from collections.abc import Callable

import numpy as np

from spatial_core.cluster.allocator import return_freed_memory
from spatial_core.cluster.workers import Workers
from spatial_core.engines.spacetime.model import Window
from spatial_core.engines.spacetime.solving.coarse_space import CoarseSpace
from spatial_core.engines.spacetime.solving.least_squares import LeastSquares
from spatial_core.engines.spacetime.solving.tiles import Tile, TileRounds
from spatial_core.engines.spacetime.system import System
from spatial_core.linalg.conjugate_gradients import ConjugateGradients, SolveOutcome
from spatial_core.linalg.simd import empty_rows


class Solver:
    """Conjugate gradients on JᵀJ x = b, preconditioned by the tiles and the coarse space.

    The coarse space holds every unknown but the fine fields, and a coarse copy of those. So it sees
    all the ways in which one field can stand in for another over a large area.
    """

    def __init__(self, window: Window, tiles: list[Tile], system: System, workers: Workers) -> None:
        workers.release()
        system.model.free_spdes()
        self.system, self.problem = system, LeastSquares(system, workers.spread)
        self.coarse = CoarseSpace(self.problem, window.meshes["coarse"])
        self.tiles = TileRounds(window, tiles, self.problem, workers) if self.problem.fine else None
        # Assembly and the last system's tiles leave holes in the heap that the vectors cannot use.
        return_freed_memory()
        self._iteration = ConjugateGradients(system.size, workers.spread)

    def solve(
        self,
        stream: tuple[int, ...],
        with_mean: bool,
        tolerance: float,
        tick: Callable[[float], None],
    ) -> tuple[np.ndarray, np.ndarray, SolveOutcome]:
        """Solve for the problem's `right_side`.

        Return the solution's coarse coefficients, the rest of it, and how the solve went. In the
        random columns, the two parts are independent.
        """
        return_freed_memory()  # The last solve's outputs leave holes too.
        problem, b = self.problem, empty_rows(self.system.size)
        problem.right_side(stream, with_mean, b)
        coefficients = self.coarse.solve(b)
        b -= self.times(self.expanded(coefficients))
        most = self.system.model.settings.most_iterations
        rest, outcome = self._iteration.solve(
            problem.times, self._precondition, b, tolerance, most, self._deflate, tick
        )
        return coefficients, rest, outcome

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return JᵀJ x, in a buffer that the next product or solve overwrites."""
        self.problem.times(x, self._iteration.image)
        return self._iteration.image

    def expanded(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the unknowns for coarse coefficients, in a buffer that is likewise reused."""
        self._iteration.direction.fill(0)
        return self.coarse.add_expanded(coefficients, self._iteration.direction)

    def _precondition(self, residual: np.ndarray, z: np.ndarray) -> None:
        z.fill(0)
        if self.tiles:
            self.tiles.precondition(residual, z)

    def _deflate(self, residual: np.ndarray, z: np.ndarray, spare: np.ndarray) -> None:
        """Apply A-DEF2 of Tang, Nabben, Vuik and Erlangga (2009), which mends its own rounding."""
        self.problem.times(z, spare)
        self.coarse.add_expanded(self.coarse.solve(residual, less=spare), z)
