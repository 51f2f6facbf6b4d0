"""One window's fit, in steps after each of which it can be saved and resumed."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.shared.tracking import Tracker
from spatial_core.engines.spacetime.amplitudes import Amplitudes
from spatial_core.engines.spacetime.carry import Carried, absorb, system_after
from spatial_core.engines.spacetime.estimation.search import ParameterSearch
from spatial_core.engines.spacetime.model import Window
from spatial_core.engines.spacetime.parameters import ParameterSet
from spatial_core.engines.spacetime.posterior import DRAW_TOLERANCE, MomentAccumulator, MomentSums
from spatial_core.engines.spacetime.schedule import schedule_for
from spatial_core.engines.spacetime.solver import Solver
from spatial_core.engines.spacetime.tiles import overlapping_tiles
from spatial_core.linalg.conjugate_gradients import SolveOutcome
from spatial_core.linalg.simd import LANES
from spatial_core.problem import FitOptions

_AMPLITUDE_TOLERANCE = 0.02

# Each stage's label and share of the work.
_STAGES = {
    "parameters": ("estimating parameters", 0.25),
    "amplitudes": ("mapping the variances", 0.2),
    "solves": ("solving", 0.4),
    "coarse_draws": ("drawing", 0.1),
    "carry": ("carrying forward", 0.05),
}


class WindowFit:
    """The stages of a window's fit, and what they have found so far.

    `wanted` indexes the days to map. The parameters rest on the window's readings alone, so a
    fit of the same readings may hand over its finished search in their place.
    """

    def __init__(
        self,
        window: Window,
        parameters: ParameterSet | ParameterSearch,
        wanted: list[int],
        options: FitOptions,
        workers: Workers,
        tracker: Tracker,
    ) -> None:
        self.window, self.wanted, self._options = window, wanted, options
        self._workers, self._tracker = workers, tracker
        vertex_days = window.model.fine.size * len(window.model.days)
        self.schedule, self.tiles = (
            schedule_for(options.effort, vertex_days),
            overlapping_tiles(window),
        )
        if isinstance(parameters, ParameterSet):
            stream = self._stream("parameters")
            parameters = ParameterSearch(window, parameters, self.schedule, stream, workers)
        self.search = parameters
        self.estimator, self.newton = self.search.estimator, self.search.newton
        self.moments = MomentSums.empty(window, len(wanted), options.draws)
        self.amplitudes = Amplitudes(window, self.estimator.parameters)
        self.solves: list[SolveOutcome] = []
        self._done = dict.fromkeys(_STAGES, 0)
        if saved := tracker.saved_state():
            self._restore(saved)

    @property
    def values(self) -> dict[str, float]:
        return self.estimator.parameters.values(self.newton.best)

    def run(self, carried: Carried | None) -> None:
        """Estimate the parameters, then the SDs' multipliers, then the posterior's moments."""
        for _ in self._steps("parameters", self.schedule.most_newton_steps):
            if not self.search.is_over:
                self.search.step(lambda estimator: None)
            self.amplitudes.start_from(self.values)
        rounds = self.schedule.amplitude_rounds if self.amplitudes.tables else 0
        for number, tick in self._steps("amplitudes", rounds):
            solver = self._solver(None)
            stream = (*self._stream("amplitudes"), number)
            x = self._solve(solver, stream, _AMPLITUDE_TOLERANCE, tick)
            self.amplitudes.update(solver.problem, solver.problem.misfits(x, stream))
            del solver, x
        posterior = MomentAccumulator(self.window, self._solver(carried), self.wanted, self.moments)
        counted = self.schedule.solves
        for number, tick in self._steps("solves", max(counted, self._options.draws // LANES + 1)):
            if number == 0:
                posterior.add_conditional_variances()
            self.solves.append(posterior.add_solve(self._stream("solves"), number, counted, tick))
        rounds = self.schedule.coarse_rounds
        for number, _ in self._steps("coarse_draws", rounds):
            posterior.add_coarse_draws((*self._stream("coarse_draws"), number), rounds)

    def carry_forward(self, carried: Carried | None, leaving: date) -> Carried | None:
        """Return what is carried once the days up to `leaving` are absorbed into it."""
        days = [day for day in self.window.model.days if day.day <= leaving.toordinal()]
        if not any(day.values.size for day in days):
            return carried
        solver = self._solver(carried, len(days))
        x = self._solve(solver, self._stream("carry"), DRAW_TOLERANCE, self._ticker("carry", 0, 1))
        self._tracker.lap("carry")
        return absorb(carried, solver.system, self.values, x)

    def _solver(self, carried: Carried | None, days: int | None = None) -> Solver:
        model = self.window.model
        model = model if days is None else replace(model, days=model.days[:days])
        system = system_after(carried, model, self.values, self.amplitudes.multipliers())
        return Solver(self.window, self.tiles, system, self._workers)

    def _solve(
        self,
        solver: Solver,
        stream: tuple[int, ...],
        tolerance: float,
        tick: Callable[[float], None],
    ) -> np.ndarray:
        coefficients, x, outcome = solver.solve(stream, True, tolerance, tick)
        self.solves.append(outcome)
        return solver.coarse.add_expanded(coefficients, x)

    def _steps(self, stage: str, count: int) -> Iterator[tuple[int, Callable[[float], None]]]:
        """Yield each step still to do with its progress reporter, and checkpoint after it."""
        for number in range(self._done[stage], count):
            tick = self._ticker(stage, number, count)
            tick(0.0)
            yield number, tick
            self._done[stage] += 1
            self._tracker.lap(stage)
            self._tracker.checkpoint(self._arrays)

    def _ticker(self, stage: str, number: int, count: int) -> Callable[[float], None]:
        label, share = _STAGES[stage]
        before = sum(part for _, part in list(_STAGES.values())[: list(_STAGES).index(stage)])
        start, end = (before + share * step / count for step in (number, number + 1))
        return self._tracker.stage(label, start, end)

    def _stream(self, stage: str) -> tuple[int, ...]:
        first_day = self.window.model.days[self.wanted[0]].day
        return self._options.seed, first_day, list(_STAGES).index(stage)

    def _parts(self) -> dict[str, dict[str, Any]]:
        """Return the mutable state. These keys and the parts' own name a checkpoint's arrays."""
        return {
            "done": self._done,
            "search": vars(self.newton),
            "amplitudes": self.amplitudes.tables,
            "tally": vars(self.moments),
        }

    def _arrays(self) -> dict[str, np.ndarray]:
        return {"solves": np.array(self.solves, float)} | {
            f"{prefix}_{name}": np.array(value)
            for prefix, part in self._parts().items()
            for name, value in part.items()
        }

    def _restore(self, saved: Mapping[str, np.ndarray]) -> None:
        for prefix, part in self._parts().items():
            for name in part:
                value = saved[f"{prefix}_{name}"]
                part[name] = value.copy() if value.ndim else value.item()
        self.solves = [SolveOutcome(int(i), float(e), bool(c)) for i, e, c in saved["solves"]]
        self._tracker.totals["resumed_after_steps"] = sum(self._done.values())
