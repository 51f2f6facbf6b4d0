"""Cutting a cube down to the region and days that are wanted, before any of its values is read."""

import datetime
import warnings
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.cf.axes import Placement, place
from spatial_core.ingest.cf.band_views import with_view
from spatial_core.ingest.cf.coordinates import CoordinateFinder
from spatial_core.ingest.cf.times import step_times
from spatial_core.ingest.cf.variables import choose_variable
from spatial_core.ingest.granule.contents import Array, Contents
from spatial_core.ingest.granule.limits import LARGE_PIXELS, MAX_AXIS_LENGTH
from spatial_core.ingest.granule.positions import convert, extent, units_per_degree
from spatial_core.ingest.granule.read_request import ReadRequest
from spatial_core.ingest.store.cropping import Area, Region

Selection = dict[str, np.ndarray]  # The indices that are kept, by dimension.
Days = tuple[datetime.date, datetime.date]  # The first and the last.

_MOST_BYTES_HELD = 1 << 28  # Of one array, which is then fetched once however often it is read.
_SAMPLES, _MARGIN_CELLS = 181, 3
# A step may hold pixels of the days beside its own.
_DAY = np.timedelta64(1, "D")
_YEAR, _RASTER_MARGIN, _RASTER_STEPS_BEYOND = 366 * _DAY, 31 * _DAY, 3


@dataclass(frozen=True, eq=False)
class Subset:
    """What is wanted of a cube. Whatever is None leaves it whole in that respect."""

    region: Region | None = None
    grid: Grid | None = None  # The output's, if that is known in advance.
    days: Days | None = None
    fewer_days: Days | None = None  # In place of `days`, if those would leave a large cube.
    # Whether it is of a covariate or the like, whose slices may serve days that are far off.
    of_raster: bool = False

    def areas_for(self, own: Grid) -> tuple[Area, ...]:
        if self.region is not None:
            region = self.region if self.grid is None else self.region.on_cells_of(self.grid)
            return region.on_cells_of(own).areas()
        if (grid := self.grid) is None or grid.crs is None or own.crs is None:
            return ()
        step = max(abs(own.dx), abs(own.dy)) / units_per_degree(own.crs)
        margin = _MARGIN_CELLS * max(abs(grid.dx), abs(grid.dy), step * units_per_degree(grid.crs))
        low, high = np.array(
            [(each.min() - margin, each.max() + margin) for each in (grid.x, grid.y)]
        ).T
        return (Area((*low, *high), "" if grid.is_geographic else grid.crs.to_wkt()),)


def cut_down(
    contents: Contents, request: ReadRequest, subset: Subset
) -> tuple[Contents, ReadRequest]:
    """Return the wanted part of a lazy or a large cube, and any other input as it is."""
    is_large = any(array.size > LARGE_PIXELS for array in contents.arrays.values())
    if not (contents.is_lazy or (is_large and contents.kind in ("netcdf", "xarray"))):
        return contents, request
    contents, request = with_view(contents, request)
    selection: Selection = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # Reading gives the same ones.
            contents, selection = _selected(contents, request, subset)
    except InputError:
        pass  # A product's reader may yet make sense of it, or else will say what is wrong.
    arrays = {name: _part_of(array, selection) for name, array in contents.arrays.items()}
    return replace(contents, arrays=arrays, is_part=bool(selection)), request


def _selected(
    contents: Contents, request: ReadRequest, subset: Subset
) -> tuple[Contents, Selection]:
    finder = CoordinateFinder(contents)
    variable = contents.arrays[choose_variable(contents, finder.mappable(), request)]
    placement = place(contents, finder, variable)
    contents, selection = _in_region(contents, placement, subset)
    time = finder.find(variable, "time")
    if subset.days and time and len(time.dims) == 1 and 1 < time.size <= MAX_AXIS_LENGTH:
        times = step_times(contents, time)
        for days in filter(None, (subset.days, subset.fewer_days)):
            selection[time.dims[0]] = _steps_in(times, days, subset.of_raster)
            if _part_of(variable, selection).size <= LARGE_PIXELS:
                break
        contents = replace(contents, all_times=np.unique(times))
    sizes = variable.sizes
    cut = {dim: own for dim, own in selection.items() if not np.array_equal(own, range(sizes[dim]))}
    return contents, cut


def _steps_in(times: np.ndarray, days: Days, of_raster: bool) -> np.ndarray:
    """Return the steps near these days, or else the nearest, so that the cube keeps its shape."""
    dates, (first, last) = times.astype("M8[D]"), np.array(days, "M8[D]")
    known = np.unique(dates[~np.isnat(dates)])
    if not known.size or (of_raster and np.ptp(known) <= _YEAR):  # It may be a climatology.
        return np.arange(times.size)
    margin, beyond = (_RASTER_MARGIN, _RASTER_STEPS_BEYOND) if of_raster else (_DAY, 0)
    start, stop = np.searchsorted(known, [first - margin, last + margin + _DAY])
    kept = known[max(start - beyond, 0) : stop + beyond]
    return np.flatnonzero(np.isin(dates, kept if kept.size else known[max(start - 1, 0)]))


