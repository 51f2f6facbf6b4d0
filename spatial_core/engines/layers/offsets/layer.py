"""Any engine, run on pixels less their sources' lasting offsets.

What is left of an offset is a constant and two smooth fields, whose priors are set here. An engine
with a mesh solves for them together with the map.
"""

from dataclasses import replace
from datetime import date
from time import perf_counter

from spatial_core.cluster.workers import Workers
from spatial_core.engines.layers.offsets.carry import split_carried, with_offsets
from spatial_core.engines.layers.offsets.collocation import view_sources
from spatial_core.engines.layers.offsets.correction import Correction
from spatial_core.engines.layers.offsets.footprints import averaged_sources, width_in_cells
from spatial_core.engines.layers.offsets.fronts import from_footprints_alone
from spatial_core.engines.layers.offsets.glimpses import glimpses
from spatial_core.engines.layers.offsets.measurement import OffsetSurvey
from spatial_core.linalg.backend import one_thread
from spatial_core.problem import Continuity, Estimate, Fit, Period, Progress
from spatial_core.sources import stored_sources


def fit_with_offsets(
    fit: Fit,
    has_mesh: bool,
    joins_days: bool,
    workers: Workers,
    period: Period,
    progress: Progress,
    continuity: Continuity,
) -> dict[date, Estimate]:
    """Measure the offsets, fit the corrected pixels, and hand the offsets on to the next night."""
    began, first, known = perf_counter(), period.problems[period.wanted[0]], continuity.sources
    carried, engines_own = split_carried(continuity.carried, first.grid)
    continuity = replace(continuity, carried=engines_own)
    present = {name for problem in period.problems.values() for name in problem.batch_sources}
    earlier = [name for name, record in known.items() if record.reference]
    reference = [*first.references, *earlier, *sorted(present), ""][0]
    # A source that stood in before the reference was first seen gave a level of its own.
    stale = set(earlier) - {reference}
    known = {name: record for name, record in known.items() if record.group not in stale}
    if stale:
        continuity = replace(
            continuity, parameters={**continuity.parameters, "sources": stored_sources(known)}
        )
    leaving = period.leaving or period.wanted[-1]
    if not present - {reference}:
        estimates, width = fit(period, progress, continuity), width_in_cells(first, reference)
        if averaged_sources({reference: width, "a cell": 1.0}):
            estimates = {
                day: from_footprints_alone(each, reference, width)
                for day, each in estimates.items()
            }
    else:
        progress("comparing sources", 0.0)
        with one_thread():
            views, bins = view_sources(period, reference, workers)
            for day in (glimpsed := glimpses(views, reference, known)):
                del views[reference].points[day]
            views = {name: view for name, view in views.items() if view.days}
            survey = OffsetSurvey(first, views, bins, reference, known, carried)
            offsets = survey.measure()
        # Area means need points, on their day or in their window, to show the fine field's texture.
        days = {day for view in views.values() for day in view.points}
        days = set(period.problems) if joins_days and (days or engines_own) else days
        with_areas = frozenset(days if has_mesh else ())
        correction = Correction(survey, offsets, has_mesh, joins_days, with_areas, glimpsed)
        problems = {day: correction.problem(day, own) for day, own in period.problems.items()}
        residual = {"sources": stored_sources(correction.residual_records())}
        timings = {"comparing_sources": perf_counter() - began}
        start = replace(continuity, parameters={**continuity.parameters, **residual})
        estimates = {
            day: correction.restored(day, replace(estimate, timings=estimate.timings | timings))
            for day, estimate in fit(replace(period, problems=problems), progress, start).items()
        }
        absorbed = [day for day in period.problems if day <= leaving]
        for name, offset in offsets.items():
            # Sums on any other level would later pass for differences from the reference.
            is_tied = offset.record is not None and offset.record.group == reference
            if is_tied and (onward := offset.carried_on(carried.get(name), absorbed)) is not None:
                carried[name] = onward
    if period.leaving is None and not period.in_record:
        return estimates
    return {
        day: replace(estimate, carried=with_offsets(estimate.carried, carried, first.grid, leaving))
        for day, estimate in estimates.items()
    }
