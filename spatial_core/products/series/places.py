"""The places of a series, and the weight that each gives to the cells of a grid."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
import shapely

from spatial_core.geometry.grid import Grid
from spatial_core.ingest.granule.read_request import Hints
from spatial_core.ingest.shapes.cover import Window, in_cells, shares_covered, window_of
from spatial_core.ingest.shapes.names import NoSuchColumn, made_distinct
from spatial_core.ingest.shapes.points import Points, read_points
from spatial_core.ingest.shapes.polygons import Polygons, read_polygons
from spatial_core.products.archive.writing import CHUNK_SIDE

_AREA_SAMPLES = 4096  # Of a projected window. A cell's area changes slowly.


class Weights(NamedTuple):
    """What the places take from one chunk of a map."""

    window: Window
    cells: np.ndarray  # Flat indices in the window.
    matrix: sp.csr_array  # By place and cell.


class Places(Protocol):
    @property
    def source(self) -> str: ...

    @property
    def names(self) -> list[str]: ...

    def weights(self, grid: Grid) -> Iterator[Weights]: ...

    def totals(self, grid: Grid) -> np.ndarray | None:
        """Return what each place's weights would add up to on a map that held all of it."""


@dataclass(frozen=True, eq=False)
class Areas:
    """Polygons, each of which weighs a cell by the area that it covers there."""

    source: str
    names: list[str]
    polygons: Polygons

    def weights(self, grid: Grid) -> Iterator[Weights]:
        shapes = in_cells(self.polygons, grid)
        tree = shapely.STRtree(shapes)
        for rows, columns in chunks_of(grid):
            near = tree.query(shapely.box(columns.start, rows.start, columns.stop, rows.stop))
            found = []
            for place in near:
                if window := window_of(shapes[[place]], (rows, columns)):
                    own = shares_covered(shapes[place], window) * _cell_areas(grid, window)
                    row, column = np.nonzero(own)
                    at = row + window[0].start, column + window[1].start
                    found.append((np.full(row.size, place), *at, own[row, column]))
            if sum(own[0].size for own in found):
                yield _weights(len(self.names), *map(np.concatenate, zip(*found, strict=True)))

    def totals(self, grid: Grid) -> np.ndarray:
        on_plane = grid.crs is None
        return shapely.area(self.polygons.shapes) if on_plane else self.polygons.areas_km2()


@dataclass(frozen=True, eq=False)
class Spots:
    """Points, each of which takes the cell that holds it."""

    source: str
    names: list[str]
    points: Points

    def weights(self, grid: Grid) -> Iterator[Weights]:
        for places, rows, columns in by_chunk(self.points.cells(grid), grid):
            yield _weights(len(self.names), places, rows, columns, np.ones(places.size))

    def totals(self, grid: Grid) -> np.ndarray:
        return np.ones(len(self.names))


class WholeMap:
    """All the cells that have a value, by their areas."""

    source = "The map"

    @property
    def names(self) -> list[str]:
        return ["whole map"]

    def weights(self, grid: Grid) -> Iterator[Weights]:
        for window in chunks_of(grid):
            areas = _cell_areas(grid, window).ravel()
            yield Weights(window, np.arange(areas.size), sp.csr_array(areas[None]))

    def totals(self, grid: Grid) -> None:
        return None


def read_places(area: Any, points: Any, label: str | None, hints: Hints) -> list[Places]:
    """Read the polygons and the points that are given, with names that differ among them all."""
    polygons = None if area is None else read_polygons(area, label)
    try:
        spots = None if points is None else read_points(points, label, hints)
    except NoSuchColumn:
        if polygons is None:
            raise
        spots = read_points(points, None, hints)
    given = [each for each in (polygons, spots) if each is not None]
    source = " with ".join(each.source for each in given)
    names = made_distinct([name for each in given for name in each.names], source)
    places: list[Places] = []
    if polygons is not None:
        places.append(Areas(polygons.source, names[: len(polygons.names)], polygons))
    if spots is not None:
        places.append(Spots(spots.source, names[-len(spots.names) :], spots))
    return places or [WholeMap()]


def chunks_of(grid: Grid) -> Iterator[Window]:
    rows, columns = grid.shape
    for top, left in itertools.product(range(0, rows, CHUNK_SIDE), range(0, columns, CHUNK_SIDE)):
        yield slice(top, min(top + CHUNK_SIDE, rows)), slice(left, min(left + CHUNK_SIDE, columns))


def by_chunk(cells: np.ndarray, grid: Grid) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the positions, rows and columns of the cells in each chunk. -1 is in none."""
    rows, columns = np.divmod(cells, grid.x.size)
    chunks = np.where(cells < 0, -1, rows // CHUNK_SIDE * grid.x.size + columns // CHUNK_SIDE)
    for chunk in np.unique(chunks[chunks >= 0]):
        own = np.flatnonzero(chunks == chunk)
        yield own, rows[own], columns[own]


def window_round(rows: np.ndarray, columns: np.ndarray) -> tuple[Window, np.ndarray]:
    """Return the least window that holds these cells, and their flat indices in it."""
    top, left, right = int(rows.min()), int(columns.min()), int(columns.max()) + 1
    window = slice(top, int(rows.max()) + 1), slice(left, right)
    return window, (rows - top) * (right - left) + columns - left


def _weights(
    count: int, places: np.ndarray, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> Weights:
    window, flat = window_round(rows, columns)
    cells, column = np.unique(flat, return_inverse=True)
    return Weights(window, cells, sp.csr_array((weights, (places, column)), (count, cells.size)))


def _cell_areas(grid: Grid, window: Window) -> np.ndarray:
    """Return the areas in km², or in a plane's own units."""
    y, x = grid.y[window[0]], grid.x[window[1]]
    if grid.crs is None or grid.is_geographic:
        column = grid.cell_areas(np.full(y.size, x[0]), y)
        return np.broadcast_to(column[:, None], (y.size, x.size))
    step = math.ceil(math.sqrt(x.size * y.size / _AREA_SAMPLES))
    sampled = grid.cell_areas(*np.meshgrid(x[::step], y[::step]))
    known = sampled[np.isfinite(sampled)]  # The rest lie off the globe, or at its very edge.
    sampled = np.nan_to_num(sampled, nan=np.median(known) if known.size else 0)
    return sampled.repeat(step, axis=0).repeat(step, axis=1)[: y.size, : x.size]
