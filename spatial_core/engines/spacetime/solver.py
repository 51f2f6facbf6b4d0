"""Conjugate gradients on a system: tiles on the workers, with an exact coarse correction."""

from collections.abc import Callable

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.spacetime.galerkin import Galerkin
from spatial_core.engines.spacetime.model import Window
from spatial_core.engines.spacetime.system import System
from spatial_core.engines.spacetime.tiles import Tile, TileRounds
from spatial_core.linalg.conjugate_gradients import Solve, conjugate_gradients


class Solver:
    """The coarse space holds every unknown but the fine fields, and a coarse copy of those.

    So it sees all the ways in which one field can stand in for another over a large area.
    """

    def __init__(self, window: Window, tiles: list[Tile], system: System, workers: Workers) -> None:
        self.system = system
        has_fine = any(field.space == "fine" for field in system.fields.values())
        self.tiles = TileRounds(window, tiles, system, workers) if has_fine else None
        self.coarse = Galerkin(system, system.model.mimics)

    def solve(
        self, b: np.ndarray, tolerance: float, tick: Callable[[float], None]
    ) -> tuple[np.ndarray, np.ndarray, Solve]:
        """The solution's coarse coefficients and the rest of it. `b` is overwritten.

        For a perturbed `b`, the two parts are independent.
        """
        coefficients = self.coarse.solve(b)
        b -= self.system.times(self.coarse.expanded(coefficients))
        most = self.system.model.settings.most_iterations
        rest, outcome = conjugate_gradients(
            self.system.times, self._precondition, b, tolerance, most, tick
        )
        return coefficients, rest, outcome

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        """A-DEF2 of Tang, Nabben, Vuik and Erlangga (2009), which mends its own rounding."""
        z = self.tiles.precondition(residual) if self.tiles else np.zeros_like(residual)
        left = self.system.times(z)
        np.subtract(residual, left, out=left)
        return self.coarse.add_expanded(self.coarse.solve(left), z)
