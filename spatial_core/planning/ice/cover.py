"""Each day's sea ice on the output grid, from the granules' own reports or from a chart."""

import datetime
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from spatial_core.errors import InputError, warn
from spatial_core.geometry.grid import EARTH_RADIUS_KM, Grid, on_grid
from spatial_core.ingest.granule.positions import convert, units_per_degree
from spatial_core.ingest.granule.quantities import from_celsius, is_temperature, leading_input
from spatial_core.ingest.granule.record import UNDATED_DAY
from spatial_core.planning.ice.charts import IceChart
from spatial_core.planning.ice.freezing import freezing_celsius
from spatial_core.planning.rasters.daily import Frame, warn_of_stand_ins
from spatial_core.planning.selection import PlanInput
from spatial_core.problem import SeaIce

NO_ICE = "none"
# Ice moves some kilometres a day, so a cell with no report takes one that is at most this old.
_DAYS_VALID = 3

# The fraction in each of the mask's cells, NaN where unknown, and where it is only a flag's.
_Cover = tuple[np.ndarray, np.ndarray]


def plan_ice(
    inputs: Sequence[PlanInput],
    given: str | Path | None,
    frame: Frame,
    units: str,
    at_sea: bool | None = None,
) -> tuple[dict[datetime.date, SeaIce], dict[str, Any]]:
    """Return the ice of the days to map, and a JSON-ready account of it.

    Without a chart, a day on which the granules report no ice in a whole mask is left out.
    """
    grid, mask = frame.grid, frame.mask
    first = leading_input([entry.granule for entry in inputs])
    reporting = [entry for entry in inputs if entry.granule.ice_sha256]
    if given == NO_ICE or (given is None and not reporting):
        return {}, {}
    if first.quantity != "sst" or not is_temperature(units):
        cause = (
            f"{first.name} holds {first.variable} in {units or 'no stated units'}, and ice informs "
            "only a sea surface temperature in K, degC or degF."
        )
        if given is not None:
            raise InputError(f"{cause} Remove --ice, or name the variable sst and give --units.")
        warn(f"{cause} Its ice is left out until you give --units.")
        return {}, {}
    if given is None:
        reported, size = _reported(reporting, grid, mask), int(mask.sum())
        covers = {day: _nearest_in_time(reported, day, size) for day in frame.wanted}
        covers = {day: own for day, own in covers.items() if frame.is_part or (own[0] > 0).any()}
        settings: dict[str, Any] = {"name": "granules"}
    else:
        covers, settings = _charted(given, frame)
    if not covers:
        return {}, {}
    kelvin = from_celsius(1, units) - from_celsius(0, units)
    celsius, settings["waters"] = freezing_celsius(grid, mask, at_sea)
    freezing = from_celsius(0, units) + kelvin * celsius
    ice = {}
    for day, (fraction, by_flag) in covers.items():
        flagged = np.zeros(mask.shape, bool)
        flagged[mask] = by_flag
        ice[day] = SeaIce(on_grid(mask, fraction), flagged, freezing, kelvin)
    return ice, {"ice": settings}


def _charted(given: str | Path, frame: Frame) -> tuple[dict[datetime.date, _Cover], dict[str, Any]]:
    chart, days = IceChart(given, frame.wanted), frame.wanted
    unflagged = np.zeros(int(frame.mask.sum()), bool)
    covers = {day: (chart.fraction(day, frame.grid)[frame.mask], unflagged) for day in days}
    if all(np.isnan(fraction).all() for fraction, _ in covers.values()):
        warn(
            f"{given} has no value in any cell, so no ice is used. That is right if it leaves open "
            "water blank and the area is free of ice. Otherwise check its extent and CRS."
        )
    slices = {str(day): chart.dates(day) for day in days}
    settings: dict[str, Any] = {"name": Path(given).name, "slices": slices}
    if lags := {day: lag for day in days if (lag := chart.lag(day))}:
        warn_of_stand_ins(given, lags)
        settings["days_lacking"] = list(map(str, lags))
    return covers, settings


