"""How long the chains run at each effort, and how their progress is forecast and timed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.multiscale.hierarchy import Hierarchy
from spatial_core.engines.multiscale.settings import MultiscaleSettings
from spatial_core.engines.multiscale.tasks import PLAIN_PROPOSALS, NodeProposals
from spatial_core.engines.shared.tracking import Tracker
from spatial_core.problem import Checkpoints, FitOptions, Progress
from spatial_core.validation.convergence import ADEQUATE, MixingTarget

# The rough cost of one step of each stage, in sweeps.
_COSTS = {"meshing": 30, "start": 12, "warm-up": 40, "updates": 32, "sweeps": 1}
_LABELS = {"start": "finding the mode", "updates": "sampling", "sweeps": "sampling"}


class _EffortPlan(NamedTuple):
    chains: int
    sweeps: int
    newton_steps: int
    warm_up_updates: int
    updates: tuple[int, int]  # The fine parameters' updates on large meshes, and on small ones.
    target: MixingTarget
    proposals: NodeProposals = PLAIN_PROPOSALS
    updates_per_variance: int = 1


_GOOD = MixingTarget(ess=100, deep_ess=50, rhat=1.05)
_PLANS = {
    "quick": _EffortPlan(1, 96, 5, 1, (4, 4), ADEQUATE),
    "standard": _EffortPlan(1, 180, 6, 2, (6, 20), _GOOD),
    "thorough": _EffortPlan(2, 312, 8, 4, (52, 104), _GOOD, NodeProposals(24, 1.35), 4),
}
# A mesh gets this many updates over its number of vertices, within the limits of its plan.
_UPDATED_VERTICES = 400_000
# For each so many coarse vertices, one more sweep passes between steps of their parameters.
_VERTICES_PER_WALK = 2500
_LONGEST_EXTENSION = 3


@dataclass(frozen=True)
class SweepSchedule:
    """The number of chains, sweeps and updates in a fit.

    After `sweeps`, the first chain goes on until it meets `target` or reaches `most_sweeps`. That
    depends on the model and the draws alone, never on the clock, so runs repeat exactly.
    """

    chains: int
    sweeps: int
    most_sweeps: int
    target: MixingTarget
    newton_steps: int
    warm_up_updates: int
    sweeps_per_update: int
    sweeps_per_walk: int
    proposals: NodeProposals
    updates_per_variance: int
    # The offsets' factor must be redone whenever the coarse parameters move, and after each update
    # in any case. So with offsets, those parameters take their steps just before an update.
    gathers_walks: bool

    def walks(self, sweep: int) -> int:
        """Return how many Metropolis steps the coarse parameters take in this sweep."""
        if not self.gathers_walks:
            return int(sweep % self.sweeps_per_walk == 0)
        is_last = (sweep + 1) % self.sweeps_per_update == 0
        return is_last * -(-self.sweeps_per_update // self.sweeps_per_walk)

    def warm_up_walks(self, sweep: int, sweeps: int) -> int:
        """Return the same for one of the `sweeps` that follow an update in warm-up."""
        return sweeps * (sweep + 1 == sweeps) if self.gathers_walks else 1


def choose_schedule(
    model: Hierarchy, options: FitOptions, settings: MultiscaleSettings
) -> SweepSchedule:
    plan = _PLANS[options.effort]
    chains = settings.chains or plan.chains
    sweeps = max(settings.sweeps or plan.sweeps, -(-options.draws // chains))
    updates = np.clip(_UPDATED_VERTICES / model.meshes[-1].size, *plan.updates)
    return SweepSchedule(
        chains=chains,
        sweeps=sweeps,
        most_sweeps=max(settings.sweeps or _LONGEST_EXTENSION * plan.sweeps, sweeps),
        target=plan.target,
        newton_steps=plan.newton_steps,
        warm_up_updates=plan.warm_up_updates,
        # A multiple of three gives each tiling equal use of its factors.
        sweeps_per_update=settings.sweeps_per_update or 3 * round(plan.sweeps / updates / 3),
        sweeps_per_walk=int(np.ceil(model.meshes[0].size / _VERTICES_PER_WALK)),
        proposals=plan.proposals,
        updates_per_variance=plan.updates_per_variance,
        gathers_walks=model.offsets.fields is not None or bool(model.offsets.area_means),
    )


class SweepTracker(Tracker):
    """A tracker that forecasts the share done from the sweeps that are still to run."""

    def __init__(
        self, workers: Workers, progress: Progress, checkpoints: Checkpoints | None
    ) -> None:
        super().__init__(workers, progress, checkpoints)
        self._shown, self._remaining, self._labels = 0.0, 1.0, _LABELS
        progress("meshing", 0.0)

    def expect(self, schedule: SweepSchedule, sweeps: int, chains_to_start: int) -> None:
        """Set the work that is still to come. The share done never goes back; its pace changes."""
        start = schedule.newton_steps * _COSTS["start"]
        start += schedule.warm_up_updates * _COSTS["warm-up"]
        each = _COSTS["sweeps"] + _COSTS["updates"] / schedule.sweeps_per_update
        meshing = _COSTS["meshing"] if chains_to_start == schedule.chains else 0
        self._remaining = meshing + chains_to_start * start + sweeps * each

    def announce_extension(self) -> None:
        self._labels = _LABELS | dict.fromkeys(("updates", "sweeps"), "sampling on, to converge")

    def tick(self, stage: str) -> None:
        """Record that one step of this stage has ended, and report the progress."""
        seconds, used = self.lap(stage)
        if stage == "sweeps":
            self.totals["sweeps_serial"] += seconds - used.waiting_seconds
            self.totals["sweeps_bytes"] += used.bytes_moved
        cost = _COSTS.get(stage, 0)
        self._shown += (1 - self._shown) * cost / max(self._remaining, cost + 1)
        self._remaining -= cost
        self.report(self._labels.get(stage, stage), self._shown)
