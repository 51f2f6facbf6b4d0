"""From a plan to a product: the step that `fill` and the Prefect flow share."""

import datetime
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from spatial_core.cluster.memory import Demand
from spatial_core.cluster.stopwatch import stage
from spatial_core.cluster.workers import Workers
from spatial_core.engines import registry
from spatial_core.engines.shared.pixels import cell_means
from spatial_core.errors import prefixing, warn
from spatial_core.geometry.grid import Grid
from spatial_core.geometry.patches import Patch
from spatial_core.location import Location
from spatial_core.panels.fit import PanelledFit, fit_in_panels
from spatial_core.panels.summary import STUB
from spatial_core.panels.writing import write_product
from spatial_core.planning.plan import Plan
from spatial_core.problem import Continuity, Estimate, FitOptions, Progress
from spatial_core.products.archive.carried import PANELS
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
    folder: Callable[[], Location] | None = None,
) -> Product:
    """Fit the plan's days and assemble their product.

    `record` and the `timings` of earlier stages are added to the provenance. `leaving` is the last
    day that the next fit drops, as in `Period`. A plan of panels needs a `folder`, in which they
    are kept and the product is staged.
    """
    started, options = time.perf_counter(), settled(plan, options)
    described = plan
    if options.likelihood == "probit":
        probability = f"probability of {plan.variable}"
        described = replace(plan, quantity="other", variable=probability, units="1")

    def product_of(
        grid: Grid,
        mask: np.ndarray,
        observed: Mapping[datetime.date, np.ndarray],
        counts: Mapping[datetime.date, tuple[int, float]],
        estimates: Mapping[datetime.date, Estimate],
        more: Mapping[str, Any],
    ) -> Product:
        """Assemble the estimates. `counts` are each day's pixels and its share of cells seen."""
        provenance = describe_run(
            inputs=plan.inputs,
            settings={"variable": plan.variable, **plan.settings},
            options=options,
            estimates=estimates,
            timings={**(timings or {}), "fit": time.perf_counter() - started},
            workers=workers.count,
        )
        provenance |= {**(record or {}), **more}
        for day, (pixels, _) in counts.items():
            provenance["days"][str(day)]["n_obs"] = pixels
        if plan.set_aside:
            provenance["set_aside"] = [*provenance.get("set_aside", []), *plan.set_aside]
        if plan.doubts:
            provenance["doubts"] = list(plan.doubts)
        if thresholds is not None:
            provenance["quality"] = thresholds.judge(
                provenance["convergence"]["converged"],
                float(np.mean([share for _, share in counts.values()])),
                provenance.get("validation", {}),
            )
        return assemble(
            grid,
            mask,
            estimates,
            quantity=described.quantity,
            variable=described.variable,
            units=described.units,
            observed=observed,
            provenance=provenance,
            attributes=attributes,
        )

    if plan.panelling is None:
        estimates = fit_days(plan, options, workers, progress, continuity, leaving)
        _warn_of_notes(estimates)
        observed = {day: cell_means(plan.problem(day)) for day in estimates}
        counts = {
            day: (int(each.n_obs.sum()), float(np.mean(each.n_obs[plan.mask] > 0)))
            for day, each in estimates.items()
        }
        return product_of(plan.grid, plan.mask, observed, counts, estimates, {})

    assert folder is not None
    fit = fit_panels(plan, options, workers, progress, continuity, leaving, folder())
    plan = replace(
        plan, settings=plan.settings | {"mask": plan.settings["mask"] | {"cells": fit.cells}}
    )
    corner = Patch(range(STUB[0]), range(STUB[1])).grid(fit.finisher.grid)
    stubs = corner, np.ones(STUB, bool), dict.fromkeys(fit.summaries, np.zeros(STUB)), fit.counts
    product, summaries = write_product(
        fit,
        lambda days: product_of(*stubs, days, {"task_seconds": fit.stages.seconds}),
        folder() / "product.zarr",
    )
    _warn_of_notes(summaries)
    return product


def settled(plan: Plan, options: FitOptions) -> FitOptions:
    """Return the options with their engine chosen, and refuse those that it cannot honour."""
    options = replace(
        options, engine=_engine_for(plan, options, len({*plan.days, *plan.wanted}) > 1)
    )
    registry.check_options(options)
    return options


@stage("layers")
def fit_days(
    plan: Plan,
    options: FitOptions,
    workers: Workers,
    progress: Progress,
    continuity: Continuity | None = None,
    leaving: datetime.date | None = None,
) -> dict[datetime.date, Estimate]:
    """Fit the plan's days in one piece, with options that are `settled`."""
    period = replace(plan.period(), leaving=leaving, in_record=continuity is not None)
    if continuity and continuity.carried is not None and PANELS in continuity.carried.attrs:
        warn("The earlier nights were fitted in panels, so nothing is carried from them.")
        continuity = replace(continuity, carried=None)
    _require_room_for_draws(plan, options.draws, workers)
    with _naming_inputs(plan):
        return registry.fit(period, options, workers, progress, continuity)


@stage("fit")
def fit_panels(
    plan: Plan,
    options: FitOptions,
    workers: Workers,
    progress: Progress,
    continuity: Continuity | None,
    leaving: datetime.date | None,
    folder: Location,
) -> PanelledFit:
    """Fit the plan's days in panels, which are kept in the `folder`."""
    with _naming_inputs(plan):
        return fit_in_panels(plan, options, workers, progress, continuity, leaving, folder)


def _naming_inputs(plan: Plan) -> AbstractContextManager[None]:
    """Put the files' names before errors, since an engine sees only pixels."""
    others = f" and {len(plan.inputs) - 1} more" if len(plan.inputs) > 1 else ""
    within = " inside the mask's polygons" * (plan.settings["mask"]["kind"] == "polygons")
    return prefixing(f"{plan.inputs[0]['name']}{others}{within}, ")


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
