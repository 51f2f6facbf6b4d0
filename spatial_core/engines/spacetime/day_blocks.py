"""Cutting a long period into blocks of days, and sizing the coarse mesh so that a block fits."""

import math
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

from spatial_core.cluster.memory import PROCESS_BYTES, Demand, Memory
from spatial_core.engines.spacetime.settings import SpacetimeSettings
from spatial_core.problem import Period

_FEWEST_DAYS, _MOST_DAYS = 5, 32
_MOST_VERTEX_DAYS = 8e6
_MOST_ENTRIES = 1e8  # In the coarse factor, which the driver holds.
_WIDEST_GOOD_RATIO = 12

# Measured peaks in bytes: for each fine vertex, and for each of its layers.
_DRIVER_BYTES, _WORKER_BYTES = (1100, 430), (400, 280)
_ENTRY_BYTES = 12  # Of the coarse factor. On a large grid, the bytes for each vertex cover it.


def scale_ratio(vertices: float, days: int, settings: SpacetimeSettings) -> int:
    """Return the coarse spacing over the fine: the least that keeps the coarse factor small."""
    ratios = range(4 if vertices < 3000 else 6 if vertices < 50_000 else 8, 33, 2)
    fitting = (ratio for ratio in ratios if _factor_entries(vertices, days, ratio) <= _MOST_ENTRIES)
    return settings.scale_ratio or next(fitting, ratios[-1])


def block_days(vertices: float, settings: SpacetimeSettings) -> int:
    """Return the most days in a block. It never depends on the machine, so that runs repeat."""
    fitting = [
        days
        for days in range(_FEWEST_DAYS, _MOST_DAYS + 1)
        if vertices * days <= _MOST_VERTEX_DAYS
        and _factor_entries(vertices, days, _WIDEST_GOOD_RATIO) <= _MOST_ENTRIES
    ]
    return settings.block_days or max(fitting, default=_FEWEST_DAYS)


def most_days(vertices: float, length: int, ratio: int) -> int:
    """Return the most days in one fit of a block of this `length`, with the cloudy ones it maps."""
    fitting = [
        days
        for days in range(length, 2 * length + 1)
        if vertices * days <= _MOST_VERTEX_DAYS
        and _factor_entries(vertices, days, ratio) <= _MOST_ENTRIES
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


def require_memory(vertices: float, days: int, ratio: int, memory: Memory) -> None:
    """Raise InputError if so many days on so many vertices would not fit in memory."""
    driver, workers = (
        vertices * (each + layer * (days + 1)) for each, layer in (_DRIVER_BYTES, _WORKER_BYTES)
    )
    factor = _ENTRY_BYTES * min(_factor_entries(vertices, days, ratio), _MOST_ENTRIES)
    demand = Demand(driver, workers, PROCESS_BYTES + max(factor - _DRIVER_BYTES[0] * vertices, 0))
    memory.grown_for(demand).require(
        demand,
        f"{days} days on about {vertices:,.0f} vertices",
        "Use fewer days, larger cells, a smaller region, or the engine multiscale.",
    )


def _factor_entries(vertices: float, days: int, ratio: int) -> float:
    """Forecast the coarse factor's size when dissected in space, or day by day if that is less."""
    coarse = vertices / ratio**2
    return min(65 * coarse * (2 * days + 2) ** 2, 10 * coarse**2 * days)
