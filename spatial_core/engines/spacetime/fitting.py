"""One window's fit, in steps after each of which it can be saved and resumed."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.shared.tracking import Tracker
from spatial_core.engines.spacetime.amplitudes import Amplitudes
from spatial_core.engines.spacetime.carry import Carried, absorb, system_after
from spatial_core.engines.spacetime.estimation.search import ParameterSearch
from spatial_core.engines.spacetime.forecast import (
    DRAW_ITERATIONS,
    FRESH_STEPS,
    MEAN_ITERATIONS,
    PILOT_STEPS,
    ROUGH_ITERATIONS,
    UPDATE_STEPS,
    Forecast,
    SolverCosts,
    newton_cost,
)
from spatial_core.engines.spacetime.model import Window
from spatial_core.engines.spacetime.parameters import ParameterSet
from spatial_core.engines.spacetime.posterior import DRAW_TOLERANCE, MomentAccumulator, MomentSums
from spatial_core.engines.spacetime.schedule import schedule_for
from spatial_core.engines.spacetime.solving.solver import Solver
from spatial_core.engines.spacetime.solving.tiles import overlapping_tiles
from spatial_core.linalg.conjugate_gradients import SolveOutcome
from spatial_core.linalg.simd import LANES
from spatial_core.problem import FitOptions

_AMPLITUDE_TOLERANCE = 0.02
# The coarse factor's cost grows almost as the cube of the days, and innovations need only a few.
_MOST_AMPLITUDE_DAYS = 16
# A checkpoint of another form is not resumed. The first form had no number.
_CHECKPOINT_FORM = 2

_LABELS = {
    "parameters": "estimating parameters",
    "amplitudes": "mapping the variances",
    "solves": "solving",
    "coarse_draws": "drawing",
    "carry": "carrying forward",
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
        forecast: Forecast,
    ) -> None:
        self.window, self.wanted, self._options = window, wanted, options
        self._workers, self._tracker, self._forecast = workers, tracker, forecast
        self._threads = max(workers.count, 1)
        vertex_days = window.model.fine.size * len(window.model.days)
        self.schedule = schedule_for(options.effort, vertex_days)
        self.tiles = overlapping_tiles(window)
        if isinstance(parameters, ParameterSet):
            stream = self._stream("parameters")
            parameters = ParameterSearch(window, parameters, self.schedule, stream, workers)
        self.search = parameters
        self.estimator, self.newton = self.search.estimator, self.search.newton
        self.moments = MomentSums.empty(window, len(wanted), options.draws)
        self.amplitudes = Amplitudes(window, self.estimator.parameters)
        self._seen = [t for t, day in enumerate(window.model.days) if day.values.size]
        self.solves: list[SolveOutcome] = []
        self._done = dict.fromkeys(_LABELS, 0)
        if (saved := tracker.saved_state()) and saved.get("form") == _CHECKPOINT_FORM:
            self._restore(saved)

    @property
    def values(self) -> dict[str, float]:
        return self.estimator.parameters.values(self.newton.best)

    def plan(self, leaving: date | None, later: float) -> None:
        """Forecast this fit's work, and that of later fits with `later` times as many days."""
        search, schedule = self.search, self.schedule
        costs = self._costs(range(len(self.window.model.days)))
        newton, update = (
            newton_cost(self.estimator.samples, self._threads) * share
            for share in (1, 1 if search.is_update else schedule.update_size)
        )
        pilot = newton_cost(search.pilot.samples if search.pilot else [], self._threads)
        # A preview's search is a pilot's alone, and a full one with no pilot takes those steps too.
        steps = FRESH_STEPS + PILOT_STEPS * (search.pilot is None and not schedule.slack)
        steps = UPDATE_STEPS if search.is_update else steps
        rounds, solves, coarse_rounds = (
            max(count - self._done[stage], 0) for stage, count in self._counts.items()
        )
        iterations = solves * DRAW_ITERATIONS
        iterations += (not self._done["solves"]) * (MEAN_ITERATIONS - DRAW_ITERATIONS)
        solving = {
            "amplitudes": rounds
            * sum(self._costs(run).solve(ROUGH_ITERATIONS) for run in self._runs),
            "solves": costs.solve(iterations) + costs.variances,
            "coarse_draws": coarse_rounds * costs.coarse_round,
            "carry": 0.0,
        }
        if leaving is not None and (days := self._absorbed_days(leaving)):
            solving["carry"] = self._costs(days).solve(DRAW_ITERATIONS)
        searching = 0.0 if search.is_over else PILOT_STEPS * pilot + steps * newton
        afterwards = later * (UPDATE_STEPS * update + sum(solving.values()))
        self._forecast.plan({"parameters": searching, **solving, "later": afterwards})

    def run(self, carried: Carried | None) -> None:
        """Estimate the parameters, then the SDs' multipliers, then the posterior's moments."""
        for _ in self._steps("parameters", self.schedule.most_newton_steps):
            if not self.search.is_over:
                self.search.step(
                    lambda own: self._begin("parameters", newton_cost(own.samples, self._threads))
                )
            self.amplitudes.start_from(self.values)
        every_day = list(range(len(self.window.model.days)))
        costs, counts = self._costs(every_day), self._counts
        for number in self._steps("amplitudes", counts["amplitudes"]):
            numbered = enumerate(self._runs, number * len(self._runs))
            self.amplitudes.update([self._measure(days, k) for k, days in numbered])
        solver, counted = self._solver("solves", carried, every_day), self.schedule.solves
        posterior = MomentAccumulator(self.window, solver, self.wanted, self.moments)
        for number in self._steps("solves", counts["solves"]):
            if number == 0:
                self._begin("solves", costs.variances)
                posterior.add_conditional_variances()
            iterations = DRAW_ITERATIONS if number else MEAN_ITERATIONS
            tick = self._begin("solves", iterations * costs.iteration)
            self.solves.append(posterior.add_solve(self._stream("solves"), number, counted, tick))
        rounds = counts["coarse_draws"]
        for number in self._steps("coarse_draws", rounds):
            self._begin("coarse_draws", costs.coarse_round)
            posterior.add_coarse_draws((*self._stream("coarse_draws"), number), rounds)

    def carry_forward(self, carried: Carried | None, leaving: date) -> Carried | None:
        """Return what is carried once the days up to `leaving` are absorbed into it."""
        if not (days := self._absorbed_days(leaving)):
            return carried
        solver = self._solver("carry", carried, days)
        tick = self._begin("carry", DRAW_ITERATIONS * self._costs(days).iteration)
        x = self._solve(solver, self._stream("carry"), DRAW_TOLERANCE, tick)
        self._tracker.lap("carry")
        return absorb(carried, solver.system, self.values, x)

    @property
    def _counts(self) -> dict[str, int]:
        """The steps in each stage of solving."""
        return {
            "amplitudes": self.schedule.amplitude_rounds if self._runs else 0,
            "solves": max(self.schedule.solves, self._options.draws // LANES + 1),
            "coarse_draws": self.schedule.coarse_rounds,
        }

    @property
    def _runs(self) -> list[list[int]]:
        """The days with readings, in the runs on which the amplitudes are measured."""
        count = math.ceil(len(self._seen) / _MOST_AMPLITUDE_DAYS) * bool(self.amplitudes.tables)
        return [run.tolist() for run in np.array_split(self._seen, count)] if count else []

    def _absorbed_days(self, leaving: date) -> list[int]:
        """Return the days up to `leaving` that have readings, if any, and the last of them all."""
        last = int(np.searchsorted(self.window.model.times, leaving.toordinal(), "right")) - 1
        seen = [t for t in self._seen if t <= last]
        return sorted({*seen, last}) if seen else []

    def _measure(self, days: list[int], number: int) -> dict[str, np.ndarray]:
        solver, stream = (
            self._solver("amplitudes", None, days),
            (*self._stream("amplitudes"), number),
        )
        tick = self._begin("amplitudes", ROUGH_ITERATIONS * self._costs(days).iteration)
        x = self._solve(solver, stream, _AMPLITUDE_TOLERANCE, tick)
        return self.amplitudes.measure(solver.problem, solver.problem.misfits(x, stream), days)

    def _costs(self, days: Sequence[int]) -> SolverCosts:
        return SolverCosts(self.window.model, days, len(self.wanted), self._threads)

    def _begin(self, stage: str, cost: float) -> Callable[[float], None]:
        return self._forecast.begin(stage, _LABELS[stage], cost)

    def _solver(self, stage: str, carried: Carried | None, days: list[int]) -> Solver:
        """Return the solver of the days with these numbers."""
        self._begin(stage, self._costs(days).set_up)
        model = self.window.model
        if len(days) < len(model.days):
            model = replace(model, days=[model.days[t] for t in days])
        system = system_after(carried, model, self.values, self.amplitudes.multipliers(days))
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

    def _steps(self, stage: str, count: int) -> Iterator[int]:
        """Yield the number of each step still to do, and checkpoint after it."""
        for number in range(self._done[stage], count):
            yield number
            self._done[stage] += 1
            self._tracker.lap(stage)
            self._tracker.checkpoint(self._arrays)
        self._forecast.plan({stage: 0.0})

    def _stream(self, stage: str) -> tuple[int, ...]:
        first_day = self.window.model.days[self.wanted[0]].day
        return self._options.seed, first_day, list(_LABELS).index(stage)

    def _parts(self) -> dict[str, dict[str, Any]]:
        """Return the mutable state. These keys and the parts' own name a checkpoint's arrays."""
        return {
            "done": self._done,
            "search": vars(self.newton),
            "amplitudes": self.amplitudes.tables,
            "tally": vars(self.moments),
        }

    def _arrays(self) -> dict[str, np.ndarray]:
        return {"form": np.array(_CHECKPOINT_FORM), "solves": np.array(self.solves, float)} | {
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