def _reported(
    inputs: Sequence[PlanInput], grid: Grid, mask: np.ndarray
) -> dict[datetime.date, _Cover]:
    """Join the granules' reports by day: the mean of their concentrations, or else any flag."""
    size = int(mask.sum())
    sums: dict[datetime.date, np.ndarray] = defaultdict(lambda: np.zeros((2, size), np.float32))
    flags: dict[datetime.date, np.ndarray] = defaultdict(lambda: np.full(size, np.nan, np.float32))
    centres = _Centres(grid, mask)
    for entry in inputs:
        for day, cells, fraction, by_flag in _in_cells(entry, centres):
            sums[day][:, cells[~by_flag]] += fraction[~by_flag], np.ones(np.sum(~by_flag))
            flags[day][cells[by_flag]] = np.fmax(flags[day][cells[by_flag]], fraction[by_flag])
    covers = {}
    for day, (total, count) in sums.items():
        by_flag = (total == 0) & np.isfinite(flags[day])
        covers[day] = np.where(by_flag, flags[day], total / np.where(count, count, np.nan)), by_flag
    return covers


class _Centres:
    """The mask's cells, to be found from the points that lie in or near them."""

    def __init__(self, grid: Grid, mask: np.ndarray) -> None:
        rows, columns = np.nonzero(mask)
        self.grid, self.places = grid, grid.positions(grid.x[columns], grid.y[rows])
        # The last entry is for the index -1, of a point off the grid.
        self.numbers = np.append(np.where(mask.ravel(), mask.cumsum() - 1, -1), -1)
        # A granule covers little of a large grid, so cells are first ruled out by the box.
        self._starts = np.arange(0, rows.size, 256)
        self._low = np.minimum.reduceat(self.places, self._starts)
        self._high = np.maximum.reduceat(self.places, self._starts)

    def around(self, places: np.ndarray, reach: float) -> np.ndarray:
        """Return the numbers of cells that include all within `reach` of these places."""
        low, high = places.min(axis=0) - reach, places.max(axis=0) + reach
        near = ((self._high >= low) & (self._low <= high)).all(axis=1)
        cells = (self._starts[near, None] + np.arange(256)).ravel()
        return cells[cells < len(self.places)]


def _in_cells(
    entry: PlanInput, centres: _Centres
) -> Iterator[tuple[datetime.date, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each day's cells with the mean of their samples, or else the nearest sample."""
    ice, grid = entry.granule.ice, centres.grid
    assert ice is not None
    reach = ice.spacing
    if entry.crs is not None:  # If only the user gave it, the spacing is in its units.
        degrees = reach if entry.granule.crs is not None else reach / units_per_degree(entry.crs)
        reach = np.radians(degrees) * EARTH_RADIUS_KM
    dated = ice.day.any()
    for number in np.unique(ice.day):
        day = UNDATED_DAY + datetime.timedelta(int(number)) if dated else min(entry.days)
        if not entry.reaches(day):
            continue
        own = np.flatnonzero(ice.day == number)
        x, y = convert(ice.x[own].astype(float), ice.y[own].astype(float), entry.crs, grid.crs)
        with np.errstate(invalid="ignore"):
            places, cell = grid.positions(x, y), centres.numbers[grid.cell(x, y)]
        placed = np.isfinite(places).all(axis=1)
        if not placed.any():
            continue
        own, places, cell = own[placed], places[placed], cell[placed]
        values = np.array([ice.percent[own] / 100, ice.by_flag[own]])
        inside, which, count = np.unique(cell, return_inverse=True, return_counts=True)
        means = np.array([np.bincount(which, each) / count for each in values])[:, inside >= 0]
        inside = inside[inside >= 0]
        empty = np.setdiff1d(centres.around(places, reach), inside, assume_unique=True)
        tree = KDTree(places, balanced_tree=False)
        distances, near = tree.query(centres.places[empty], 4, distance_upper_bound=reach)
        # Of equally near samples the first is taken, whichever others the tree holds.
        nearest = np.where(distances == distances[:, :1], near, tree.n).min(axis=1)
        found = np.isfinite(distances[:, 0])
        fraction, flagged = np.hstack([means, values[:, nearest[found]]])
        yield day, np.concatenate([inside, empty[found]]), fraction, flagged > 0.5


def _nearest_in_time(
    covers: Mapping[datetime.date, _Cover], day: datetime.date, size: int
) -> _Cover:
    fraction, by_flag = np.full(size, np.nan, np.float32), np.zeros(size, bool)
    for other in sorted(covers, key=lambda other: (abs(other - day), other)):
        if abs(other - day).days <= _DAYS_VALID:
            unknown = np.isnan(fraction)
            fraction[unknown], by_flag[unknown] = (each[unknown] for each in covers[other])
    return fraction, by_flag
