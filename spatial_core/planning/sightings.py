"""Finding the batches that reach the mask, and the true cause when there are none."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from spatial_core.errors import NoObservations
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.granule.positions import LONLAT, centre_blocks, convert
from spatial_core.ingest.granule.quantities import unit_offset
from spatial_core.planning.batches import ChunkBatch, tile_of
from spatial_core.planning.masks import TO_MAP_LAKES, MaskChoice
from spatial_core.planning.selection import Each, PlanInput, names_of, screened_out
from spatial_core.planning.sources.time_of_day import Sighting
from spatial_core.planning.sources.traits import StatedTraits, overpasses_of


def find_sightings(
    inputs: Sequence[PlanInput],
    timed: set[PlanInput],
    grid: Grid,
    cells: np.ndarray,
    units: str,
    stated: Mapping[str, StatedTraits],
    each: Each = map,
) -> tuple[list[Sighting], int]:
    """Return the batches that reach the mask, and how many pixels lie on the grid."""
    overpasses = overpasses_of(inputs)
    errors = {source: own.uncertainty.independent for source, own in stated.items()}
    tasks = [(e, overpasses[e], errors.get(e.granule.source), e in timed) for e in inputs]
    found = list(each(partial(_sightings_in, grid, cells.ravel(), units), tasks))
    return [own for sightings, _ in found for own in sightings], sum(count for _, count in found)


def _sightings_in(
    grid: Grid, mask: np.ndarray, units: str, task: tuple[PlanInput, str, float | None, bool]
) -> tuple[list[Sighting], int]:
    entry, overpass, error, is_timed = task
    offset, sightings, on_grid = unit_offset(entry.granule.units, units), [], 0
    for chunk in entry.chunks_wanted:
        batch = ChunkBatch(chunk, entry.crs, grid, offset, entry.granule.source, overpass, error)
        if not batch.may_touch_grid():
            continue
        pixels = batch.on_grid()
        cell = grid.cell(pixels.x, pixels.y)
        on_grid += cell.size
        if (inside := (cell >= 0) & mask[cell]).any():
            batch = replace(batch, tiles=np.flatnonzero(np.bincount(tile_of(cell[inside], grid))))
            sightings.append(Sighting.of(entry, batch, pixels.select(inside), is_timed))
    return sightings, on_grid


def why_no_pixel(
    inputs: Sequence[PlanInput],
    grid: Grid,
    choice: MaskChoice,
    on_grid: int,
    set_aside: Sequence[Mapping[str, str]],
    limited_by: str,
) -> NoObservations:
    """Name what left the mask with no pixel. `limited_by` is the option that set the area."""
    date = inputs[0].date
    when = "" if date is None else f" on {date}"
    if on_grid:
        remedy = TO_MAP_LAKES if choice.kind == "sea" else "Choose another --mask."
        return NoObservations(
            f"{names_of(inputs)}: no kept pixel{when} lies inside the mask "
            f"({choice.file or choice.kind}), of {on_grid:,} on the grid. {remedy}"
        )
    if set_aside:
        return NoObservations(f"{set_aside[0]['reason']} No other pixel lies in the area{when}.")
    if covering := [entry for entry in inputs if _covers_some(entry, grid)]:
        cause = "cloudy or missing"
        if any(entry.grid is None for entry in covering):
            cause = "cloudy, missing or beside the swath"
        remedy = "Add clearer granules, or choose another day."
        if dropped := screened_out(covering):
            cause += f", or its pixels were screened out (in all, {dropped})"
            remedy = "Add clearer granules, choose another day, or loosen the screen in a recipe."
        return NoObservations(
            f"{names_of(covering)}: the input reaches the area, but has no kept pixel there{when}: "
            f"it is {cause}. {remedy}"
        )
    spans = next(
        (
            f"; {entry.granule.name} spans {' '.join(f'{edge:.5g}' for edge in bounds)}"
            for entry in inputs
            if (bounds := entry.granule.bounds)
        ),
        "",
    )
    if limited_by != "--bbox":
        return NoObservations(
            f"{names_of(inputs)}: no kept pixel lies on the output grid{when}{spans}. Add granules "
            f"that cover it, or check {limited_by}."
        )
    return NoObservations(
        f"{names_of(inputs)}: no kept pixel lies inside the bbox{when}{spans}. Add granules that "
        "cover it, or check --bbox, whose order is west, south, east, north."
    )


def _covers_some(entry: PlanInput, grid: Grid) -> bool:
    """Tell whether an input's cells, or else the box round its valid pixels, reach the grid."""
    bounds = entry.granule.bounds
    if entry.grid is None and (bounds is None or entry.is_table):
        return False
    for _, x, y in centre_blocks(grid):
        if entry.grid is not None:
            inside = entry.grid.cell(*convert(x, y, grid.crs, entry.crs)) >= 0
        else:
            assert bounds is not None
            west, south, east, north = bounds
            x, y = convert(x, y, grid.crs, LONLAT)
            turn = np.inf if grid.crs is None else 360
            width = east - west + 360 * (east < west)
            inside = (np.mod(x - west, turn) <= width) & (y >= south) & (y <= north)
        if inside.any():
            return True
    return False
