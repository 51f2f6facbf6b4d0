"""The sizes of the sources' offsets over a whole grid, from differences that each panel sums.

An overview cannot measure them. Two sources' means in a block may come from different parts of
it, and their difference would then pass the field's slope off as an offset.
"""

import datetime
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.layers.offsets.blocks import CellBlocks
from spatial_core.engines.layers.offsets.collocation import CellValues, differences, view_sources
from spatial_core.engines.layers.offsets.measurement import OffsetSurvey
from spatial_core.engines.layers.offsets.sizes import block_sums, merged
from spatial_core.geometry.grid import Grid
from spatial_core.panels.scenes import Scene
from spatial_core.problem import Period
from spatial_core.sources import OffsetSizes, SourceRecords

# A source, a day, and the `block_sums` of its differences from the reference, as JSON has them.
Differences = Sequence[Any]


def differences_in_core(
    scene: Scene, period: Period, blocks: CellBlocks, workers: Workers
) -> list[Differences]:
    """Sum a panel's differences between point sources in `blocks` of the whole grid."""
    present = {name for problem in period.problems.values() for name in problem.batch_sources}
    reference = scene.plan.references[0]
    if reference not in present or len(present) == 1:
        return []
    first, window = period.problems[period.wanted[0]], scene.panel.window
    views, bins = view_sources(period, reference, workers)
    if reference not in views:
        return []
    width, in_whole = scene.grid.x.size, np.full(window.shape, -1)
    cells = np.array(window.rows)[:, None] * width + np.array(window.columns) % width
    scene.in_core(in_whole)[:] = scene.in_core(cells)
    found: list[Differences] = []
    for name in sorted(name for name, view in views.items() if name != reference and view.points):
        for day, own in differences(views[name], views[reference].points, first, bins).items():
            if (kept := (places := in_whole.ravel()[own.cells]) >= 0).any():
                sums = block_sums(CellValues(places[kept], own.values[kept]), blocks)
                found.append([name, str(day), sums.tolist()])
    return found


def pooled_sizes(
    found: Iterable[Differences],
    grid: Grid,
    blocks: CellBlocks,
    overview: Period,
    known: SourceRecords,
    workers: Workers,
) -> dict[tuple[str, str], OffsetSizes]:
    """Fit the sizes as one fit of the `grid` would. The `overview` says what to expect of them."""
    parts: dict[str, dict[datetime.date, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
    for name, day, sums in found:
        parts[name][datetime.date.fromisoformat(day)].append(np.array(sums))
    if not parts:
        return {}
    first = overview.problems[overview.wanted[0]]
    reference = first.references[0]
    views, bins = view_sources(overview, reference, workers)
    survey = OffsetSurvey(first, views, bins, reference, known, {})
    sizes = {}
    for name in sorted(parts.keys() & views.keys()):
        by_day = {day: merged(np.hstack(own)) for day, own in parts[name].items()}
        sizes[name, reference] = survey.sizes_in(name, by_day, grid, blocks)
    return sizes
