"""The posterior mean, Rao-Blackwellised variances and joint draws of the days that are wanted.

A variance has three parts: that given everything but one day of a tile, which is exact, and the
variance of the matching mean over the coarse space and over the rest. Coarse draws need no
iterations, so the part that dominates in large gaps gets many.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from functools import cache

import numpy as np

from spatial_core.engines.spacetime.model import Window
from spatial_core.engines.spacetime.solving.least_squares import LeastSquares
from spatial_core.engines.spacetime.solving.solver import Solver
from spatial_core.engines.spacetime.system import READINGS, SPACES
from spatial_core.linalg.conjugate_gradients import SolveOutcome
from spatial_core.linalg.matvec import add_product, zero_rows
from spatial_core.linalg.simd import LANES, empty_rows

# The solves' tolerances in posterior SDs, as a root mean square over the unknowns.
MEAN_TOLERANCE, DRAW_TOLERANCE = 2e-4, 5e-3
_PRIOR_STATIONS = 10  # The weight of the prior that a step's variance needs no inflation.
_SPLIT_NOISE_STREAM = 1_000_000  # Beyond the numbers of any system's blocks of rows.


@dataclass
class MomentSums:
    """Posterior moments so far, by wanted day, of the cells, terms, steps, offsets and biases."""

    mean: np.ndarray
    variance: np.ndarray
    draws: np.ndarray  # Departures from the mean, in the cells alone: (draw, day, cell).
    step_inflations: np.ndarray

    @classmethod
    def empty(cls, window: Window, days: int, draws: int) -> "MomentSums":
        model, cells = window.model, window.to_cells.shape[0]
        steps = len(model.effects.steps)
        size = cells + len(window.terms) + steps + len(model.sources.names)
        if (offsets := model.effects.offsets) is not None:
            size += len(offsets.sources) * offsets.lift.shape[1]
        mean, variance = np.zeros((2, days, size))
        return cls(mean, variance, np.zeros((draws, days, cells), np.float32), np.ones(steps))


class MomentAccumulator:
    """The steps that add to a `MomentSums`. `days` are numbered as in the solver's system."""

    def __init__(
        self, window: Window, solver: Solver, days: list[int], moments: MomentSums
    ) -> None:
        self._window, self._solver, self._days, self._moments = window, solver, days, moments
        self._cells = window.to_cells.shape[0]
        self._sums = {t: [solver.problem.sums(space, t) for space in SPACES[2:]] for t in days}
        if (offsets := window.model.effects.offsets) is not None:
            self._summaries = cache(offsets.summary)

    def add_conditional_variances(self) -> None:
        if tiles := self._solver.tiles:
            self._moments.variance[:, : self._cells] += tiles.conditional_variances(self._days)

    def add_solve(
        self, stream: tuple[int, ...], number: int, counted: int, tick: Callable[[float], None]
    ) -> SolveOutcome:
        """Solve for a batch of draws, and add them to the variances if among the `counted` solves.

        The first solve also gives the mean.
        """
        solver, moments, first = self._solver, self._moments, int(number == 0)
        own, tolerance = (*stream, number), MEAN_TOLERANCE if first else DRAW_TOLERANCE
        coefficients, x, outcome = solver.solve(own, number == 0, tolerance, tick)
        if number < counted:
            rng = np.random.default_rng([*own, _SPLIT_NOISE_STREAM])
            self._add_variance(x, first, LANES * counted - 1, rng)
        kept = moments.draws[max(LANES * number - 1, 0) : LANES * (number + 1) - 1]
        if not (first or len(kept)):
            return outcome
        solver.coarse.add_expanded(coefficients, x)
        if first and moments.step_inflations.size:
            misfits = solver.problem.misfits(x, own)
            moments.step_inflations[:] = step_inflations(solver.problem, misfits)
        if first:
            x[:, 0] += solver.system.prior_mean

        def keep(k: int) -> None:
            outputs = self._outputs(self._days[k], x)
            kept[:, k] = outputs[: self._cells, first : first + len(kept)].T
            if first:
                moments.mean[k] = outputs[:, 0]

        solver.problem.spread(keep, range(len(self._days)))
        return outcome

    def add_coarse_draws(self, stream: tuple[int, ...], rounds: int) -> None:
        draws = self._solver.expanded(self._solver.coarse.draw(np.random.default_rng(stream)))
        self._add_variance(draws, 0, LANES * rounds)

    def _add_variance(
        self, x: np.ndarray, first: int, count: int, rng: np.random.Generator | None = None
    ) -> None:
        """Add the spread of the tiles' means, in the columns from `first` on.

        With `rng`, add what area means contribute to it.
        """
        solver, shifts = self._solver, np.zeros(len(self._days), np.float32)
        if solver.tiles:
            products = solver.times(x)
            if rng is not None:
                solver.system.add_split_noise(rng, products)
            shifts = solver.tiles.conditional_shifts(self._days, products)
        shares = ((np.arange(LANES) >= first) / count).astype(np.float32)

        def add(k: int) -> None:
            means = self._outputs(self._days[k], x)
            means[: self._cells] -= shifts[k]
            self._moments.variance[k] += np.square(means, out=means) @ shares

        solver.problem.spread(add, range(len(self._days)))

    def _outputs(self, t: int, x: np.ndarray) -> np.ndarray:
        problem, model = self._solver.problem, self._solver.system.model
        field = empty_rows(model.fine.size, dtype=np.float32)
        problem.on_vertices(t, x, field)
        out = zero_rows(self._moments.mean.shape[1], dtype=np.float32)
        add_product(self._window.to_cells, field, out[: self._cells])
        effects, terms, biases = (sums @ x[problem.fine_size :] for sums in self._sums[t])
        others, offsets = [terms, effects[: len(model.effects.steps)]], model.effects.offsets
        for name in offsets.sources if offsets else ():
            number = model.sources.names.index(name)
            summary = self._summaries(t, name)
            total = summary @ effects[-summary.shape[1] :] + biases[number]
            others.append(total[:-1])
            biases[number] = total[-1]
        out[self._cells :] = np.concatenate([*others, biases])
        return out


def step_inflations(problem: LeastSquares, misfits: np.ndarray) -> np.ndarray:
    """Return factors on the steps' variances, from the misfits of real and simulated data.

    A real station's offset drifts with the weather and the season, which a window holds fixed. The
    factor is how much larger than the model expects are the steps that stations show with no break.
    """
    system = problem.system
    model, found = system.model, {}
    for source in {step["source"] for step in model.effects.steps}:
        number = model.sources.names.index(source)
        rows = [np.flatnonzero(day.source == number) for day in model.days]
        corners = [day.vertex[own] for day, own in zip(model.days, rows, strict=True)]
        places = np.unique(np.concatenate(corners))
        # At each place, the score of the readings from a day on for a step on that day.
        score = np.zeros((places.size, LANES))
        for t, day in reversed(list(enumerate(model.days))):
            scores = misfits[problem.spans[READINGS, t]] * (day.level * system.weights[t])[:, None]
            np.add.at(score, np.searchsorted(places, corners[t]), scores[rows[t]])
            ratio = np.sum(score[:, 0] ** 2) / max(np.mean(score[:, 1:] ** 2) * places.size, 1e-300)
            shrunk = (places.size * ratio + _PRIOR_STATIONS) / (places.size + _PRIOR_STATIONS)
            found[source, str(date.fromordinal(day.day))] = max(shrunk, 1.0)
    return np.array([found.get((s["source"], s["first_reading"]), 1) for s in model.effects.steps])
