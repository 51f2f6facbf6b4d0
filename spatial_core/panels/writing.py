"""Blending a panelled fit into a product's store, shard by shard on the workers."""

import datetime
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spatial_core.cluster.workers import Workers
from spatial_core.geometry.patches import Patch
from spatial_core.location import Location
from spatial_core.panels.carry import carried_bytes, carried_size
from spatial_core.panels.finishing import Finished, Finisher
from spatial_core.panels.fit import FITTED_SHARE, PanelledFit
from spatial_core.panels.fitting import DRAWS_AT_ONCE, OFFSET_MAPS
from spatial_core.panels.summary import STUB, kind_of
from spatial_core.problem import Estimate
from spatial_core.products.archive.carried import PACKED
from spatial_core.products.archive.shards import ShardedStore, enlarged, seal, shard_shape
from spatial_core.products.archive.writing import CHUNK_SIDE
from spatial_core.products.dataset import schema
from spatial_core.products.dataset.assembly import Product, maps_of

_DRAWS = f"{schema.DRAWS}/posterior_draws"
_CARRIED = f"{schema.CARRIED}/{PACKED}"

Assembler = Callable[[Mapping[datetime.date, Estimate]], Product]


@dataclass(frozen=True, eq=False)
class _ShardTask:
    finisher: Finisher
    store: ShardedStore
    patch: Patch
    day: datetime.date
    group: int  # Of the draws. The first group's task also writes the maps.
    offsets: Sequence[str]  # The sources, in their order in the store.


@dataclass(frozen=True, eq=False)
class _CarryTask:
    finisher: Finisher
    store: ShardedStore
    attributes: Mapping[str, Any]
    span: range


@dataclass(frozen=True, eq=False)
class _Written:
    sums: dict[str, str]  # Each file's SHA-256.
    finished: Sequence[Estimate] = ()  # Each chunk's estimate, without its maps.


def write_product(
    fit: PanelledFit, assemble: Assembler, folder: Location
) -> tuple[Product, dict[datetime.date, Estimate]]:
    """Write a whole store in the `folder`, and return it and the days' final summaries.

    `assemble` makes a product of estimates that have stubs for maps.
    """
    finisher, grid = fit.finisher, fit.finisher.grid
    days, draws = sorted(fit.summaries), finisher.pyramid.draws

    def skeleton(summaries: Mapping[datetime.date, Estimate]) -> Product:
        stubs = np.zeros((draws, *STUB), np.float32) if draws else None
        product = assemble({day: replace(each, draws=stubs) for day, each in summaries.items()})
        if fit.carried is not None:
            blank = np.broadcast_to(np.uint8(0), carried_size(fit.carried))
            product = replace(
                product, carried=xr.Dataset({PACKED: ("byte", blank)}, attrs=fit.carried)
            )
        return enlarged(product, grid)

    folder.remove()
    first = skeleton(fit.summaries)
    store = ShardedStore.of(first, folder)
    offsets = first.diagnostics.get(schema.OFFSET_NAME)
    names = [] if offsets is None else offsets.to_numpy()[0].tolist()
    tasks: list[_ShardTask | _CarryTask] = [
        _ShardTask(finisher, store, patch, day, group, names)
        for day in days
        for patch in Patch.whole(grid).cut(*shard_shape(grid.shape))
        for group in range(max(-(-draws // DRAWS_AT_ONCE), 1))
    ]
    if fit.carried is not None:
        size, (step,) = carried_size(fit.carried), store.file_shape(_CARRIED)
        spans = (range(size)[start : start + step] for start in range(0, size, step))
        tasks += [_CarryTask(finisher, store, fit.carried, span) for span in spans]
    costs = [float(np.prod(t.patch.shape)) if isinstance(t, _ShardTask) else 1e4 for t in tasks]
    written = fit.stages.run("blending", _write, tasks, (FITTED_SHARE, 1), costs)
    sums: dict[str, str] = {}
    by_day: dict[datetime.date | None, list[Estimate]] = defaultdict(list)
    for task, own in zip(tasks, written, strict=True):
        sums |= own.sums
        by_day[task.day if isinstance(task, _ShardTask) else None] += own.finished
    summaries = {day: _with_findings(fit.summaries[day], by_day[day]) for day in days}
    return seal(skeleton(summaries), folder, sums), summaries


def _write(task: _ShardTask | _CarryTask, workers: Workers) -> _Written:
    finisher, store = task.finisher, task.store
    if isinstance(task, _CarryTask):
        span = task.span
        content = carried_bytes(finisher.pyramid.shelf, task.attributes, span.start, span.stop)
        return _Written(store.write(_CARRIED, (span.start,), content))
    count = finisher.pyramid.draws_in(task.group)
    paths = [path for path in store.maps if path == _DRAWS or not task.group]
    shards = {path: store.blank(path, task.patch.shape, count) for path in paths}
    finished = []
    for patch in task.patch.cut(CHUNK_SIDE, CHUNK_SIDE):
        workers.check()
        if (found := finisher.finish(patch, task.day, task.group)) is None:
            continue
        (here, _), *_ = task.patch.overlaps(patch, finisher.grid)
        for path, values in _arrays(found, task.offsets):
            if path in shards:
                shards[path][(..., *here)] = values[(..., *found.inner)]
        summary, own = finisher.summaries[task.day], found.estimate
        finished.append(
            replace(summary, notes=own.notes, settings=own.settings, parameters=own.parameters)
        )
    time = sorted(finisher.summaries).index(task.day)
    sums: dict[str, str] = {}
    for path, values in shards.items():
        between = (DRAWS_AT_ONCE * task.group,) * (values.ndim - 2)
        corner = time, *between, task.patch.rows.start, task.patch.columns.start
        sums |= store.write(path, corner, values[None])
    return _Written(sums, finished)


def _arrays(found: Finished, offsets: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each of a patch's arrays with its path in the store."""
    maps, estimate = found.maps, found.estimate
    yield from maps_of(estimate, maps.mask).items()
    if estimate.draws is not None:
        yield _DRAWS, estimate.draws
    diagnostics = {
        key.removeprefix("map/"): values
        for key, values in maps.others.items()
        if key.startswith("map/")
    }
    diagnostics[schema.OBSERVATION_MEAN] = maps.others["observed"]
    absent = np.full((len(OFFSET_MAPS), *maps.mask.shape), np.nan, np.float32)
    for number, name in enumerate(OFFSET_MAPS if offsets else ()):
        diagnostics[name] = np.array([maps.offsets.get(each, absent)[number] for each in offsets])
    for name, values in diagnostics.items():
        yield f"{schema.DIAGNOSTICS}/{name}", np.where(maps.mask, values, np.nan)


def _with_findings(summary: Estimate, chunks: Sequence[Estimate]) -> Estimate:
    """Add to a day's summary what was found as its chunks were finished."""
    found = {kind_of(note): note for chunk in reversed(chunks) for note in chunk.notes}
    notes = [re.sub(r"^In \d+ cells", "In some cells", note) for note in found.values()]
    settings, parameters = summary.settings, summary.parameters
    for chunk in chunks:
        parameters = chunk.parameters | parameters
    if bounds := [chunk.settings["bounds"] for chunk in chunks if "bounds" in chunk.settings]:
        counts = {key: sum(each[key] for each in bounds) for key in bounds[0] if "cells" in key}
        settings = settings | {"bounds": bounds[0] | counts}
    return replace(
        summary, notes=(*summary.notes, *notes), settings=settings, parameters=parameters
    )
