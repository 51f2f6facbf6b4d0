"""One panel's fit, which is an ordinary task, and what is kept of it."""

import datetime
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from spatial_core.cluster.workers import Workers
from spatial_core.engines import registry
from spatial_core.engines.shared.pixels import cell_counts, cell_means
from spatial_core.errors import NoObservations
from spatial_core.geometry.grid import Grid
from spatial_core.panels.blocks import Blocks
from spatial_core.panels.carry import Inheritance, hand_on
from spatial_core.panels.correction import HANDOVER, gap_depth
from spatial_core.panels.detail import coefficients_of, explained, rasters_of
from spatial_core.panels.layout import BLOCK, Panel
from spatial_core.panels.reference import level_of, on_own_level
from spatial_core.panels.scenes import Scene
from spatial_core.planning.parts import quietly
from spatial_core.problem import Continuity, Estimate, FitOptions, Period, Problem
from spatial_core.products.archive.packing import pack
from spatial_core.products.dataset.schema import OFFSET_SOURCE
from spatial_core.sources import SourceRecords

DRAWS_AT_ONCE = 8
OFFSET_MAPS = "offset_mean", "offset_sd", "offset_lasting"

_LEAST_DRAWS = 7  # Enough to show the detail's variance. In `spacetime` they come with the mean.
_FEWEST_CELLS = 100  # With fewer observed, a panel's own parameters would be a guess.

Record = dict[str, Any]


@dataclass(frozen=True, eq=False)
class FitTask:
    scene: Scene
    overview: Grid | None  # None for the coarsest.
    options: FitOptions
    inheritance: Inheritance | None  # None outside a record.
    leaving: datetime.date | None
    compared: SourceRecords  # The sources' offsets over the whole grid.


def fit_name(panel: Panel) -> str:
    return f"fit-{panel.name}"


def panel_seed(seed: int, panel: Panel) -> int:
    return zlib.crc32(f"{seed} {panel.name}".encode())


def fit_panel(task: FitTask, workers: Workers) -> Record:
    """Fit and shelve a panel, and return a JSON-ready record of each day under "days"."""
    scene, name = task.scene, fit_name(task.scene.panel)
    if (earlier := scene.shelf.finished(name)) is not None:
        return earlier
    plan, period = scene.load()
    counts = {day: cell_counts(problem) for day, problem in period.problems.items()}
    continuity = Continuity() if task.inheritance is None else task.inheritance.continuity()
    if task.overview is not None and period.problems:
        period, continuity = on_own_level(period, continuity, task.compared)
        problems = {d: _judged_near(p, counts[d], scene.panel) for d, p in period.problems.items()}
        period = replace(period, problems=problems)
    with quietly():
        estimates, lack = _fit_days(task, period, counts, continuity, workers)
    variables: dict[str, Any] = {"mask": (("y", "x"), plan.mask)}
    days = {}
    for day in period.wanted:
        problem, estimate = period.problems[day], estimates.get(day)
        n_obs = counts[day] if estimate is None else estimate.n_obs
        maps = {"n_obs": n_obs, "observed": cell_means(plan.problem(day))}
        core = scene.in_core(np.where(plan.mask, n_obs, 0))
        record: Record = {"n_obs": int(core.sum()), "observed": int(np.count_nonzero(core))}
        if estimate is None:
            maps |= {f"raster/{key}": values for key, values in rasters_of(problem).items()}
        else:
            detail, texture = _detail(task, problem, estimate)
            maps |= dict(_maps_of(estimate, task.options.draws)) | {"detail": detail}
            record |= _record_of(problem, estimate) | {"texture": texture}
            record["reference"] = level_of(period, day, estimate, plan.references[0])
            tables = estimate.diagnostics.drop_dims(["y", "x", OFFSET_SOURCE], errors="ignore")
            variables[f"{day}/tables"] = f"{day}", np.frombuffer(pack(tables), np.uint8)
        for key, values in maps.items():
            kind, _, own = key.partition("/")
            attributes = estimate.diagnostics[own].attrs if estimate and kind == "map" else {}
            dims = (key, "y", "x")[-values.ndim :]
            variables[f"{day}/{key}"] = dims, values.astype(np.float32), attributes
        days[str(day)] = record
    whole = {"days": days, "cells": int(scene.in_core(plan.mask).sum()), "lack": lack}
    if task.inheritance is not None:
        whole |= hand_on(scene.shelf, scene.panel, [*estimates.values()][-1:], continuity)
    scene.shelf.put(name, xr.Dataset(variables, attrs=whole))
    return scene.shelf.get(name, lambda name: False).attrs  # As a resumed run would have it.


