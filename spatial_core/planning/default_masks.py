"""Settling a default mask, so that clouds never shape it."""

import datetime
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from spatial_core.errors import warn
from spatial_core.geometry.grid import Grid
from spatial_core.planning.batches import ChunkBatch
from spatial_core.planning.masks import TO_MAP_LAKES, MaskChoice, MaskRule, cells_touching, on_globe
from spatial_core.planning.selection import Each, PlanInput

_SHORE_CELLS, _SHORE_KM = 2, 2.0  # Pixels this near the sea are the coastline's error, and no lake.
_FEWEST_INLAND, _LEAST_INLAND_SHARE = 20, 0.01  # Of the cells seen, for a warning.
# Once few cells were seen on just one of many days, hardly any water is left unseen.
_FEWEST_DAYS, _MOST_SEEN_ONCE = 10, 0.01


def settle_mask(
    choice: MaskChoice, inputs: Sequence[PlanInput], grid: Grid, in_record: bool, each: Each
) -> MaskChoice:
    """Return the cells to estimate. A record's depend on its grid alone."""
    if choice.kind == "qc" and in_record and grid.crs is not None:
        # QC leaves out the gaps between orbits, which move from day to day.
        land = cells_touching(grid, "land")
        choice = replace(choice, cells=land, kind="land") if land.any() else _every_cell(choice)
    elif choice.kind in ("qc", "sea+seen"):
        cells = choice.cells | (_days_seen(inputs, grid, each)[0] > 0)
        choice = replace(choice, cells=cells, kind=choice.kind.removesuffix("+seen"))
        choice = replace(choice, widened_by=inputs)
    elif choice.is_default and choice.kind == "sea" and not choice.cells.all():
        choice = _with_inland_water(choice, inputs, grid, in_record, each)
    return replace(choice, cells=choice.cells & on_globe(grid))


def cells_of(rule: MaskRule, grid: Grid) -> np.ndarray:
    """Return the cells to estimate in a part of the grid whose mask was settled by this rule."""
    return (rule.unwidened(grid) | (_days_seen(rule.seen, grid)[0] > 0)) & on_globe(grid)


def _every_cell(choice: MaskChoice) -> MaskChoice:
    return replace(choice, cells=np.ones_like(choice.cells), kind="none", widened_by=())


def _with_inland_water(
    choice: MaskChoice, inputs: Sequence[PlanInput], grid: Grid, in_record: bool, each: Each
) -> MaskChoice:
    """Decide what becomes of pixels off the coastline's sea, in which lakes are land."""
    sea = choice.cells
    times, days = _days_seen(inputs, grid, each)
    seen = times > 0
    if not (seen & ~sea).any() and (sea.any() or not in_record):
        return choice
    inland = seen & ~_with_shore(sea, grid)
    if not in_record:
        if days >= _FEWEST_DAYS and (times[inland] == 1).sum() < _MOST_SEEN_ONCE * inland.sum():
            return replace(choice, cells=sea | seen, widened_by=inputs)
        # Clouds have no part in where an analysis or a station has values.
        fixed = [e for e in inputs if e.granule.reader == "ghrsst_l4"]
        if sea.any() and 2 * inland.sum() <= seen.sum():
            fixed += [entry for entry in inputs if entry.is_table and entry.grid is None]
        known = _days_seen(fixed, grid)[0] > 0
        sea, inland = sea | known, inland & ~known
        choice = replace(choice, widened_by=fixed)
    count = int(inland.sum())
    or_seen = "" if in_record else " --mask sea+seen adds just the cells that have a pixel."
    if not sea.any() or (not in_record and 2 * count > seen.sum()):
        warn(
            "The pixels lie on water whose shore is not known, such as a lake, so every cell is "
            "mapped, land too. Give --mask FILE (`grid.mask` in a recipe) with the water's "
            f"outline, or --mask none.{or_seen}"
        )
        return _every_cell(choice)
    if count >= max(_LEAST_INLAND_SHARE * seen.sum(), min(_FEWEST_INLAND, seen.sum() / 10)):
        warn(
            f"Of the cells with a pixel, {count:,} ({count / seen.sum():.0%}) lie inland, as on a "
            f"lake, and the default mask of the sea leaves them out. {TO_MAP_LAKES}{or_seen} "
            "--mask sea leaves them out quietly."
        )
    return replace(choice, cells=sea)


def _with_shore(sea: np.ndarray, grid: Grid) -> np.ndarray:
    if not sea.any():
        return sea
    rows, columns = np.nonzero(sea)
    cells = max(_SHORE_CELLS, round(_SHORE_KM / grid.cell_size(grid.x[columns], grid.y[rows])))
    return ndimage.maximum_filter(sea, 2 * cells + 1)


def _days_seen(inputs: Sequence[PlanInput], grid: Grid, each: Each = map) -> tuple[np.ndarray, int]:
    """Count the days on which each cell has a pixel, and those on which any has.

    A granule's other days count too, so that `--date` does not move the shore.
    """
    packed: dict[datetime.date, np.ndarray] = {}
    for found in each(partial(_cells_seen, grid), inputs):
        packed |= {day: own | packed.get(day, 0) for day, own in found.items()}
    times = np.zeros(grid.shape, np.uint16)
    for own in packed.values():
        times += np.unpackbits(own, count=times.size).reshape(grid.shape)
    return times, len(packed)


def _cells_seen(grid: Grid, entry: PlanInput) -> dict[datetime.date, np.ndarray]:
    """Return, as packed bits, the cells in which an input has a pixel on each day with any."""
    packed: dict[datetime.date, np.ndarray] = {}
    for chunk in entry.chunks:
        batch, day = ChunkBatch(chunk, entry.crs, grid, 0.0, ""), entry.day_of(chunk.day)
        if batch.may_touch_grid() and (pixels := batch.on_grid()).value.size:
            seen = np.zeros(grid.x.size * grid.y.size, bool)
            seen[(cells := grid.cell(pixels.x, pixels.y))[cells >= 0]] = True
            packed[day] = np.packbits(seen) | packed.get(day, 0)
    return packed
