"""Cutting a long period into blocks of days, and sizing the coarse mesh so that a block fits."""

import math
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

from spatial_core.engines.spacetime.memory import MOST_DAYS, MOST_ENTRIES, factor_entries
from spatial_core.engines.spacetime.settings import SpacetimeSettings
from spatial_core.problem import Period

_FEWEST_DAYS = 5
_MOST_VERTEX_DAYS = 8e6
_WIDEST_GOOD_RATIO = 12


def scale_ratio(vertices: float, days: int, settings: SpacetimeSettings) -> int:
    """Return the coarse spacing over the fine: the least that keeps the coarse factor small."""
    ratios = range(4 if vertices < 3000 else 6 if vertices < 50_000 else 8, 33, 2)
    fitting = (ratio for ratio in ratios if factor_entries(vertices, days, ratio) <= MOST_ENTRIES)
    return settings.scale_ratio or next(fitting, ratios[-1])


def block_days(vertices: float, settings: SpacetimeSettings) -> int:
    """Return the most days in a block. It never depends on the machine, so that runs repeat."""
    fitting = [
        days
        for days in range(_FEWEST_DAYS, MOST_DAYS + 1)
        if vertices * days <= _MOST_VERTEX_DAYS
        and factor_entries(vertices, days, _WIDEST_GOOD_RATIO) <= MOST_ENTRIES
    ]
    return settings.block_days or max(fitting, default=_FEWEST_DAYS)


def most_days(vertices: float, length: int, ratio: int) -> int:
    """Return the most days in one fit of a block of this `length`, with the cloudy ones it maps."""
    fitting = [
        days
        for days in range(length, 2 * length + 1)
        if vertices * days <= _MOST_VERTEX_DAYS
        and factor_entries(vertices, days, ratio) <= MOST_ENTRIES
    ]
    return max(fitting, default=length)


def blocks_of(period: Period, length: int) -> list[Period]:
    """Split a period into overlapping blocks, each with at most `length` days that have data."""
    seen = sorted(day for day, problem in period.problems.items() if problem.has_pixels)

    def block(days: Sequence[date], wanted: Sequence[date], leaving: date | None) -> Period:
        problems = {day: period.problems[day] for day in sorted({*days, *wanted})}
        return Period(problems, wanted, leaving)

    if len(seen) <= length or period.leaving is not None:
        return [block(seen, period.wanted, period.leaving)]
    if len(period.wanted) == 1:
        nearest = sorted(seen, key=lambda day: abs(day - period.wanted[0]))
        return [block(nearest[:length], period.wanted, None)]
    margin = max(length // 8, 1)
    count = math.ceil((len(seen) - 2 * margin) / (length - 2 * margin))
    cuts = np.linspace(margin, len(seen) - margin, count + 1).round().astype(int).tolist()
    edges = [date.min, *(seen[cut] for cut in cuts[1:-1]), date.max]
    blocks = []
    for i in range(count):
        wanted = [day for day in period.wanted if edges[i] <= day < edges[i + 1]]
        leaving = seen[cuts[i + 1] - margin] - timedelta(days=1) if i + 1 < count else None
        blocks.append(block(seen[cuts[i] - margin : cuts[i + 1] + margin], wanted, leaving))
    return blocks


def join_blocks(first: Period, second: Period) -> Period:
    problems = dict(sorted({**first.problems, **second.problems}.items()))
    return Period(problems, [*first.wanted, *second.wanted], second.leaving)


def portions_of(block: Period, days: int) -> list[Period]:
    """Split a block into fits of about so many `days`: all with data, and some cloudy ones."""
    seen = {day: problem for day, problem in block.problems.items() if problem.has_pixels}
    cloudy, most = [day for day in block.wanted if day not in seen], max(days - len(seen), 2)
    if len(cloudy) <= most:
        return [block]
    portions = []
    for start in range(0, len(cloudy), most):
        own, last = cloudy[start : start + most], start + most >= len(cloudy)
        problems = {day: block.problems[day] for day in sorted([*seen, *own])}
        wanted = [day for day in block.wanted if day in own or (last and day in seen)]
        portions.append(Period(problems, wanted, block.leaving if last else None))
    return portions
