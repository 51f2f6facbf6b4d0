"""Choosing the product's cells: the inputs' own, joined and cropped, or a new regular grid."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from pyproj import CRS

from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.granule.positions import (
    LONLAT,
    centre_blocks,
    convert,
    extent,
    joint_extent,
    same_crs,
    units_per_degree,
)
from spatial_core.ingest.granule.record import Bounds
from spatial_core.planning.selection import PlanInput, names_of

MAX_GRID_CELLS = 3_000_000_000  # The globe at 0.005°.
_LATTICE_TOLERANCE = 0.05  # In cells. Float32 coordinates are seldom better than a hundredth.


class BoxMisses(InputError):
    """A box holds too little of the grid that was to be cropped to it."""


def choose_grid(
    inputs: Sequence[PlanInput], bbox: Bounds | None, resolution: float | None, crs: CRS | None
) -> Grid:
    """Choose the output grid: the inputs' own cells if possible, else a new regular grid.

    The inputs must either all have a CRS or all lie on a plane.
    """
    on_plane = inputs[0].crs is None
    box = None if bbox is None else _checked_box(bbox, on_plane)
    if resolution is not None and not 0 < resolution <= 90:
        raise InputError(f"--resolution {resolution} is out of range. Give degrees, up to 90.")
    if resolution is not None and on_plane:
        raise InputError(
            f"{names_of(inputs)}: there is no CRS, so --resolution in degrees has no meaning. "
            "Declare the CRS with --crs, or leave --resolution out."
        )

    grids = [entry.grid for entry in inputs if entry.grid is not None]
    if len(grids) == len(inputs) and resolution is None:
        own = joined_grid(grids) if crs is None or same_crs(crs, inputs[0].crs) else None
        if own is not None:
            return cropped_to(own, bbox, names_of(inputs))

    target = None if on_plane else crs or LONLAT
    geographic = target is not None and target.is_geographic
    area = _data_extent(inputs, target) if box is None else _box_extent(box, target)
    if area is None:
        raise InputError(
            f"{names_of(inputs)}: the area to map cannot be drawn in the output CRS. Choose "
            "another --crs or --bbox."
        )
    if resolution is not None and target is not None:
        dx = dy = resolution * units_per_degree(target)
    else:
        dx = dy = _pixel_spacing(inputs, target)
        if geographic:  # Meridians converge: keep cells near the pixels' size on the ground.
            dx *= min(4, int(1 / math.cos(math.radians((area[1] + area[3]) / 2))))
    _require_workable_size((area[3] - area[1]) / dy, (area[2] - area[0]) / dx)
    if box is None or not geographic:
        area = _snapped(area, dx, dy)
    return _covering_grid(area, dx, dy, target)


def box_around(inner: Bounds, inputs: Sequence[PlanInput], resolution: float | None) -> Bounds:
    """Widen a box to whole cells, so far that it holds the centre of each cell that it touches."""
    dy = resolution or _pixel_spacing(inputs, LONLAT)
    west, south, east, north = inner
    farthest = min(max(abs(south), abs(north)), 89)
    # Twelve cells are a whole number of any wider ones that a high latitude gets.
    dx, across = 12 * dy, 2 * dy / math.cos(math.radians(farthest))
    west, east = math.floor((west - across) / dx) * dx, math.ceil((east + across) / dx) * dx
    south, north = (math.floor(south / dy) - 2) * dy, (math.ceil(north / dy) + 2) * dy
    west, east = (-180, 180) if east - west >= 360 else (west, east)
    return west, max(south, -90), east, min(north, 90)


def grid_of_box(bbox: Bounds, resolution: float, crs: CRS) -> Grid | None:
    """Return the grid that these settings give any inputs, or None if the CRS cannot show it."""
    if (area := _box_extent(_checked_box(bbox, False), crs)) is None:
        return None
    step = resolution * units_per_degree(crs)
    _require_workable_size((area[3] - area[1]) / step, (area[2] - area[0]) / step)
    return _covering_grid(
        area if crs.is_geographic else _snapped(area, step, step), step, step, crs
    )


def _checked_box(bbox: Bounds, on_plane: bool) -> Bounds:
    """Validate a box, and put its east beyond its west: past 180 across the antimeridian."""
    if len(bbox) == 4 and np.isfinite(bbox).all():
        west, south, east, north = map(float, bbox)
        if not on_plane and east < west:
            east += 360
        on_earth = south >= -90 and north <= 90 and abs(west) <= 360 and east - west <= 360
        if west < east and south < north and (on_plane or on_earth):
            return west, south, east, north
    raise InputError(
        f"--bbox {_box_text(bbox)} is not a box. Give west, south, east and north in degrees, with "
        "south below north and both within ±90."
    )


def _box_text(bbox: Bounds) -> str:
    return " ".join(f"{edge:g}" for edge in bbox)


def cropped_to(own: Grid, bbox: Bounds | None, names: str) -> Grid:
    """Return the part in the box of a grid, which is that of the files with these names."""
    grid = own if bbox is None else _cropped_grid(own, _checked_box(bbox, own.crs is None))
    if grid is None:
        raise BoxMisses(
            f"{names}: --bbox {_box_text(bbox or (0, 0, 0, 0))} holds no pixel, or fewer than 2 by "
            "2 cells. Widen it, or add files that cover it; `spatial-core inspect` gives an "
            "input's bounds."
        )
    _require_workable_size(*grid.shape)
    return grid


def _covered_points(entry: PlanInput) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the x and y of a gridded input's cells, cloudy or not, else of its pixels."""
    if entry.grid is None:
        for chunk in entry.chunks_wanted:
            pixels = chunk.load()
            yield pixels.x, pixels.y
        return
    domain = entry.granule.domain
    for rows, x, y in centre_blocks(entry.grid):
        yield (x, y) if domain is None else (x[domain[rows]], y[domain[rows]])


