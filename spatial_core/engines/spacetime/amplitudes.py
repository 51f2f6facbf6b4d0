"""How the SD of each field and of the noise varies from place to place and from day to day.

A round compares the size of each fitted innovation with that from simulated data, and scales the
variance by their ratio (MacKay's update), pooled over tents.
"""

import math

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.spacetime.fields import VARYING_BY_DAY
from spatial_core.engines.spacetime.model import Window
from spatial_core.engines.spacetime.parameters import ParameterSet, Values
from spatial_core.engines.spacetime.solving.least_squares import LeastSquares
from spatial_core.engines.spacetime.system import READINGS, RowBlock
from spatial_core.geometry.meshing import tent_basis
from spatial_core.linalg.simd import LANES

_SPACE_OF = {"persistent": "fine", "daily_fine": "fine", READINGS: "fine", "daily_coarse": "coarse"}
_NODE_SPACING = {"fine": 16, "coarse": 8}  # In that mesh's vertices.
# The weight of the prior that each kind of factor is 1, in fitted degrees of freedom.
_PRIOR_WEIGHTS = {"all": 2, "day": 5, "place": 15, "both": 40}

# By field, the squared misfits of the real data and of simulated data, by day and node.
_Sums = dict[str, np.ndarray]


class Amplitudes:
    """Multipliers of the SDs. `tables` hold their logs, by day (or once for all) and node."""

    def __init__(self, window: Window, parameters: ParameterSet) -> None:
        self._days = [readings.day for readings in window.model.days]
        self._bases: dict[str, sp.csr_matrix] = {}
        self.tables: dict[str, np.ndarray] = {}
        if window.model.settings.stationary:
            return
        tents = {
            name: tent_basis(mesh, _NODE_SPACING[name]) for name, mesh in window.meshes.items()
        }
        for name in filter(parameters.varies, _SPACE_OF):
            self._bases[name] = basis = tents[_SPACE_OF[name]]
            layers = len(self._days) if name in VARYING_BY_DAY else 1
            self.tables[name] = np.zeros((layers, basis.shape[1]))

    def start_from(self, values: Values) -> None:
        """Set each day's multipliers to the one that was estimated with the parameters."""
        for name in self.tables.keys() & VARYING_BY_DAY:
            self.tables[name][:] = [[values.get(f"{name}@{day}", 0.0)] for day in self._days]

    def multipliers(self, days: list[int] | slice = slice(None)) -> dict[str, np.ndarray]:
        """Return the log multipliers at the vertices, on the days with these numbers."""
        return {
            name: np.ascontiguousarray(
                (table[days] if name in VARYING_BY_DAY else table) @ self._bases[name].T
            )
            for name, table in self.tables.items()
        }

    def measure(self, problem: LeastSquares, misfits: np.ndarray, days: list[int]) -> _Sums:
        """Sum the squared misfits of a problem of the days with these numbers."""
        system = problem.system
        sums = {name: np.zeros((2, *table.shape)) for name, table in self.tables.items()}
        # From the columns to the real data's square, and the mean of the simulated data's.
        means = np.column_stack([np.arange(LANES) == 0, (np.arange(LANES) > 0) / (LANES - 1)])

        def add(block: RowBlock) -> None:
            (name, t), misfit = block, misfits[problem.spans[block]]
            squares, basis = (misfit**2 @ means.astype(np.float32)).astype(float), self._bases[name]
            if name == READINGS:
                day = system.days[t]
                within = day.within_square * system.weights[t] ** 2
                squares += np.column_stack([within, day.within_count])
                basis = basis[day.vertex]
                if system.model.day_bias_sds.any():
                    # The floor of a source with an offset is far above its pixels' own scatter.
                    floor = system.model.sources.least_noise * (system.model.day_bias_sds > 0)
                    floor = np.where(system.model.is_averaged, np.inf, floor)[day.source]
                    squares *= np.maximum(1 - (floor * system.weights[t]) ** 2, 0)[:, None] ** 2
            sums[name][:, days[t] if name in VARYING_BY_DAY else t] += (basis.T @ squares).T

        problem.spread(add, [block for block in system.blocks if block[0] in sums])
        return sums

    def update(self, runs: list[_Sums]) -> None:
        """Update the multipliers from what was measured under them, in separate runs of days."""
        for name in self.tables:
            # Every run sees the same persistent field, which must not count again.
            combine = np.sum if name in VARYING_BY_DAY else np.mean
            found, expected = combine([sums[name] for sums in runs], axis=0)
            self.tables[name] = np.log(_pooled(found * np.exp(2 * self.tables[name]), expected)) / 2


def _pooled(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return found / expected by day and node, as products of factors that each shrink toward 1."""
    factors = dict.fromkeys(_PRIOR_WEIGHTS, np.ones((1, 1)))
    axes = {"all": (0, 1), "day": (1,), "place": (0,), "both": ()}
    for name in ["all", "day", "place"] * 3 + ["both"] * (len(found) > 1):
        others = math.prod(factor for other, factor in factors.items() if other != name)
        above, below = (part.sum(axes[name], keepdims=True) for part in (found / others, expected))
        factors[name] = (above + _PRIOR_WEIGHTS[name]) / (below + _PRIOR_WEIGHTS[name])
    return math.prod(factors.values()) * np.ones(found.shape)
