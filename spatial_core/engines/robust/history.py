"""What other days say of a cell: one that is colder than its surroundings every day is a lake."""

from collections.abc import Iterable, Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

_MOST_DAYS = 10


class Usual(NamedTuple):
    """By cell, its departure from its surroundings; NaN if no other day saw it."""

    departure: np.ndarray
    variance: np.ndarray


def cell_means(size: int, parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Over the batches, each of which gives a value for some of the cells."""
    total, count = np.zeros((2, size), np.float32)
    for cells, values in parts:
        total[cells] += values
        count[cells] += 1
    return total / np.where(count > 0, count, np.nan)


def usual_on_other_days(departures: Mapping[date, np.ndarray], day: date) -> Usual | None:
    others = sorted(departures.keys() - {day}, key=lambda other: (abs(other - day), other))
    if not others:
        return None
    ordered = np.sort([departures[other] for other in others[:_MOST_DAYS]], axis=0)
    count = np.isfinite(ordered).sum(axis=0, dtype=np.int8)
    # Of two middle values the warmer, since the other may be a leak.
    median = np.take_along_axis(ordered, count[None] // 2, axis=0)[0]
    # A lake's contrast changes with the weather, and that of a single day may be a leak.
    return Usual(median, median**2 / (4 * np.maximum(count, 1)))
