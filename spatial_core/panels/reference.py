"""Keeping every panel on the reference's level, though it may see little or none of it."""

import datetime
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from spatial_core.cluster.workers import Workers
from spatial_core.engines import registry
from spatial_core.engines.layers.offsets.blocks import CellBlocks
from spatial_core.engines.layers.systematic import group_on
from spatial_core.errors import NoObservations
from spatial_core.geometry.grid import Grid
from spatial_core.linalg.backend import one_thread
from spatial_core.panels.carry import Inheritance
from spatial_core.panels.differences import Differences, pooled_sizes
from spatial_core.panels.scenes import Scene
from spatial_core.planning.parts import quietly
from spatial_core.problem import Continuity, Estimate, FitOptions, Period
from spatial_core.sources import OffsetSizes, SourceRecords, group_of, stored_sources

_LEAST_SHARE_OF_REFERENCE = 0.02  # Of the fullest source's pixels, to set a panel's level.


@dataclass(frozen=True, eq=False)
class ComparisonTask:
    scene: Scene  # The coarsest overview.
    options: FitOptions
    inheritance: Inheritance | None
    differences: Sequence[Differences]
    grid: Grid  # The product's,
    blocks: CellBlocks  # and the blocks of it in which those were summed.


class Comparison(NamedTuple):
    sizes: Mapping[tuple[str, str], OffsetSizes]  # As in `Whole`.
    offsets: SourceRecords


def compare_sources(task: ComparisonTask, workers: Workers) -> Comparison:
    """Return the offsets that a quick fit of the whole finds, less what is true only of blocks."""
    plan, period = task.scene.load()
    if not period.wanted:
        return Comparison({}, {})
    options = replace(task.options, effort="quick", draws=0)
    continuity = Continuity() if task.inheritance is None else task.inheritance.continuity()
    with one_thread():
        given = task.differences, task.grid, task.blocks
        sizes = pooled_sizes(*given, period, continuity.sources, workers)
    whole = task.scene.whole._replace(offset_sizes=sizes)
    period = replace(
        period, problems={d: replace(p, whole=whole) for d, p in period.problems.items()}
    )
    fullest = max(period.wanted, key=lambda day: len(set(period.problems[day].batch_sources)))
    try:
        with quietly():
            own = replace(period, wanted=[fullest])
            found = registry.fit(own, options, workers, continuity=continuity)[fullest].sources
    except NoObservations:
        return Comparison(sizes, {})
    offsets, reference = {}, plan.references[0]
    for name, record in found.items():
        if record.offset is not None and record.group == reference:
            fields = sizes.get((name, reference), record.offset)
            fields = replace(fields, scatter_sd=0.0, detail_sd=0.0, clustered_sd=0.0)
            offsets[name] = replace(record, noise_sd=math.nan, log_noise_scale=0.0, offset=fields)
    return Comparison(sizes, offsets)


def on_own_level(
    period: Period, continuity: Continuity, compared: SourceRecords
) -> tuple[Period, Continuity]:
    """Give a panel a reference that it sees, and the offsets that it has yet to measure itself.

    If that is not the real reference, the overview's map of its offset is later subtracted.
    """
    first, pixels = period.problems[period.wanted[0]], Counter[str]()
    for problem in period.problems.values():
        for source, batch in zip(problem.sources_by_batch, problem.batches, strict=True):
            pixels[source] += batch().value.size
    own = reference = first.references[0]
    before = next((name for name, each in continuity.sources.items() if each.reference), None)
    if pixels[reference] < _LEAST_SHARE_OF_REFERENCE * max(pixels.values(), default=1):
        sharp = {name: first.traits_of(name).footprint is None for name in pixels}
        own = before or max(sorted(pixels), key=lambda n: (sharp[n], pixels[n]), default=reference)
    references = list(dict.fromkeys([own, *first.references]))
    problems = {day: replace(each, references=references) for day, each in period.problems.items()}
    continuity = continuity if before in (None, own) else Continuity()
    known = continuity.sources
    against = _against(own, reference, compared)
    lacking = {name: record for name, record in against.items() if group_of(known, name) != own}
    if lacking:
        parameters = {**continuity.parameters, "sources": stored_sources(known | lacking)}
        continuity = replace(continuity, parameters=parameters)
    return replace(period, problems=problems), continuity


def _against(own: str, reference: str, compared: SourceRecords) -> SourceRecords:
    """Restate the offsets from the `reference` as offsets from a panel's `own`, if it has one."""
    if own == reference:
        return compared
    if (base := compared.get(own)) is None:
        return {}
    others = {reference: replace(base, bias=0.0, bias_sd=0.0), **compared}
    return {
        name: replace(
            each,
            bias=each.bias - base.bias,
            bias_sd=math.hypot(each.bias_sd, base.bias_sd),
            group=own,
        )
        for name, each in others.items()
        if name != own
    }


def level_of(period: Period, day: datetime.date, estimate: Estimate, reference: str) -> str:
    """Return the source whose offset a panel's map holds, or the `reference` if none is known.

    A source that was never compared has given the map a wide SD already.
    """
    own = period.problems[day].references[0]
    return own if group_on(day, period, estimate.sources) == own else reference
