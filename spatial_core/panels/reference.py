"""Keeping every panel on the reference's level, though it may see little or none of it."""

from collections import Counter
from dataclasses import dataclass, replace

from spatial_core.cluster.workers import Workers
from spatial_core.engines import registry
from spatial_core.errors import NoObservations
from spatial_core.panels.carry import Inheritance
from spatial_core.panels.scenes import Scene
from spatial_core.planning.parts import quietly
from spatial_core.problem import Continuity, FitOptions, Period
from spatial_core.sources import SourceRecords, group_of, stored_sources

_LEAST_SHARE_OF_REFERENCE = 0.02  # Of the fullest source's pixels, to set a panel's level.


@dataclass(frozen=True, eq=False)
class ComparisonTask:
    scene: Scene  # The coarsest overview.
    options: FitOptions
    inheritance: Inheritance | None


def compare_sources(task: ComparisonTask, workers: Workers) -> SourceRecords:
    """Return the offsets that a quick fit of the whole finds, less what is true only of blocks."""
    plan, period = task.scene.load()
    days = [day for day in period.wanted if period.problems[day].has_pixels] or period.wanted
    options = replace(task.options, effort="quick", draws=0)
    continuity = Continuity() if task.inheritance is None else task.inheritance.continuity()
    if not days:
        return {}
    fullest = max(days, key=lambda day: len(set(period.problems[day].batch_sources)))
    try:
        with quietly():
            own = replace(period, wanted=[fullest])
            found = registry.fit(own, options, workers, continuity=continuity)[fullest].sources
    except NoObservations:
        return {}
    return {
        name: replace(
            record,
            noise_sd=float("nan"),
            log_noise_scale=0.0,
            offset=replace(record.offset, scatter_sd=0.0, detail_sd=0.0, clustered_sd=0.0),
        )
        for name, record in found.items()
        if record.offset is not None and record.group == plan.references[0]
    }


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
    lacking = {n: r for n, r in compared.items() if own == reference != group_of(known, n)}
    if lacking:
        parameters = {**continuity.parameters, "sources": stored_sources(known | lacking)}
        continuity = replace(continuity, parameters=parameters)
    return replace(period, problems=problems), continuity
