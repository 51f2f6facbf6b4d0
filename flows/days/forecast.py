"""Refusing, before anything is downloaded, a recipe whose grid the workers could never fit."""

import math
from pathlib import Path

import numpy as np
from pyproj import CRS

from spatial_core.cluster.memory import GIB, PROCESS_BYTES, Memory
from spatial_core.engines.registry import bytes_per_vertex, has_panels
from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.granule.positions import LONLAT, parse_crs
from spatial_core.panels.memory import require_room
from spatial_core.planning.grid_choice import grid_of_file
from spatial_core.planning.masks import cells_touching
from spatial_core.planning.outline import PANEL_SIZE, panel_size
from spatial_core.planning.output_grid import grid_of_box

from ..recipes.schema import Recipe

_TILE_CELLS, _TILE_METRES = 1200, 1111950.519767  # Of the coarsest tiles, which have 1 km cells.
_SINUSOIDAL = "+proj=sinu +R=6371007.181"


def refuse_if_too_large(recipe: Recipe, memory: Memory, searches: bool) -> None:
    """Raise InputError if the grid is known from the recipe alone, and cannot be fitted.

    Unless the run `searches` for its granules, the recipe's tiles say nothing of them.
    """
    if (grid := _stated_grid(recipe, searches)) is None:
        return
    options, window = recipe.options, recipe.window
    days = window.before + 1 + window.after if window else 1
    if size := panel_size(grid, recipe.panels):
        require_room(grid, size, grid.wraps, options, days, memory)
    elif options.engine is not None and has_panels(options.engine):
        each, _ = bytes_per_vertex(options.engine, days)
        # The mask is slow to make, and most grids would fit without one.
        if PROCESS_BYTES + each * grid.x.size * grid.y.size > memory.driver:
            needed = PROCESS_BYTES + each * _fewest_vertices(grid, recipe.grid.mask)
            if needed > memory.driver:
                raise InputError(
                    f"One fit of {grid.y.size:,} by {grid.x.size:,} cells needs at least "
                    f"{math.ceil(needed / GIB)} GiB on this machine, which has "
                    f"{memory.driver / GIB:.1f}. Fit it in panels, with `panel_size: "
                    f"{PANEL_SIZE}` under `fit`."
                )


def _stated_grid(recipe: Recipe, searches: bool) -> Grid | None:
    stated = recipe.grid
    if (box := recipe.region) is not None and stated.resolution is not None:
        west, south, east, north = box
        crs = parse_crs(stated.crs) if stated.crs else LONLAT
        return grid_of_box((west, south, east, north), stated.resolution, crs)
    if box is not None or stated.resolution is not None or stated.crs is not None:
        return None
    if stated.like is not None:
        return grid_of_file(Path(stated.like)) if Path(stated.like).is_absolute() else None
    if not (searches and recipe.search.tiles):
        return None
    places = np.array([(int(tile[1:3]) - 18, int(tile[4:]) - 9) for tile in recipe.search.tiles])
    x, y = (
        (np.arange(_TILE_CELLS * own.min(), _TILE_CELLS * (own.max() + 1)) + 0.5) / _TILE_CELLS
        for own in places.T
    )
    return Grid(_TILE_METRES * x, -_TILE_METRES * y, CRS(_SINUSOIDAL))


def _fewest_vertices(grid: Grid, mask: str | None) -> float:
    """Return the least that a mesh can have. By default the mask may be the land or the sea."""
    widths = np.cos(np.radians(grid.y)) if grid.is_geographic else np.ones(grid.y.size)
    if mask == "none":
        return float(widths.sum() * grid.x.size)
    if grid.crs is None or mask not in (None, "land", "sea"):
        return 0.0
    surfaces = (each for each in ("land", "sea") if mask in (None, each))
    return min(float(widths @ cells_touching(grid, each).sum(axis=1)) for each in surfaces)  # type: ignore[arg-type]
