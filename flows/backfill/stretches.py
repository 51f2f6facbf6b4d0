"""Cutting a range of days by the calendar, so that no result depends on the workers."""

from datetime import date, timedelta

from spatial_core.digests import digest

from ..days.record.view import Stretch
from ..days.schedule import days_between
from ..recipes.schema import Recipe

# Each unit's length in months, and the days of its spin-up. A record's maps go on improving for
# two months or more, as it learns the lasting detail.
_UNITS = {"month": (1, 10), "quarter": (3, 30), "year": (12, 60), "none": (0, 0)}
_FEWEST_DAYS = 14  # A shorter stretch is not worth a spin-up, and joins its neighbour.


def cut(start: date, end: date, anchor: date, recipe: Recipe) -> list[Stretch]:
    """Return the stretches of a range that have days after its first product, the `anchor`."""
    operation, tag = recipe.operation, digest(str(anchor), [s.exclude for s in recipe.sources])[:8]
    months, usual = _UNITS[operation.stretch]
    inside = days_between(start + timedelta(_FEWEST_DAYS), end - timedelta(_FEWEST_DAYS - 1))
    cuts = [day for day in inside if months and day.day == 1 and (day.month - 1) % months == 0]
    lasts = [*(day - timedelta(1) for day in cuts), end]
    spin_up = operation.spin_up_days or usual
    return [
        Stretch(first, last, spin_up if first > anchor else 0, anchor, end, tag)
        for first, last in zip([start, *cuts], lasts, strict=True)
        if last > anchor
    ]