def _judged_near(problem: Problem, n_obs: np.ndarray, panel: Panel) -> Problem:
    """Judge convergence only where the panel's own map counts most: in its core, near pixels."""
    near = problem.mask & (gap_depth(n_obs, panel.stretch) <= np.mean(HANDOVER))
    in_core = near & (panel.weights() >= 0.25)
    return replace(problem, judged=in_core if in_core.any() else near)


def _fit_days(
    task: FitTask,
    period: Period,
    counts: Mapping[datetime.date, np.ndarray],
    continuity: Continuity,
    workers: Workers,
) -> tuple[dict[datetime.date, Estimate], str | None]:
    """Return the days that the panel has enough to fit, and what the engine said of any lack."""
    options, fewest = task.options, 1 if task.overview is None else _FEWEST_CELLS
    options = replace(
        options,
        seed=panel_seed(options.seed, task.scene.panel),
        draws=options.draws if task.overview is None else max(options.draws, _LEAST_DRAWS),
    )
    period = replace(period, leaving=task.leaving, in_record=task.inheritance is not None)
    if registry.joins_days(options.engine):
        enough = (
            np.count_nonzero(sum(counts.values(), 0)) >= fewest or continuity.carried is not None
        )
        attempts = [period.wanted] if enough and period.wanted else []
    else:
        days = [day for day in period.wanted if np.count_nonzero(counts[day]) >= fewest]
        attempts = [days, *([day] for day in days if len(days) > 1)] if days else []
    estimates: dict[datetime.date, Estimate] = {}
    lack = None
    for wanted in attempts:
        if wanted[0] not in estimates:
            try:
                own = replace(period, wanted=wanted)
                estimates |= registry.fit(
                    own, options, workers, lambda *_: workers.check(), continuity
                )
            except NoObservations as error:
                lack = str(error)
    return estimates, lack


def _maps_of(estimate: Estimate, draws: int) -> Iterator[tuple[str, np.ndarray]]:
    yield from {"mean": estimate.mean, "sd": estimate.sd, "noise": estimate.noise_sd}.items()
    for name, values in estimate.extras.items():
        yield f"extra/{name}", values
    found = estimate.diagnostics
    for key, array in found.data_vars.items():
        if array.dims == ("y", "x"):
            yield f"map/{key}", array.to_numpy()
    for number, source in enumerate(found.offset_name.values if "offset_name" in found else ()):
        yield f"offset/{source}", np.array([found[key].to_numpy()[number] for key in OFFSET_MAPS])
    for start in range(0, draws, DRAWS_AT_ONCE):
        assert estimate.draws is not None
        own = estimate.draws[start : min(start + DRAWS_AT_ONCE, draws)]
        yield f"draws/{start // DRAWS_AT_ONCE}", own - estimate.mean


def _detail(task: FitTask, problem: Problem, estimate: Estimate) -> tuple[np.ndarray, float]:
    """Return the variance that blocks hide: a map of the error's, and the field's own average."""
    mask = problem.mask
    if task.overview is None or estimate.draws is None:
        return np.zeros(mask.shape), 0.0
    blocks = Blocks(task.scene.grid, task.overview, task.scene.panel.window)

    def within_blocks(values: np.ndarray) -> np.ndarray:
        return np.where(mask, values - blocks.smooth_part(values, mask), 0)

    draws = estimate.draws[:_LEAST_DRAWS]
    squares = np.mean([within_blocks(draw - estimate.mean) ** 2 for draw in draws], axis=0)
    known = explained(rasters_of(problem), coefficients_of(estimate), mask)
    texture = np.mean(within_blocks(estimate.mean - known)[mask] ** 2 + squares[mask])
    total, weight = (ndimage.gaussian_filter(each, 1.5 * BLOCK) for each in (squares, 1.0 * mask))
    return total / np.where(mask, weight, np.nan), float(texture)


def _record_of(problem: Problem, estimate: Estimate) -> Record:
    mean, sd, noise = (m[problem.mask] for m in (estimate.mean, estimate.sd, estimate.noise_sd))
    noise_variance = float(np.mean(noise.astype(float) ** 2))
    record = {
        "level": float(mean.mean()),
        "spread": float(mean.var() + np.mean(sd.astype(float) ** 2)),
        "noise_variance": noise_variance,
        "coefficients": coefficients_of(estimate),
        "convergence": asdict(estimate.convergence),
    }
    kept = "settings", "timings", "backend", "notes", "parameters", "noise_source", "correlated_sds"
    return record | {name: getattr(estimate, name) for name in kept}
