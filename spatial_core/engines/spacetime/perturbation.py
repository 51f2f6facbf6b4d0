"""Right-hand sides that give posterior draws: JᵀJ x = Jᵀw has the covariance (JᵀJ)⁻¹."""

from dataclasses import dataclass

import numpy as np

from spatial_core.engines.spacetime.system import READINGS, Block, System
from spatial_core.linalg.lanes import LANES


@dataclass(frozen=True, eq=False)
class Perturbation:
    """Unit noise in each column; `with_mean`, the first holds the data and gives the mean."""

    system: System
    stream: tuple[int, ...]
    with_mean: bool = True

    def right_side(self) -> np.ndarray:
        out = np.zeros((self.system.size, LANES))
        for block in self.system.blocks:
            self.system.add_transposed(block, self._targets(block), out)
        return out

    def misfit(self, block: Block, x: np.ndarray) -> np.ndarray:
        """J x − z at the solution. In the noise's columns it is that of simulated data."""
        return self.system.rows(block, x) - self._targets(block)

    def _targets(self, block: Block) -> np.ndarray:
        system, (name, t) = self.system, block
        weights = system.weights if name == READINGS else system.fields[name].root.weights
        rng = np.random.default_rng([*self.stream, system.blocks.index(block)])
        targets = rng.standard_normal((weights[t].size, LANES))
        if self.with_mean:
            targets[:, 0] = system.target(t) if name == READINGS else 0
        return targets
