"""Polygons on a grid: the cells that they touch, and the share of each cell that they cover."""

import math

import numpy as np
import shapely

from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.granule.positions import extent, same_crs
from spatial_core.ingest.shapes.polygons import EDGE_DEGREES, Polygons

Window = tuple[slice, slice]  # Rows and columns.

_SLACK = 1e-3  # In cells, so that sharing an edge is not an overlap.
# A cell is cut into parts, so many that a polygon is about `_PARTS_ACROSS` of them wide.
_PARTS_ACROSS, _FEWEST_PARTS = 512, 4


def in_cells(polygons: Polygons, grid: Grid) -> np.ndarray:
    """Return the shapes as columns and rows, in which cell (0, 0) runs from 0 to 1 each way."""
    if grid.crs is None and polygons.crs is not None and not polygons.crs.is_geographic:
        raise InputError(
            f"{polygons.source} is in {polygons.crs.name}, and the map has no CRS. Declare the "
            "map's with --crs, or give the polygons in its own coordinates."
        )
    if grid.crs is None or (not grid.is_geographic and same_crs(polygons.crs, grid.crs)):
        shapes = polygons.shapes
    elif grid.is_geographic:
        shapes = _round_the_globe(polygons.in_degrees, float(grid.x.min()), float(grid.x.max()))
    else:
        shapes = _projected(polygons.in_degrees, grid)
    corner = np.array(grid.coordinates(np.array(-0.5), np.array(-0.5)))
    return shapely.transform(shapes, lambda points: (points - corner) / (grid.dx, grid.dy))


def _round_the_globe(shapes: np.ndarray, west: float, east: float) -> np.ndarray:
    """Move or repeat each part by whole turns, to wherever it comes near these longitudes."""

    def turned(shape: shapely.Geometry) -> shapely.Geometry:
        moved = []
        for part in shapely.get_parts(shape):
            left, _, right, _ = part.bounds
            turns = range(math.ceil((west - 10 - right) / 360), int((east + 10 - left) // 360) + 1)
            moved += [shapely.affinity.translate(part, 360 * turn) for turn in turns]
        return shapely.MultiPolygon(moved)

    return np.array([turned(shape) for shape in shapes])


def _projected(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    """Project what lies near the grid. Farther off, a projection may be torn or infinite."""
    rows, columns = grid.shape
    places = np.meshgrid(np.linspace(-2, columns + 1, 101), np.linspace(-2, rows + 1, 101))
    lon, lat = grid.to_lonlat(*grid.coordinates(*places))
    west, south, east, north = extent(lon, lat, geographic=True) or (-180, -90, 180, 90)
    margin = 0.05 * max(north - south, 1)
    west, south, east, north = west - margin, south - margin, east + margin, north + margin
    west, east = (-180, 180) if east - west > 180 or np.isnan(lon).any() else (west, east)
    south, north = max(south, -90), min(north, 90)
    # In pieces, each on one side of any meridian along which the projection is likely to be cut.
    cuts = [west, *(cut for cut in range(-360, 541, 90) if west < cut < east), east]
    pieces = shapely.box(np.add(cuts[:-1], 1e-9), south, np.subtract(cuts[1:], 1e-9), north)

    def projected(shape: shapely.Geometry) -> shapely.Geometry:
        near = shapely.intersection(shapely.get_parts(shape)[:, None], pieces).ravel()
        parts = shapely.get_parts(near[shapely.area(near) > 0])
        parts = shapely.segmentize(parts[shapely.area(parts) > 0], EDGE_DEGREES)
        found = shapely.transform(parts, grid.from_lonlat, interleaved=False)
        return shapely.MultiPolygon(list(found[np.isfinite(shapely.bounds(found)).all(axis=1)]))

    return np.array([projected(shape) for shape in _round_the_globe(shapes, west, east)])


def window_of(shapes: np.ndarray, within: Window) -> Window | None:
    """Return the rows and columns among these that the shapes' parts may reach, if any."""
    rows, columns = within
    bounds = shapely.bounds(shapely.get_parts(shapes)).reshape(-1, 4)
    low = np.maximum(np.floor(bounds[:, :2] + _SLACK), (columns.start, rows.start))
    high = np.minimum(np.ceil(bounds[:, 2:] - _SLACK), (columns.stop, rows.stop))
    if not (reaching := (low < high).all(axis=1)).any():
        return None
    (left, top), (right, bottom) = low[reaching].min(axis=0), high[reaching].max(axis=0)
    return slice(int(top), int(bottom)), slice(int(left), int(right))


def cells_under(polygons: Polygons, grid: Grid) -> np.ndarray:
    """Return the cells of which any polygon covers any part."""
    rows, columns = grid.shape
    parts = shapely.get_parts(in_cells(polygons, grid))
    parts = parts[shapely.intersects(shapely.envelope(parts), shapely.box(0, 0, columns, rows))]
    near = shapely.clip_by_rect(shapely.make_valid(parts), -2, -2, columns + 2, rows + 2)
    inner = shapely.buffer(shapely.make_valid(near), -_SLACK, join_style="bevel")
    return _burnt(inner, (slice(0, rows), slice(0, columns)), 1, all_touched=True).astype(bool)


def shares_covered(shape: shapely.Geometry, window: Window) -> np.ndarray:
    """Return the share of each cell of a window that a shape from `in_cells` covers."""
    rows, columns = (part.stop - part.start for part in window)
    parts = max(int(_PARTS_ACROSS / math.sqrt(rows * columns)), _FEWEST_PARTS)
    burnt = _burnt(np.array([shape]), window, parts)
    counts = burnt.reshape(rows, parts, -1).sum(axis=1, dtype=np.uint32)
    shares = counts.reshape(rows, columns, parts).sum(axis=2) / parts**2
    if shares.any():
        return shares
    # So small a polygon has slipped between the parts.
    touched = _burnt(np.array([shape]), window, 1, all_touched=True)
    return touched * min(shape.area, 1 / parts**2) / max(touched.sum(), 1)


def _burnt(shapes: np.ndarray, window: Window, parts: int, all_touched: bool = False) -> np.ndarray:
    from rasterio import Affine, features

    rows, columns = window
    size = parts * (rows.stop - rows.start), parts * (columns.stop - columns.start)
    if not (shapes := shapes[~shapely.is_empty(shapes)]).size:
        return np.zeros(size, np.uint8)
    # Everything is doubled, since rasterio warns of a transform that changes nothing.
    to_cells = Affine(2 / parts, 0, 2 * columns.start, 0, 2 / parts, 2 * rows.start)
    doubled = shapely.transform(shapes, lambda points: 2 * points)
    return features.rasterize(
        doubled, size, transform=to_cells, all_touched=all_touched, dtype="u1"
    )
