"""Spreading a change in some cells of a map into the gaps beside them.

The change falls off as a membrane would that is held at zero in the observed cells, and so passes
neither pixels nor land. That is the exact update for a field whose increments are independent.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import map_coordinates
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from spatial_core.geometry.grid import Grid

_LENGTH_KM = 100.0  # Where nothing is observed, a change falls to 1/e over this distance.
REACH_KM = 3 * _LENGTH_KM
_PLANE_CELL_KM = 4.0  # A grid with no CRS is taken to have cells of a usual size.
_MOST_UNKNOWNS = 200_000  # With more, the membrane is solved on blocks of cells.


def places_km(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the positions (..., 3) of these rows and columns, which may be fractional."""
    places = grid.positions(*grid.coordinates(columns, rows))
    return places * (_PLANE_CELL_KM / abs(grid.dx)) if grid.crs is None else places


def spread(
    grid: Grid, mask: np.ndarray, changed: np.ndarray, free: np.ndarray, changes: np.ndarray
) -> np.ndarray:
    """Carry each row of `changes` from the `changed` cells to the `free` ones.

    The mask's other cells are held at zero. The result has the shape (row, free cell).
    """
    side = math.ceil(math.sqrt(mask.size / _MOST_UNKNOWNS))
    if side > 1:
        near = _within_reach(grid, _counts(changed, side) > 0, _counts(free, side) > 0, side)
        side = max(1, math.ceil(side * math.sqrt(near.sum() / _MOST_UNKNOWNS)))
    sources, water = _counts(changed, side), _counts(mask, side)
    only_free = (water > 0) & (_counts(free, side) == water)
    unknown = _within_reach(grid, sources > 0, only_free, side)
    rows, columns = np.nonzero(changed)
    block = rows // side * sources.shape[1] + columns // side
    maps = np.stack([np.bincount(block, each, sources.size) for each in changes])
    maps = maps / np.maximum(sources.ravel(), 1)
    if unknown.any():
        maps[:, unknown.ravel()] = _membrane(grid, water > 0, unknown, maps, side)
    if side == 1:
        return maps[:, free.ravel()]
    at = (np.array(np.nonzero(free)) - (side - 1) / 2) / side
    weight, *carried = (
        map_coordinates(each.reshape(water.shape), at, order=1, mode="nearest")
        for each in (1.0 * (water > 0), *maps)
    )
    return np.array(carried) / weight


def _counts(cells: np.ndarray, side: int) -> np.ndarray:
    rows, columns = (np.arange(0, size, side) for size in cells.shape)
    return np.add.reduceat(np.add.reduceat(cells, rows, 0, np.int32), columns, 1)


def _centres(grid: Grid, rows: np.ndarray, columns: np.ndarray, side: int) -> np.ndarray:
    middle, (height, width) = (side - 1) / 2, grid.shape
    rows = np.minimum(rows * side + middle, height - 1)
    return np.nan_to_num(places_km(grid, rows, np.minimum(columns * side + middle, width - 1)))


def _within_reach(grid: Grid, sources: np.ndarray, blocks: np.ndarray, side: int) -> np.ndarray:
    edge, places = (_centres(grid, r, c, side) for r, c in map(np.nonzero, (sources, blocks)))
    tree, near = KDTree(edge), blocks.copy()
    # A rough distance will do, and an exact one to a long edge is slow to find.
    near[blocks] = tree.query(places, eps=0.5, distance_upper_bound=1.5 * REACH_KM)[0] < REACH_KM
    return near


def _membrane(
    grid: Grid, water: np.ndarray, unknown: np.ndarray, maps: np.ndarray, side: int
) -> np.ndarray:
    """Solve the screened Laplace equation in the unknown blocks, by finite volumes."""
    (height, width), (rows, columns) = water.shape, np.nonzero(unknown)
    here = _centres(grid, rows, columns, side)
    links, extents = [], np.zeros((2, rows.size))
    for axis, (down, along) in ((0, (1, 0)), (0, (-1, 0)), (1, (0, 1)), (1, (0, -1))):
        row, column = (rows + down).clip(0, height - 1), columns + along
        column = column % width if grid.wraps else column.clip(0, width - 1)
        length = np.linalg.norm(_centres(grid, row, column, side) - here, axis=-1)
        extents[axis] = np.maximum(extents[axis], length)
        links.append((axis, row * width + column, water[row, column] & (length > 1e-6), length))
    extents = np.maximum(extents, 1e-3)
    weights = np.concatenate([j * extents[1 - a] / np.maximum(d, 1e-6) for a, _, j, d in links])
    ends = np.tile(np.arange(rows.size), 4), np.concatenate([link[1] for link in links])
    coupling = sp.csr_matrix((weights, ends), (rows.size, water.size))
    diagonal = np.asarray(coupling.sum(axis=1)).ravel() + extents.prod(axis=0) / _LENGTH_KM**2
    system = sp.diags(diagonal) - coupling[:, np.flatnonzero(unknown)]
    return splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A").solve(coupling @ maps.T).T
