"""Deciding which inputs have a say in the output grid, and saying when one changes it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS

from spatial_core.errors import InputError, NoObservations, warn
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.cf.variables import plain_name
from spatial_core.ingest.granule.contents import Contents
from spatial_core.ingest.granule.positions import convert, same_crs
from spatial_core.ingest.granule.record import Bounds
from spatial_core.ingest.shapes.cover import in_cells, window_of
from spatial_core.ingest.shapes.polygons import Polygons
from spatial_core.planning.output_grid import (
    BoxMisses,
    box_around,
    choose_grid,
    cropped_to,
    joined_grid,
)
from spatial_core.planning.rasters.raster import scene_of
from spatial_core.planning.rasters.resampling import from_raster
from spatial_core.planning.selection import PlanInput, names_of
from spatial_core.planning.sources.footprints import finest_inputs

_TO_CHOOSE = "Choose whose grid to keep with --grid SOURCE or --grid FILE (`grid.like` in a recipe)"


@dataclass(frozen=True)
class GridRequest:
    """What the user asks of the output grid."""

    bbox: Bounds | None
    resolution: float | None
    crs: CRS | None
    like: str | Path | None  # A source, an input's name or a raster file.
    in_record: bool
    published: Mapping[str, Any] | None  # The `grid_settings` of a record's other days.
    polygons: Polygons | None = None  # Those of the mask.


def plan_grid(inputs: Sequence[PlanInput], asked: GridRequest) -> Grid:
    """Return the output grid. Without a box, polygons keep the rows and columns that they reach."""
    if (polygons := asked.polygons) is None or asked.bbox is not None:
        return _whole_grid(inputs, asked)
    box = None if inputs[0].crs is None else box_around(polygons.box(), inputs, asked.resolution)
    try:
        grid = _whole_grid(inputs, replace(asked, bbox=box))
    except BoxMisses:
        raise _polygons_miss(polygons, inputs) from None
    rows, columns = grid.shape
    if (window := window_of(in_cells(polygons, grid), (slice(0, rows), slice(0, columns)))) is None:
        raise _polygons_miss(polygons, inputs)
    y, x = (
        axis[min(part.start, axis.size - 2) : max(part.stop, part.start + 2)]
        for axis, part in zip((grid.y, grid.x), window, strict=True)
    )
    return Grid(x, y, grid.crs)


def _polygons_miss(polygons: Polygons, inputs: Sequence[PlanInput]) -> InputError:
    return InputError(
        f"{polygons.source}: no polygon of the mask reaches {names_of(inputs)}. Check their CRS; "
        "`spatial-core inspect` gives an input's bounds."
    )


def _whole_grid(inputs: Sequence[PlanInput], asked: GridRequest) -> Grid:
    """Return the grid of the box. Stations have no say beside pixels that outnumber them."""
    if asked.like is not None:
        return _grid_like(inputs, asked)
    main = [entry for entry in inputs if not entry.is_table]
    tables = [entry for entry in inputs if entry.is_table]
    if not (main and tables and asked.resolution is None and _are_few(tables, main)):
        main, tables = list(inputs), []
    grid = _grid_of(main, asked)
    if tables and asked.published and not _has_cells(grid, asked.published):
        shared = _grid_of(inputs, asked)
        if _has_cells(shared, asked.published):  # A record that its stations shaped stays so.
            grid, tables = shared, []
    if asked.bbox is None:
        _warn_of_rows_outside(tables, grid)
    if asked.resolution is None:
        _warn_of_lost_cells(inputs, grid, asked)
    return grid


def grid_settings(grid: Grid) -> dict[str, Any]:
    authority = None if grid.crs is None else grid.crs.to_authority(min_confidence=100)
    return {
        "crs": ":".join(authority) if authority else grid.crs and grid.crs.to_wkt(),
        "shape": list(grid.shape),
        "first_centre": [float(grid.x[0]), float(grid.y[0])],
        "step": [grid.dx, grid.dy],
    }


def _has_cells(grid: Grid, settings: Mapping[str, Any]) -> bool:
    return bool(np.allclose([grid.dx, grid.dy], settings["step"], rtol=1e-4, atol=0))


def _grid_of(inputs: Sequence[PlanInput], asked: GridRequest) -> Grid:
    for_grid = _of_days_to_map(inputs)
    if not asked.in_record:  # A record keeps its grid, whichever sources a night has.
        finest = finest_inputs(inputs)
        if len(finest) < len(inputs) and asked.resolution is None:
            finest_today = _of_days_to_map(finest)
            for_grid = finest_today if asked.bbox is None else [*for_grid, *finest_today]
    return choose_grid(for_grid, asked.bbox, asked.resolution, asked.crs)


def _of_days_to_map(inputs: Sequence[PlanInput]) -> Sequence[PlanInput]:
    """Leave out other days' swaths, which may lie anywhere and must not widen the grid."""
    narrowed = (replace(entry, reach=(0, 0)) for entry in inputs if entry.date or entry.span)
    own = [entry for entry in narrowed if any(map(entry.reaches, entry.days))]
    return own if any(entry.chunks_wanted for entry in own) else inputs


