"""How long the chains run at each effort."""

from dataclasses import dataclass

import numpy as np

from spatial_core.engines.interface import Effort
from spatial_core.engines.multiscale.hierarchy import Hierarchy
from spatial_core.engines.multiscale.settings import Settings

# Chains, kept sweeps in each, Newton steps on the patches, warm-up updates, and the fewest and
# most updates of the fine parameters among the kept sweeps.
_EFFORTS = {
    "quick": (1, 90, 5, 1, 2, 5),
    "standard": (1, 300, 7, 3, 8, 25),
    "thorough": (2, 600, 8, 10, 100, 200),
}
# Between those bounds, small meshes get more updates: this many vertices' worth.
_UPDATED_VERTICES = 600_000
# The coarse parameters take a step on one sweep in every so many coarse vertices.
_VERTICES_PER_WALK = 3000


@dataclass(frozen=True)
class Schedule:
    """It depends on the model's size alone, never on the clock, so that runs repeat exactly."""

    chains: int
    sweeps: int
    newton_steps: int
    warm_up_updates: int
    sweeps_per_update: int
    sweeps_per_walk: int


def choose_schedule(model: Hierarchy, effort: Effort, settings: Settings) -> Schedule:
    chains, sweeps, newton_steps, warm_up, fewest, most = _EFFORTS[effort]
    updates = np.clip(_UPDATED_VERTICES / model.meshes[-1].size, fewest, most)
    return Schedule(
        chains=settings.chains or chains,
        sweeps=settings.sweeps or sweeps,
        newton_steps=newton_steps,
        warm_up_updates=warm_up,
        # A multiple of three gives each tiling equal use of its factors.
        sweeps_per_update=settings.sweeps_per_update or 3 * max(round(sweeps / updates / 3), 1),
        sweeps_per_walk=int(np.ceil(model.meshes[0].size / _VERTICES_PER_WALK)),
    )