def _in_region(
    contents: Contents, placement: Placement, subset: Subset
) -> tuple[Contents, Selection]:
    grid = placement.grid
    if grid is None or grid.crs is None or not (areas := subset.areas_for(grid)):
        return contents, {}
    in_rows, in_columns = np.zeros(grid.y.size, bool), np.zeros(grid.x.size, bool)
    boxes = list(filter(None, (_box_in(area, grid) for area in areas)))
    for west, south, east, north in boxes:
        eastward = (grid.x - west) % 360 if grid.is_geographic else grid.x - west
        in_columns |= (eastward >= 0) & (eastward <= east - west)
        in_rows |= (grid.y >= south) & (grid.y <= north)
    west, south, east, north = boxes[0] if boxes else (0, 0, 0, 0)
    column, row = grid.index(np.array((west + east) / 2), np.array((south + north) / 2))
    rows, columns = _span(in_rows, float(row)), _span(in_columns, float(column))
    axis = contents.arrays.get(placement.x.name)
    is_split = grid.wraps and in_columns[0] and in_columns[-1] and not in_columns.all()
    if is_split and axis is not None and axis.dims == placement.x.dims:
        # The box lies across the cube's seam, so its two ends are joined.
        lon = grid.x - 360 * np.round((grid.x - (west + east) / 2) / 360)
        columns = np.flatnonzero(in_columns)
        columns = columns[np.unique(lon[columns].round(4), return_index=True)[1]]
        columns = columns[:: int(np.sign(grid.dx))]
        named = {"units": "degrees_east", "standard_name": "longitude"}
        contents = contents.with_arrays(Array.of(axis.name, axis.dims, lon, **named))
    return contents, {placement.y.dims[0]: rows, placement.x.dims[0]: columns}


def _box_in(area: Area, grid: Grid) -> tuple[float, float, float, float] | None:
    """Return the box round an area in a grid's coordinates."""
    west, south, east, north = area.bounds
    if grid.is_geographic and not area.projection:
        return area.bounds
    lattice = np.meshgrid(np.linspace(west, east, _SAMPLES), np.linspace(south, north, _SAMPLES))
    if (box := extent(*convert(*lattice, area.crs, grid.crs), grid.is_geographic)) is None:
        return None
    # The samples fall short of a pole, and of the far side of a curved edge.
    across, along = (2 * (high - low) / _SAMPLES for low, high in (box[::2], box[1::2]))
    return box[0] - across, box[1] - along, box[2] + across, box[3] + along


def _span(chosen: np.ndarray, nearest: float) -> np.ndarray:
    """Return the indices from the first chosen to the last. A grid keeps at least two."""
    found = np.flatnonzero(chosen)
    start, stop = (found[0], found[-1] + 1) if found.size else (round(nearest), round(nearest) + 1)
    start = int(np.clip(start, 0, chosen.size - 2))
    return np.arange(start, np.clip(stop, start + 2, chosen.size))


def _part_of(array: Array, selection: Selection) -> Array:
    kept = [
        selection.get(dim, range(size)) for dim, size in zip(array.dims, array.shape, strict=True)
    ]
    part = replace(array, shape=tuple(map(len, kept)), fetch=partial(_fetch, array, kept))
    if part.size * part.dtype.itemsize > _MOST_BYTES_HELD:
        return part
    whole = cache(part.read)
    return replace(part, fetch=lambda index: whole()[index], chunks=None)


def _fetch(array: Array, kept: list[Any], index: tuple[slice, ...]) -> np.ndarray:
    return _gather(array, [own[part] for own, part in zip(kept, index, strict=True)], ())


def _gather(array: Array, wanted: list[Any], done: tuple[slice, ...]) -> np.ndarray:
    """Fetch the wanted indices of the axes after those `done`, as runs of neighbours."""
    if len(done) == len(wanted):
        return np.asarray(array.fetch(done))
    own = wanted[len(done)]
    runs = [own] if isinstance(own, range) else np.split(own, np.flatnonzero(np.diff(own) != 1) + 1)
    slices = (slice(int(run[0]), int(run[-1]) + 1) if len(run) else slice(0, 0) for run in runs)
    parts = [_gather(array, wanted, (*done, each)) for each in slices]
    return np.concatenate(parts, len(done)) if parts[1:] else parts[0]
