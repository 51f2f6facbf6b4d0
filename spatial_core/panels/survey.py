"""The first look at each panel: how much work it is, and its pixels' means for the overview."""

import datetime
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spatial_core.cluster.workers import Workers
from spatial_core.engines.layers.offsets.blocks import CellBlocks
from spatial_core.engines.shared.pixels import usable_pixels
from spatial_core.geometry.grid import Grid
from spatial_core.geometry.patches import Patch
from spatial_core.models.sums import relative_errors
from spatial_core.panels.blocks import Blocks
from spatial_core.panels.differences import differences_in_core
from spatial_core.panels.pilot import pilot_steepness
from spatial_core.panels.scenes import Scene, survey_name
from spatial_core.problem import FitOptions, Period, Pixels, Problem

_FEWEST_REPEATS = 10  # Of pixels that share a block, to show how much such pixels differ.
_SUMS = "count", "weight", "x", "y", "value", "square", "stated"


@dataclass(frozen=True, eq=False)
class SurveyTask:
    scene: Scene
    overview: Grid
    options: FitOptions
    has_pilot: bool
    offset_blocks: CellBlocks | None  # Of the product's grid, for its own panels.


def survey_panel(task: SurveyTask, workers: Workers) -> dict[str, Any]:
    """Shelve the block means of a panel's core, and return its counts of cells and of blocks."""
    scene, name = task.scene, survey_name(task.scene.panel)
    if (earlier := scene.shelf.finished(name)) is not None:
        return earlier
    plan, period = scene.load()
    if task.options.errors == "robust" and period.problems:
        # Imported late, since compiled code is slow to load.
        from spatial_core.engines.layers.robust.screening import screen

        days = screen(
            period,
            task.options.engine == "spacetime",
            workers.in_threads(),
            lambda _: workers.check(),
        )
        period = replace(period, problems={day: own.problem for day, own in days.items()})
    blocks = Blocks(scene.grid, task.overview, scene.panel.window)
    # A block belongs to the core that holds its first cell, so that its pixels count once.
    owned, in_core = (
        np.zeros(blocks.patch.shape, bool),
        scene.panel.core.on(task.overview, scene.grid),
    )
    own = _starting_in(scene.panel.core, in_core, scene.grid, task.overview)
    for here, _ in list(blocks.patch.overlaps(own, task.overview))[:1]:
        owned[here] = True
    is_open = blocks.open_blocks(plan.mask, plan.barrier) & owned & bool(period.problems)
    means = dict(_block_means(period, blocks, is_open))
    variables = {
        f"{number}/{column}": (f"block {number}", values)
        for number, pixels in enumerate(means.values())
        for column, values in vars(pixels).items()
    }
    attributes = {
        "rows": [blocks.patch.rows.start, blocks.patch.rows.stop],
        "columns": [blocks.patch.columns.start, blocks.patch.columns.stop],
        "batches": list(means),
        "cells": int(scene.in_core(plan.mask).sum()),
        "work": float(plan.mask.sum() / scene.panel.stretch * (0.02 + bool(means))),
        "pilot": pilot_steepness(period, task.options, workers) if task.has_pilot else None,
        "differences": differences_in_core(scene, period, task.offset_blocks, workers)
        if task.offset_blocks
        else [],
    }
    scene.shelf.put(
        name, xr.Dataset({"open": (("y", "x"), is_open), **variables}, attrs=attributes)
    )
    return attributes


def _starting_in(core: Patch, covering: Patch, grid: Grid, overview: Grid) -> Patch:
    rows, columns = (
        range(-(-cells.start * count // size), blocks.stop)
        for cells, blocks, size, count in zip(
            (core.rows, core.columns),
            (covering.rows, covering.columns),
            grid.shape,
            overview.shape,
            strict=True,
        )
    )
    return Patch(rows, columns)


def _block_means(
    period: Period, blocks: Blocks, is_open: np.ndarray
) -> Iterator[tuple[tuple[str, str, str], Pixels]]:
    """Yield each day, source and overpass with its means, as pixels at their centroids."""
    sums = {
        (day, *labels): own
        for day, problem in period.problems.items()
        for labels, own in _sums_by_overpass(problem, blocks, is_open).items()
    }
    within = {source: _variance_within(sums, source) for _, source, _ in sums}
    for (day, source, overpass), (stations, table) in sums.items():
        count, weight, x, y, value, _, stated = table
        error = np.sqrt(np.fmax(within[source], stated / count) / count)
        yield (
            (str(day), source, overpass),
            Pixels(x / weight, y / weight, value / weight, error, stations),
        )


def _sums_by_overpass(
    problem: Problem, blocks: Blocks, is_open: np.ndarray
) -> dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]:
    """Return the stations and the `_SUMS` of each block. A station with a break is kept apart."""
    parts, packed = defaultdict(list), np.packbits(problem.mask)
    for batch, source, overpass in zip(
        problem.batches, problem.sources_by_batch, problem.batch_overpasses, strict=True
    ):
        pixels, cells = usable_pixels(problem.grid, packed, batch)
        kept = is_open.ravel()[block := blocks.of_cell.ravel()[cells]]
        if not kept.any():
            continue
        pixels, keys = pixels.select(kept), np.zeros((2, int(kept.sum())), np.int64)
        keys[0] = block[kept]
        if pixels.station is not None:
            broken = [each.station for each in problem.traits_of(source).breaks]
            keys[1] = pixels.station * np.isin(pixels.station, broken)
        weight, value = relative_errors(pixels.error)[0] ** -2, pixels.value.astype(float)
        weighted = (weight * each for each in (1, pixels.x, pixels.y, value, value**2))
        table = np.array([np.ones(value.size), *weighted, pixels.error**2])
        parts[source, overpass].append(_summed(keys, table))
    joined = {
        labels: _summed(*map(np.hstack, zip(*own, strict=True))) for labels, own in parts.items()
    }
    return {labels: (keys[1], table) for labels, (keys, table) in joined.items()}


def _summed(keys: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up the columns of a table that share a block and a station."""
    stations, number = np.unique(keys[1], return_inverse=True)
    distinct, which = np.unique(keys[0] * stations.size + number, return_inverse=True)
    block, number = np.divmod(distinct, stations.size)
    return np.array([block, stations[number]]), np.array([np.bincount(which, row) for row in table])


def _variance_within(
    sums: dict[tuple[datetime.date, str, str], tuple[np.ndarray, np.ndarray]], source: str
) -> float:
    """Return the variance of a source's pixels about their block's mean, or else NaN."""
    count, weight, _, _, value, square, _ = np.hstack(
        [table for (_, name, _), (_, table) in sums.items() if name == source]
    )
    if (repeats := np.sum(count - 1)) < _FEWEST_REPEATS:
        return math.nan
    return float(max(np.sum(square - value**2 / weight), 0) / repeats) or math.nan