def _data_extent(inputs: Sequence[PlanInput], target: CRS | None) -> Bounds | None:
    geographic = target is not None and target.is_geographic
    boxes = [
        extent(*convert(x, y, entry.crs, target), geographic)
        for entry in inputs
        for x, y in _covered_points(entry)
    ]
    return joint_extent([box for box in boxes if box is not None], geographic)


def _box_extent(box: Bounds, target: CRS | None) -> Bounds | None:
    if target is None or target.is_geographic:
        return box
    lon, lat = np.meshgrid(np.linspace(box[0], box[2], 361), np.linspace(box[1], box[3], 181))
    return extent(*convert(lon, lat, LONLAT, target), geographic=False)


def _pixel_spacing(inputs: Sequence[PlanInput], target: CRS | None) -> float:
    """Return the finest input's spacing in the target's units, as a round number."""
    spacings = []
    for entry in inputs:
        spacing = entry.granule.spacing if entry.grid is None else abs(entry.grid.dy)
        if spacing is not None and entry.crs is not None and target is not None:
            spacing *= units_per_degree(target) / units_per_degree(entry.crs)
        if spacing is not None:
            spacings.append(spacing)
    if not spacings:
        raise InputError(
            f"{names_of(inputs)}: there are too few places to show a pixel spacing. Give "
            "--resolution and --bbox."
        )
    finest = min(spacings)
    power = math.floor(math.log10(finest))
    choices = [float(f"{lead}e{power}") for lead in (1, 2, 2.5, 4, 5, 10)]
    return min(choices, key=lambda choice: abs(math.log(choice / finest)))


def _snapped(area: Bounds, dx: float, dy: float) -> Bounds:
    """Widen an area to multiples of the step, so that the grids of different days line up."""
    west, south = math.floor(area[0] / dx), math.floor(area[1] / dy)
    east = max(math.ceil(area[2] / dx), west + 2)
    north = max(math.ceil(area[3] / dy), south + 2)
    # A point exactly on an outer edge could be lost to rounding.
    west, south = west - (west * dx >= area[0]), south - (south * dy >= area[1])
    east, north = east + (east * dx <= area[2]), north + (north * dy <= area[3])
    return west * dx, south * dy, east * dx, north * dy


def _covering_grid(area: Bounds, dx: float, dy: float, crs: CRS | None) -> Grid:
    west, south, east, north = area
    geographic = crs is not None and crs.is_geographic
    if geographic:
        south, north = max(south, -90), min(north, 90)
    columns = max(2, math.ceil((east - west) / dx - 1e-6))
    rows = max(2, math.ceil((north - south) / dy - 1e-6))
    if geographic:
        if columns * dx > 360 - dx / 2:  # Cells must meet exactly round the globe.
            columns = round(360 / dx)
            dx, west = 360 / columns, -180 if west < -180 else west
        if rows * dy > 180:
            rows = round(180 / dy)
            dy, south = 180 / rows, -90
        south = min(south, 90 - rows * dy)
    _require_workable_size(rows, columns)
    x, y = west + (np.arange(columns) + 0.5) * dx, south + (np.arange(rows) + 0.5) * dy
    # So that 10.05 is not stored as 10.049999999999999.
    return Grid(x.round(10), y.round(10), crs) if geographic else Grid(x, y, crs)