def _are_few(tables: Sequence[PlanInput], others: Sequence[PlanInput]) -> bool:
    """Tell whether the tables hold fewer places than the largest other input has cells."""
    room = max(
        entry.granule.n_kept * bool(entry.chunks_wanted)
        if entry.grid is None
        else entry.grid.x.size * entry.grid.y.size
        for entry in others
    )
    if sum(entry.granule.n_kept for entry in tables) < room:
        return True
    loaded = (chunk.load() for entry in tables for chunk in entry.chunks_wanted)
    places = [np.unique(pixels.x + 1j * pixels.y) for pixels in loaded]
    return not places or np.unique(np.concatenate(places)).size < room


def _warn_of_rows_outside(tables: Sequence[PlanInput], grid: Grid) -> None:
    outside = dict.fromkeys(tables, 0)
    for entry in tables:
        for pixels in (chunk.load() for chunk in entry.chunks_wanted):
            cells = grid.cell(*convert(pixels.x, pixels.y, entry.crs, grid.crs))
            outside[entry] += int(np.count_nonzero(cells < 0))
    if count := sum(outside.values()):
        warn(
            f"{names_of(e for e in tables if outside[e])}: rows outside the main input's grid are "
            f"left out ({count:,} of them). To map them too, give --resolution."
        )


def _warn_of_lost_cells(inputs: Sequence[PlanInput], grid: Grid, asked: GridRequest) -> None:
    """Warn if the input with the most pixels would have kept its own cells but for the others."""
    main = max(inputs, key=lambda entry: entry.granule.n_kept)
    if main.grid is None or joined_grid([grid, main.grid]) is not None:
        return
    if asked.crs is not None and not same_crs(asked.crs, main.crs):
        return
    others = [e for e in inputs if e.grid is None or joined_grid([main.grid, e.grid]) is None]
    if others:
        units = "°" if grid.is_geographic else ""
        warn(
            f"The grid of {main.granule.name} is not kept, because of {names_of(others)} on other "
            f"cells. The map has {grid.y.size} by {grid.x.size} cells of {abs(grid.dy):.4g}"
            f"{units}. {_TO_CHOOSE}, or give --resolution."
        )


def _grid_like(inputs: Sequence[PlanInput], asked: GridRequest) -> Grid:
    like, path = str(asked.like), Path(str(asked.like)).expanduser()
    if asked.resolution is not None:
        raise InputError(f"--grid {like} and --resolution both set the cells. Give only one.")
    named = [entry for entry in inputs if _is_called(entry, like)]
    if not named and path.exists():
        return _fitted_to(grid_of_file(path), inputs, asked)
    if not named:
        sources = ", ".join(sorted({entry.granule.source for entry in inputs}))
        # A record's source may be absent for a night.
        raise (NoObservations if asked.in_record else InputError)(
            f"The grid is to be that of {like}, which is neither a file nor a source with a "
            f"granule here. Give a raster file, or one of: {sources}."
        )
    if asked.crs is not None and named[0].grid and not same_crs(asked.crs, named[0].crs):
        raise InputError(f"--grid {like} is not in the CRS that --crs names. Give only one.")
    return choose_grid(_of_days_to_map(named), asked.bbox, None, asked.crs)


def _is_called(entry: PlanInput, name: str) -> bool:
    """Match an input's name, or its source, or either part of a source such as SOURCE/SENSOR."""
    source = entry.granule.source
    return name == entry.granule.name or plain_name(name) in map(
        plain_name, (source, *source.split("/"))
    )


def grid_of_file(path: Path) -> Grid:
    (grid,) = from_raster(path, _grid_in)
    return grid


def _grid_in(contents: Contents) -> Iterator[Grid]:
    if (grid := scene_of(contents, "grid").placement.grid) is None:
        raise InputError(f"{contents.name} has no regular grid, so --grid cannot copy it.")
    yield grid


def _fitted_to(grid: Grid, inputs: Sequence[PlanInput], asked: GridRequest) -> Grid:
    """Give a file's grid any CRS that is declared, and crop it to the box."""
    grid = Grid(grid.x, grid.y, grid.crs or asked.crs)
    if (grid.crs is None) != (inputs[0].crs is None):
        lacking = asked.like if grid.crs is None else names_of(inputs)
        raise InputError(f"{lacking}: there is no CRS, which --grid needs. Declare it with --crs.")
    if asked.crs and inputs[0].granule.crs and not same_crs(asked.crs, grid.crs):
        raise InputError(f"--grid {asked.like} is not in the CRS that --crs names. Give only one.")
    return cropped_to(grid, asked.bbox, str(asked.like))
