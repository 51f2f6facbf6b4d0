"""The space-time engine, from several days' pixels to their maps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

from spatial_core.cluster.workers import Workers
from spatial_core.engines.shared.lattice_choice import choose_lattice
from spatial_core.engines.shared.tracking import Tracker
from spatial_core.engines.shared.triangle_sums import reduce_day
from spatial_core.engines.spacetime import carry, day_blocks
from spatial_core.engines.spacetime.effects import count_overpasses
from spatial_core.engines.spacetime.estimation.search import ParameterSearch
from spatial_core.engines.spacetime.fitting import WindowFit
from spatial_core.engines.spacetime.forecast import Forecast
from spatial_core.engines.spacetime.memory import require_memory
from spatial_core.engines.spacetime.model import build_window
from spatial_core.engines.spacetime.parameters import model_parameters, unbounded
from spatial_core.engines.spacetime.results import chosen_settings, estimates_of, verdict
from spatial_core.engines.spacetime.settings import SpacetimeSettings
from spatial_core.errors import NoObservations
from spatial_core.geometry.lattice import Lattice
from spatial_core.problem import Continuity, Estimate, FitOptions, Period, Progress


def fit(
    period: Period,
    options: FitOptions,
    settings: SpacetimeSettings,
    workers: Workers,
    progress: Progress,
    continuity: Continuity,
) -> dict[date, Estimate]:
    """Fit a period in blocks of days, each starting from what the last one carries forward.

    Checkpoints are kept only for a period with one wanted day, as a nightly window is.
    """
    workers = workers.in_threads()
    overpasses = sum(map(count_overpasses, period.problems.values()))

    def ratio_for(vertices: float, *_: float) -> int:
        if continuity.carried is not None:
            return carry.stored_ratio(continuity.carried)
        days = len(period.problems)
        if period.leaving is None:
            days = min(days, day_blocks.block_days(vertices, settings))
        # What is carried acts as one more day.
        days += days < len(period.problems) or period.leaving is not None
        # An overpass's correlated errors cost about half as much as a day.
        days += round(days * overpasses / len(period.problems) / 2)
        return day_blocks.scale_ratio(vertices, days, settings)

    problem = period.problems[period.wanted[0]]
    lattice, least, vertices = choose_lattice(problem, settings.mesh, ratio_for)
    length, ratio = day_blocks.block_days(least, settings), ratio_for(least)
    fitter = _BlockFitter(options, settings, workers, Forecast(progress), lattice, vertices, ratio)
    blocks = day_blocks.blocks_of(period, length)
    portions_of = partial(day_blocks.portions_of, days=day_blocks.most_days(least, length, ratio))
    start = continuity if len(period.wanted) == 1 else replace(continuity, checkpoints=None)
    estimates: dict[date, Estimate] = {}
    while blocks:
        block = blocks.pop(0)
        search = None
        later = sum(len(each.problems) for rest in (block, *blocks) for each in portions_of(rest))
        try:
            for portion in portions_of(block):
                later -= len(portion.problems)
                own, search = fitter.fit(portion, start, search, later)
                estimates |= own
        except NoObservations:  # Too little for a map, with nothing carried yet.
            if not blocks:
                raise
            blocks[0] = day_blocks.join_blocks(block, blocks[0])
            continue
        *_, last = own.values()
        start = Continuity(last.parameters, carried=last.carried)
    progress("done", 1.0)
    onward = start.carried if period.leaving else None
    return {day: replace(estimates[day], carried=onward) for day in period.wanted}


@dataclass(frozen=True, eq=False)
class _BlockFitter:
    """The settings, workers and lattice with which every block of a period is fitted."""

    options: FitOptions
    settings: SpacetimeSettings
    workers: Workers
    forecast: Forecast
    lattice: Lattice
    vertices: float
    ratio: int

    def fit(
        self, block: Period, continuity: Continuity, search: ParameterSearch | None, later: int
    ) -> tuple[dict[date, Estimate], ParameterSearch]:
        """Fit one block as a window, with the `search` of any earlier fit of the same pixels.

        `later` counts the days in the period's fits that are still to come.
        """
        workers, stored = self.workers, continuity.carried
        tracker = Tracker(workers, self.forecast.say, continuity.checkpoints)
        workers.release()
        days = len(block.problems) + (stored is not None)
        require_memory(self.vertices, days, self.ratio, workers.memory())
        tracker.report("meshing", 0.0)
        observed = {
            day: reduce_day(p, self.lattice, workers, by_group=True)
            for day, p in block.problems.items()
        }
        tracker.lap("reducing")
        notes = []
        if stored is not None and not carry.is_compatible(stored, self.lattice, self.settings):
            stored = None
            notes.append("The grid has changed, so nothing is carried from earlier nights.")
        history = carry.history_of(stored, continuity)
        window = build_window(
            block.problems, observed, self.lattice, self.ratio, self.settings, history
        )
        del observed
        carried = None if stored is None else carry.from_dataset(stored, window)
        earlier = _earlier_values(continuity.parameters.get("spacetime", {}))
        if not earlier and sum(day.any() for day in window.n_obs) == 1 < len(window.n_obs):
            notes.append(
                "Only one day has observations, so how much lasts to other days is assumed."
            )

        wanted = [list(block.problems).index(day) for day in block.wanted]
        parameters = search or model_parameters(window, earlier)
        fitted = WindowFit(
            window, parameters, wanted, self.options, workers, tracker, self.forecast
        )
        fitted.plan(block.leaving, later / len(block.problems))
        tracker.lap("meshing")
        fitted.run(carried)
        onward = None if block.leaving is None else fitted.carry_forward(carried, block.leaving)
        estimates = estimates_of(
            fitted,
            convergence=verdict(fitted),
            settings=chosen_settings(fitted, None if stored is None else stored.attrs["through"]),
            timings=tracker.timings(),
            backend=", ".join(sorted(workers.backends())),
            notes=(*notes, *window.notes),
            carried=None if onward is None else carry.to_dataset(onward, window),
        )
        return dict(zip(block.wanted, estimates, strict=True)), fitted.search


def _earlier_values(reported: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    """Return an earlier fit's parameters, unbounded. A velocity does not last, and is left out."""
    return {
        name: float(unbounded(name, figures["value"]))
        for name, figures in reported.items()
        if not name.startswith("velocity")
    }
