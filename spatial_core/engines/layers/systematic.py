"""The error that all of a source's pixels share.

A fit sees only the differences within a group of sources that share days, and maps on the level of
the group's first. How far that level is off follows from those differences and the stated SDs.
"""

import json
import zlib
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import partial

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.errors import InputError
from spatial_core.problem import Continuity, Estimate, Fit, FitOptions, Period, Progress
from spatial_core.sources import SourceRecords, group_of, is_at_another_time, stored_sources

_SOURCES_ATTRIBUTE = "sources"
_LEAST_VARIANCE = 1e-30


def with_systematic_errors(fit: Fit, options: FitOptions, workers: Workers) -> Fit:
    return partial(_fit_levelled, fit, options)


def level_error(
    sources: SourceRecords, sds: Mapping[str, float], group: str
) -> tuple[float, float]:
    """Return the mean and SD of the systematic error of the source that names the `group`.

    Both are 0 unless it states an SD. `sds` holds only stated SDs, so a zero there marks a source
    known to be right. A bias at another time of day is largely real warmth, and tells nothing.
    """
    if not sds.get(group):
        return 0.0, 0.0
    others = [
        (record.bias, max(sds[name] ** 2 + record.bias_sd**2, _LEAST_VARIANCE))
        for name, record in sources.items()
        if name in sds and name != group and group_of(sources, name) == group
        if is_at_another_time(name) == is_at_another_time(group)
    ]
    biases, variances = np.array([(0.0, sds[group] ** 2), *others]).T
    precision = np.sum(1 / variances)
    return float(-np.sum(biases / variances) / precision), float(precision**-0.5)


def _fit_levelled(
    fit: Fit, options: FitOptions, period: Period, progress: Progress, continuity: Continuity
) -> dict[date, Estimate]:
    continuity = _with_carried_sources(continuity)
    sds = _stated_sds(period, continuity.sources)
    if options.likelihood == "probit" and any(sds.values()):
        raise InputError(
            "The likelihood probit cannot honour systematic errors. Set their SD to 0."
        )
    estimates = fit(period, progress, continuity)
    for day, estimate in estimates.items():
        if sources := estimate.sources:
            estimates[day] = estimate = _with_stated_sds(estimate, sds)
            if sds:
                group = group_on(day, period, sources)
                estimates[day] = _levelled(estimate, sds, group, options.seed)
    return estimates


def _with_carried_sources(continuity: Continuity) -> Continuity:
    """Take the sources' records from the carried state if the parameters have none.

    That state outlasts the parameters, and lies on the level that its own sources gave.
    """
    stored = (
        None if continuity.carried is None else continuity.carried.attrs.get(_SOURCES_ATTRIBUTE)
    )
    if stored is None or continuity.sources:
        return continuity
    return replace(continuity, parameters={**continuity.parameters, "sources": json.loads(stored)})


def _stated_sds(period: Period, known: SourceRecords) -> dict[str, float]:
    """Return each source's stated systematic SD. One with no pixels here keeps its earlier SD."""
    seen = {name for problem in period.problems.values() for name in problem.batch_sources}
    sds = {
        name: own.systematic_sd
        for name, own in known.items()
        if own.systematic_sd is not None and name not in seen
    }
    for name, traits in period.problems[period.wanted[0]].traits.items():
        if traits.systematic_sd is not None:
            sds[name] = traits.systematic_sd
    return sds


def _with_stated_sds(estimate: Estimate, sds: Mapping[str, float]) -> Estimate:
    """Record this fit's systematic SDs, in place of any that were copied from an earlier day."""
    sources = stored_sources(
        {name: replace(own, systematic_sd=sds.get(name)) for name, own in estimate.sources.items()}
    )
    carried = estimate.carried
    if sds and carried is not None:
        carried = carried.assign_attrs({_SOURCES_ATTRIBUTE: json.dumps(sources)})
    return replace(estimate, parameters=estimate.parameters | {"sources": sources}, carried=carried)


def group_on(day: date, period: Period, sources: SourceRecords) -> str:
    """Return the group whose level a day's map has. A cloudy day takes the nearest seen day's."""
    present = [name for name, record in sources.items() if record.present]
    for other in () if present else sorted(period.problems, key=lambda d: (abs(d - day), d)):
        if present := [name for name in period.problems[other].batch_sources if name in sources]:
            break
    return group_of(sources, max(present or sources, key=lambda name: sources[name].reference))


def _levelled(estimate: Estimate, sds: Mapping[str, float], group: str, seed: int) -> Estimate:
    """Correct the map and its draws for the error of the group's level, and widen the SD by it."""
    sources = estimate.sources
    shift, sd = level_error(sources, sds, group)
    draws = estimate.draws
    if draws is not None:  # The same on all of a group's days, since the error is.
        rng = np.random.default_rng([seed, 1, zlib.crc32(group.encode())])
        draws = draws - rng.normal(shift, sd, (len(draws), 1, 1)).astype(draws.dtype)
    notes = [
        f"The systematic error of {name} has no effect, since {group} states none and so defines "
        f"the level. State one for {group}, which is 0 if it is right."
        for name in sources
        if group not in sds and name in sds and group_of(sources, name) == group
    ]
    return replace(
        estimate,
        mean=estimate.mean - shift,
        sd=np.hypot(estimate.sd, sd),
        draws=draws,
        notes=(*estimate.notes, *notes),
        parameters=estimate.parameters | {"systematic": {"mean": shift, "sd": sd}},
    )