def _require_workable_size(rows: float, columns: float) -> None:
    if rows * columns > MAX_GRID_CELLS:
        raise InputError(
            f"The output grid would have {rows:,.0f} by {columns:,.0f} cells, and the limit is "
            f"{MAX_GRID_CELLS:,} in all. Give a coarser --resolution or a smaller --bbox."
        )


def joined_grid(grids: Sequence[Grid]) -> Grid | None:
    """Return the smallest grid that has all their cells, or None if they share no lattice."""
    first = grids[0]
    columns, rows = [np.arange(first.x.size)], [np.arange(first.y.size)]
    wrapped = columns.copy()
    for grid in grids[1:]:
        if not same_crs(grid.crs, first.crs):
            return None
        if np.array_equal(grid.x, first.x) and np.array_equal(grid.y, first.y):
            continue
        column, row = first.index(grid.x, grid.y)
        if not (_on_lattice(column, grid.dx / first.dx) and _on_lattice(row, grid.dy / first.dy)):
            return None
        wrapped.append(np.rint(column))
        columns.append(np.rint((grid.x - first.x[0]) / first.dx))
        rows.append(np.rint(row))
    # Longitudes stay as stated unless the way across the antimeridian is shorter.
    stated, shortest = np.concatenate(columns), np.concatenate(wrapped)
    x = _extended(first.x, first.dx, shortest if np.ptp(shortest) < np.ptp(stated) else stated)
    if first.is_geographic:
        x = x[: round(360 / abs(first.dx))]  # Some global grids repeat their first column.
        if x.min() < -180 <= first.x.min():
            x = x + 360
    return Grid(x, _extended(first.y, first.dy, np.concatenate(rows)), first.crs)


def _on_lattice(index: np.ndarray, step: float) -> bool:
    return (
        max(abs(abs(step) - 1), float(np.abs(index - np.rint(index)).max())) <= _LATTICE_TOLERANCE
    )


def _extended(axis: np.ndarray, step: float, indices: np.ndarray) -> np.ndarray:
    before = axis[0] + step * np.arange(indices.min(), 0)
    after = axis[0] + step * np.arange(axis.size, indices.max() + 1)
    return np.concatenate([before, axis, after])


def _cropped_grid(grid: Grid, box: Bounds) -> Grid | None:
    """Return the rows and columns with a cell centre in the box; None if under two of either.

    The box is in degrees, or in a plane's own units, and its east is not below its west.
    """
    west, south, east, north = box
    if grid.crs is not None and grid.crs.is_projected:
        in_rows, in_columns = np.zeros(grid.y.size, bool), np.zeros(grid.x.size, bool)
        for rows, x, y in centre_blocks(grid):
            lon, lat = convert(x, y, grid.crs, LONLAT)
            inside = ((lon - west) % 360 <= east - west) & (lat >= south) & (lat <= north)
            in_rows[rows] = inside.any(axis=1)
            in_columns |= inside.any(axis=0)
    else:
        slack = 1e-3 * abs(grid.dx)  # A centre on the edge is inside, float32 or not.
        in_rows = (grid.y >= south - slack) & (grid.y <= north + slack)
        eastward = (grid.x - west + slack) % 360 if grid.is_geographic else grid.x - west + slack
        in_columns = (eastward >= 0) & (eastward <= east - west + 2 * slack)
    if in_rows.sum() < 2 or in_columns.sum() < 2:
        return None

    columns = _span(grid.x, in_columns)
    if grid.wraps and columns.size > in_columns.sum():  # The box lies across the grid's seam.
        columns = grid.x[in_columns]
        columns = np.unique(columns - 360 * np.floor((columns - west + slack) / 360))
        columns = columns if grid.dx > 0 else columns[::-1]
    return Grid(columns, _span(grid.y, in_rows), grid.crs)


def _span(axis: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    index = np.flatnonzero(chosen)
    return axis[index[0] : index[-1] + 1]
