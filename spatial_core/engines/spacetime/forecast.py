"""The share of a period's fit that is done, from counts of its work.

Costs are rough seconds on one machine. Only their ratios matter, since whoever shows the time left
measures the pace. No result depends on them.
"""

import math
from collections.abc import Callable, Mapping, Sequence

from spatial_core.engines.spacetime.estimation.likelihood import PatchModel
from spatial_core.engines.spacetime.estimation.samples import size_of
from spatial_core.engines.spacetime.model import SpacetimeModel
from spatial_core.engines.spacetime.slow import knots_for, slow_components
from spatial_core.problem import Progress

# The usual numbers of Newton steps, and of iterations in each kind of solve.
PILOT_STEPS, FRESH_STEPS, UPDATE_STEPS = 3, 3, 2
ROUGH_ITERATIONS, MEAN_ITERATIONS, DRAW_ITERATIONS = 4, 14, 5

_SERIAL_SHARE = 0.25  # Of the solver's work.


class Forecast:
    """The cost of the work done, and of that planned by stage. Its share never falls."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._begun = self._shown = 0.0
        self._planned: dict[str, float] = {}

    def plan(self, costs: Mapping[str, float]) -> None:
        """Set what is still to do in these stages."""
        self._planned.update(costs)

    def begin(self, stage: str, label: str, cost: float) -> Callable[[float], None]:
        """Start a piece of a stage, planned or not, and return the reporter of its share done."""
        before, self._begun = self._begun, self._begun + cost
        self._planned[stage] = max(self._planned.get(stage, 0.0) - cost, 0.0)
        total = self._begun + sum(self._planned.values())

        def tick(share: float) -> None:
            self._shown = max(self._shown, (before + share * cost) / total if total else 0.0)
            self._progress(label, self._shown)

        tick(0.0)
        return tick

    def say(self, label: str, _: float = 0.0) -> None:
        """Name work that is too small to count."""
        self._progress(label, self._shown)


def newton_cost(samples: Sequence[PatchModel], threads: int) -> float:
    """Return the cost of one Newton step, in which each sample takes one thread."""
    costs = [0.12 + 0.75 * size_of(sample) for sample in samples]
    return sum(costs) / len(costs) * math.ceil(len(costs) / threads) if costs else 0.0


class SolverCosts:
    """The costs of the solver's steps on the days of a model that have these numbers."""

    def __init__(
        self, model: SpacetimeModel, days: Sequence[int], wanted: int, threads: int
    ) -> None:
        pace = _SERIAL_SHARE + (1 - _SERIAL_SHARE) / threads
        whole, mapped = (model.fine.size * count / 1e6 for count in (len(days), wanted))
        knots = knots_for(slow_components(model.settings), model.times[list(days)])[0].size
        coarse_factor = 9e-10 * model.coarse.size**1.5 * (2 * len(days) + 1.5 * knots) ** 3
        self.set_up = pace * (0.1 + 5.5 * whole + coarse_factor)
        self.iteration = pace * (0.005 + 0.45 * whole)
        self.variances = pace * 3 * mapped
        self.coarse_round = pace * (0.003 + 0.13 * (whole + mapped))

    def solve(self, iterations: int) -> float:
        """Return the cost of setting the solver up and taking so many iterations."""
        return self.set_up + iterations * self.iteration
