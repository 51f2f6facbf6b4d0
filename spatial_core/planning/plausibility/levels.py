"""What one input holds on one day, reduced to its level, its spread and its place."""

import datetime
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from spatial_core.geometry.grid import Grid
from spatial_core.ingest.granule.quantities import unit_offset
from spatial_core.planning.batches import ChunkBatch
from spatial_core.planning.selection import Each, PlanInput
from spatial_core.problem import Pixels

_SAMPLE = 4096  # Of each chunk's pixels.
_PLACES = 256


class Level(NamedTuple):
    """The middle eight tenths of some values, and where they lie."""

    low: float
    median: float
    high: float
    centre: np.ndarray  # In km from the Earth's centre, or in a plane's own units.
    radius: float

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, values: np.ndarray, grid: Grid) -> "Level":
        step = x.size // _PLACES + 1
        places = np.nan_to_num(grid.positions(x[::step], y[::step]))
        centre = places.mean(axis=0)
        radius = float(np.linalg.norm(places - centre, axis=1).max())
        low, median, high = np.quantile(values, [0.1, 0.5, 0.9]).tolist()
        return cls(low, median, high, centre, radius)

    @property
    def spread(self) -> float:
        return self.high - self.low

    @property
    def size(self) -> float:
        return max(-self.low, self.high)


@dataclass(frozen=True, eq=False)
class Sample:
    """A sample of an input's pixels of one day inside the mask, in the input's own units."""

    entry: PlanInput
    day: datetime.date
    count: int  # Of all those pixels, as are the next two.
    least: float
    greatest: float
    level: Level  # In the output's units.
    percentiles: np.ndarray  # From the 0th to the 100th.

    @property
    def name(self) -> str:
        return self.entry.granule.name

    @property
    def median(self) -> float:
        return float(self.percentiles[50])

    def share_within(self, lower: float, upper: float) -> float:
        return float(np.mean((self.percentiles >= lower) & (self.percentiles <= upper)))

    def describe(self) -> str:
        units = self.entry.granule.units
        low, high = self.percentiles[[10, 90]]
        return f"{self.median:.5g}{f' {units}' if units else ''} (mostly {low:.5g} to {high:.5g})"


def pixels_by_day(
    entry: PlanInput, grid: Grid, mask: np.ndarray
) -> Iterator[tuple[datetime.date, Iterator[Pixels]]]:
    """Yield each wanted day with its pixels inside the mask, which load a chunk at a time."""
    batches = defaultdict(list)
    for chunk in entry.chunks_wanted:
        batch = ChunkBatch(chunk, entry.crs, grid, 0.0, entry.granule.source)
        if batch.may_touch_grid():
            batches[entry.day_of(chunk.day)].append(batch)
    for day, own in batches.items():
        yield day, (_inside(batch(), grid, mask) for batch in own)


def _inside(pixels: Pixels, grid: Grid, mask: np.ndarray) -> Pixels:
    inside = np.isfinite(pixels.value)
    if not mask.all():
        inside &= mask.ravel()[grid.cell(pixels.x, pixels.y)]
    return pixels if inside.all() else pixels.select(inside)


def samples_of(
    inputs: Sequence[PlanInput], grid: Grid, mask: np.ndarray, units: str, each: Each = map
) -> Iterator[Sample]:
    found = each(partial(_sampled_days, grid, mask, units), inputs)
    for entry, days in zip(inputs, found, strict=True):
        yield from (Sample(entry, *day) for day in days)


def _sampled_days(grid: Grid, mask: np.ndarray, units: str, entry: PlanInput) -> list[tuple]:
    """Return all the fields of each day's `Sample` but the first."""
    offset, days = unit_offset(entry.granule.units, units), []
    for day, parts in pixels_by_day(entry, grid, mask):
        taken, ends, count = [], [], 0
        for part in (part for part in parts if part.value.size):
            count += part.value.size
            ends += [float(part.value.min()), float(part.value.max())]
            step = part.value.size // _SAMPLE | 1  # An even step would alias on the Z-order.
            taken.append(np.stack([part.x[::step], part.y[::step], part.value[::step]]))
        if count:
            x, y, values = np.concatenate(taken, axis=1)
            level = Level.of(x, y, values + offset, grid)
            percentiles = np.percentile(values, range(101), method="nearest")
            days.append((day, count, min(ends), max(ends), level, percentiles))
    return days
