"""From a plan to a product: the step that `fill` and the Prefect flow share."""

import datetime
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines import registry
from spatial_core.engines.interface import Continuity, Estimate, FitOptions, Problem, Progress
from spatial_core.errors import InputError, NoObservations, warn
from spatial_core.ingest.planning import Plan
from spatial_core.products.assembly import Product, assemble
from spatial_core.products.provenance import describe_run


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
) -> Product:
    """Fit each of the plan's days. `record` and earlier stages' `timings` join the provenance."""
    started = time.perf_counter()
    estimates = {
        day: _fit_day(plan, day, options, workers, progress, continuity) for day in plan.days
    }
    provenance = describe_run(
        inputs=plan.inputs,
        settings={"variable": plan.variable, **plan.settings},
        options=options,
        estimates=estimates,
        timings={**(timings or {}), "fit": time.perf_counter() - started},
        workers=workers.count,
    )
    provenance |= record or {}
    return assemble(
        plan.grid,
        plan.mask,
        estimates,
        quantity=plan.quantity,
        variable=plan.variable,
        units=plan.units,
        observed=_cell_means(plan.problem(plan.days[-1])),
        provenance=provenance,
        attributes=attributes,
    )


def parse_date(value: str | datetime.date | np.datetime64 | None) -> datetime.date | None:
    if value is None:
        return None
    if isinstance(value, np.datetime64):
        value = np.datetime_as_string(value, "D")
    if isinstance(value, datetime.datetime):
        return (value.astimezone(datetime.UTC) if value.tzinfo else value).date()
    try:
        return datetime.date.fromisoformat(str(value).strip())
    except ValueError:
        raise InputError(f"'{value}' is not a date. Write it as YYYY-MM-DD.") from None


def _fit_day(
    plan: Plan,
    day: datetime.date,
    options: FitOptions,
    workers: Workers,
    progress: Progress,
    continuity: Continuity | None,
) -> Estimate:
    done, count = plan.days.index(day), len(plan.days)

    def report(stage: str, share: float) -> None:
        progress(f"{day} {stage}", (done + share) / count)

    try:
        estimate = registry.fit(plan.problem(day), options, workers, report, continuity)
    except InputError as error:
        # An engine sees only pixels, so it cannot name the files.
        others = f" and {len(plan.inputs) - 1} more" if len(plan.inputs) > 1 else ""
        kind = NoObservations if isinstance(error, NoObservations) else InputError
        raise kind(f"{plan.inputs[0]['name']}{others}, {day}: {error}") from error
    remarks = list(estimate.notes)
    if not estimate.convergence["converged"]:
        remarks.append(estimate.convergence["summary"])
    for remark in remarks:
        warn(f"{day}: {remark}")
    return estimate


def _cell_means(problem: Problem) -> np.ndarray:
    total, count = np.zeros((2, problem.mask.size))
    for batch in problem.batches:
        pixels = batch()
        cells = problem.grid.cell(pixels.x, pixels.y)
        inside = cells >= 0
        np.add.at(total, cells[inside], pixels.value[inside])
        np.add.at(count, cells[inside], 1.0)
    return (total / np.where(count > 0, count, np.nan)).reshape(problem.mask.shape)
