"""The days around one that a recipe's window takes in."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from spatial_core.products.schema import FINAL, NEAR_REAL_TIME

from .due_days import days_between
from .intake import Haul
from .recipe_keys import WindowSection

# If the window's last day has no granule, one this much later shows that none is coming.
_DAYS_OF_OUTAGE = 7


@dataclass(frozen=True, eq=False)
class Surroundings:
    hauls: Mapping[datetime.date, Haul] = field(default_factory=dict)  # Of the other days.
    stage: str | None = None


def look_around(
    window: WindowSection | None,
    date: datetime.date,
    newest: datetime.date,
    gather: Callable[[datetime.date], Haul],
) -> Surroundings:
    """Days after `newest` are left alone, since their granules are still arriving."""
    if window is None:
        return Surroundings()
    first, last = date - datetime.timedelta(window.before), date + datetime.timedelta(window.after)
    days = days_between(first, min(last, max(date, newest)))
    hauls = {day: gather(day) for day in days if day != date}
    later = days_between(last, min(last + datetime.timedelta(_DAYS_OF_OUTAGE), newest))
    final = not window.after or any(gather(day).covering(day) for day in later)
    return Surroundings(hauls, FINAL if final else NEAR_REAL_TIME)
