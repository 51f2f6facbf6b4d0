"""From a plan to a product: the step that `fill` and the Prefect flow share."""

import datetime
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spatial_core.cluster.memory import Demand
from spatial_core.cluster.stopwatch import stage
from spatial_core.cluster.workers import Workers
from spatial_core.engines import registry
from spatial_core.errors import prefixing, warn
from spatial_core.planning.plan import Plan
from spatial_core.problem import Continuity, Estimate, FitOptions, Problem, Progress
from spatial_core.products.dataset.assembly import Product, assemble
from spatial_core.products.dataset.provenance import describe_run
from spatial_core.validation.thresholds import Thresholds

# Four bytes in each of the copies that exist while a product is written and checked.
_DRAW_BYTES = 16


@stage("writing")
def fit_product(
    plan: Plan,
    options: FitOptions,
    workers: Workers,
    progress: Progress,
    *,
    attributes: Mapping[str, str] | None = None,
    timings: Mapping[str, float] | None = None,
    record: Mapping[str, Any] | None = None,
    continuity: Continuity | None = None,
    leaving: datetime.date | None = None,
    thresholds: Thresholds | None = None,
) -> Product:
    """Fit the plan's days and assemble their product.

    `record` and the `timings` of earlier stages are added to the provenance. `leaving` is the last
    day that the next fit drops, as in `Period`.
    """
    started = time.perf_counter()
    options, estimates = fit_days(plan, options, workers, progress, continuity, leaving)
    _warn_of_notes(estimates)
    provenance = describe_run(
        inputs=plan.inputs,
        settings={"variable": plan.variable, **plan.settings},
        options=options,
        estimates=estimates,
        timings={**(timings or {}), "fit": time.perf_counter() - started},
        workers=workers.count,
    )
    provenance |= record or {}
    if plan.set_aside:
        provenance["set_aside"] = [*provenance.get("set_aside", []), *plan.set_aside]
    if plan.doubts:
        provenance["doubts"] = list(plan.doubts)
    if thresholds is not None:
        observed = np.mean([each.n_obs[plan.mask] > 0 for each in estimates.values()])
        provenance["quality"] = thresholds.judge(
            provenance["convergence"]["converged"],
            float(observed),
            provenance.get("validation", {}),
        )
    if options.likelihood == "probit":
        plan = replace(
            plan, quantity="other", variable=f"probability of {plan.variable}", units="1"
        )
    return assemble(
        plan.grid,
        plan.mask,
        estimates,
        quantity=plan.quantity,
        variable=plan.variable,
        units=plan.units,
        observed={day: _cell_means(plan.problem(day)) for day in estimates},
        provenance=provenance,
        attributes=attributes,
    )


@stage("layers")
def fit_days(
    plan: Plan,
    options: FitOptions,
    workers: Workers,
    progress: Progress,
    continuity: Continuity | None = None,
    leaving: datetime.date | None = None,
) -> tuple[FitOptions, dict[datetime.date, Estimate]]:
    """Fit the plan's days, and return the options with their engine settled and the estimates."""
    period = replace(plan.period(), leaving=leaving, in_record=continuity is not None)
    options = replace(options, engine=_engine_for(plan, options, len(period.problems) > 1))
    registry.check_options(options)
    _require_room_for_draws(plan, options.draws, workers)
    # An engine sees only pixels, so it cannot name the files.
    others = f" and {len(plan.inputs) - 1} more" if len(plan.inputs) > 1 else ""
    with prefixing(f"{plan.inputs[0]['name']}{others}, "):
        return options, registry.fit(period, options, workers, progress, continuity)


def _engine_for(plan: Plan, options: FitOptions, several_days: bool) -> str:
    """Choose the engine, by the correlated errors that files state if nothing else decides."""
    stating = [source for source, traits in plan.traits.items() if traits.correlated_sd]
    joined = several_days or (bool(stating) and not options.model)
    engine = options.engine or registry.default_engine(joined)
    if stating and not registry.honours(engine, "correlated errors"):
        warn(
            f"The files of {', '.join(stating)} state correlated errors, which the engine {engine} "
            "leaves out of the SD. The engine spacetime includes them."
        )
    return engine


def _require_room_for_draws(plan: Plan, draws: int, workers: Workers) -> None:
    memory = workers.memory()
    one = Demand(_DRAW_BYTES * plan.mask.size * len(plan.wanted), fixed=0, usable=0.5)
    memory.require(
        one._replace(driver=draws * one.driver),
        f"{draws} draws of these days",
        f"Ask for at most {int(memory.capacity(one))}, or for fewer days.",
    )


def _warn_of_notes(estimates: Mapping[datetime.date, Estimate]) -> None:
    """Warn of the estimates' notes and failures to converge, once for all days that share one."""
    days: dict[str, list[datetime.date]] = {}
    for day, estimate in estimates.items():
        failed = [] if estimate.convergence.converged else [estimate.convergence.summary]
        for remark in dict.fromkeys((*estimate.notes, *failed)):
            days.setdefault(remark, []).append(day)
    for remark, (first, *others) in days.items():
        which = f"{len(others) + 1} days from {first} to {others[-1]}" if others else first
        warn(f"{which}: {remark}")


def _cell_means(problem: Problem) -> np.ndarray:
    total, count = np.zeros((2, problem.mask.size))
    for batch in problem.batches:
        pixels = batch()
        cells = problem.grid.cell(pixels.x, pixels.y)
        inside = cells >= 0
        np.add.at(total, cells[inside], pixels.value[inside])
        np.add.at(count, cells[inside], 1.0)
    return (total / np.where(count > 0, count, np.nan)).reshape(problem.mask.shape)
