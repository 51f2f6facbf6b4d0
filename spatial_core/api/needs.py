"""The region and days that a fit may draw on, to which lazy cubes and rasters are cut."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from spatial_core.ingest.granule.positions import LONLAT, convert, extent, joint_extent, parse_crs
from spatial_core.ingest.granule.record import Bounds, Granule
from spatial_core.ingest.store.cropping import Region
from spatial_core.ingest.subsets import Days, Subset
from spatial_core.planning.bad_overpasses.screening import DAYS_OF_EVIDENCE
from spatial_core.planning.grid_choice import grid_of_file

# How many days on either side of those to map inform them, and how many of a very large cube's do.
DAYS_AROUND, LARGE_DAYS_AROUND = 15, 2


@dataclass(frozen=True, eq=False)
class Needs:
    box: Bounds | None
    resolution: float | None
    crs: object
    like: str | None  # The source or the file whose grid is kept.
    days: tuple[datetime.date | None, datetime.date | None]  # The first and last to map.
    joins_days: bool

    @cached_property
    def of_cube(self) -> Subset:
        file = None if self.like is None else Path(self.like).expanduser()
        grid = grid_of_file(file) if file is not None and file.exists() else None
        # A source's grid, in a projection of its own, may reach far beyond the box.
        is_bounded = self.box is not None and (file is None or grid is not None)
        region = self._region(self.box) if self.box and is_bounded else None
        if self.days == (None, None):
            return Subset(region, grid)
        around = max(DAYS_AROUND * self.joins_days, DAYS_OF_EVIDENCE)
        fewer = self._widened(LARGE_DAYS_AROUND * self.joins_days)
        return Subset(region, grid, self._widened(around), fewer)

    def of_raster(self, granules: Sequence[Granule]) -> Subset:
        """Return as much of a covariate or the like as these granules may be mapped on."""
        region, grid = self.of_cube.region, self.of_cube.grid
        if region is None and grid is None and (box := _box_of(granules)):
            region = self._region(box)
        for granule in granules:
            region = region and region.allowing_for(granule)
        dated = sorted(day for each in granules if each.time_start for day in each.days)
        first, last = self.of_cube.days or (datetime.date.min, datetime.date.max)
        days = (max(first, dated[0]), min(last, dated[-1])) if dated else self.of_cube.days
        return Subset(region, grid, days, of_raster=True)

    def _region(self, box: Bounds) -> Region:
        crs = None if self.crs is None else parse_crs(str(self.crs))
        return Region.of(box, self.resolution, crs)

    def _widened(self, days: int) -> Days:
        earliest, latest, margin = datetime.date.min, datetime.date.max, datetime.timedelta(days)
        first, last = self.days[0] or earliest, self.days[1] or latest
        return max(first, earliest + margin) - margin, min(last, latest - margin) + margin


def _box_of(granules: Sequence[Granule]) -> Bounds | None:
    """Return the box in degrees round the granules' cells, cloudy or not, or else their pixels."""
    boxes = []
    for granule in granules:
        if granule.crs is None:
            return None
        if (grid := granule.grid) is not None:
            x, y = np.meshgrid(*(np.linspace(own[0], own[-1], 181) for own in (grid.x, grid.y)))
            boxes.append(extent(*convert(x, y, grid.crs, LONLAT), geographic=True))
        elif granule.bounds is not None:
            west, south, east, north = granule.bounds
            boxes.append((west, south, east + 360 * (east < west), north))
    return joint_extent(list(filter(None, boxes)), geographic=True)
