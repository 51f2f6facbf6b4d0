"""The one order, and the one division into chunks, of a granule's pixels."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spatial_core.ingest.record import Bounds, Observations

CHUNK_PIXELS = 1 << 19


class Chunk(Protocol):
    """Pixels of one day that lie close together. Picklable."""

    @property
    def day(self) -> datetime.date: ...

    @property
    def bounds(self) -> Bounds:
        """The least and greatest coordinates, in the granule's CRS."""

    def load(self) -> Observations: ...


@dataclass(frozen=True, eq=False)
class MemoryChunk:
    day: datetime.date
    bounds: Bounds
    observations: Observations

    def load(self) -> Observations:
        return self.observations


def sorted_days(observations: Observations) -> Iterator[tuple[datetime.date, Observations]]:
    """Each UTC day's pixels along a Z-order curve, so that a run of them is a compact patch."""
    if not observations.value.size:
        return
    days = observations.time.astype("datetime64[D]")
    curve = _spread_bits(observations.x) | (_spread_bits(observations.y) << 1)
    order = np.lexsort((curve, days))
    for index in np.split(order, np.flatnonzero(np.diff(days[order])) + 1):
        yield days[index[0]].item(), observations.select(index)


def split_day(day: datetime.date, pixels: Observations) -> list[MemoryChunk]:
    chunks = []
    for start in range(0, pixels.value.size, CHUNK_PIXELS):
        part = pixels.select(slice(start, start + CHUNK_PIXELS))
        bounds = float(part.x.min()), float(part.y.min()), float(part.x.max()), float(part.y.max())
        chunks.append(MemoryChunk(day, bounds, part))
    return chunks


def _spread_bits(coordinate: np.ndarray) -> np.ndarray:
    """A coordinate as 16 bits, with a zero bit after each."""
    bits = ((coordinate - coordinate.min()) / (np.ptp(coordinate) or 1) * 0xFFFF).astype(np.uint32)
    for shift, keep in ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        bits = (bits | (bits << shift)) & keep
    return bits
