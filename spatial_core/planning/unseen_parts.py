"""Separate parts of the mask, such as a water body or an island, that hold no pixel."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import ndimage

from spatial_core.errors import warn
from spatial_core.geometry.grid import Grid
from spatial_core.planning.batches import ChunkBatch, tile_of

# A coastline leaves many specks. A part counts from this many cells and this share of the mask,
_FEWEST_CELLS, _LEAST_SHARE = 4, 0.001
_ALWAYS_CELLS = 400  # and from this many cells in any mask.
_MOST_NAMED, _MOST_RECORDED = 3, 20


def find_unseen_parts(
    grid: Grid,
    mask: np.ndarray,
    batches: Mapping[datetime.date, Sequence[ChunkBatch]],
    is_water: bool,
    joins_days: bool,
) -> list[dict[str, Any]]:
    """Warn of the parts with no pixel on some day, and return the largest, JSON-ready.

    With `joins_days`, a pixel of any day counts for all.
    """
    if mask.all() or not batches:
        return []
    labels = _labelled(mask, grid.wraps)
    sizes = np.bincount(labels[mask])
    least = min(max(_FEWEST_CELLS, _LEAST_SHARE * sizes.sum()), _ALWAYS_CELLS)
    if np.count_nonzero(sizes) < 2:
        return []
    days_unseen = np.zeros(sizes.size, int)
    cells = np.flatnonzero(mask)
    # The parts in each tile, so that most batches need not be read.
    entries = np.ones(cells.size, bool), (tile_of(cells, grid), labels[mask])
    by_tile = sp.csr_matrix(entries, (tile_of(mask.size - 1, grid) + 1, sizes.size))
    groups = [[b for own in batches.values() for b in own]] if joins_days else batches.values()
    for group in groups:
        unseen = sizes >= least
        for batch in group:
            if unseen.any() and (batch.tiles is None or unseen[by_tile[batch.tiles].indices].any()):
                pixels = batch()
                unseen[labels.ravel()[grid.cell(pixels.x, pixels.y)]] = False
        days_unseen += unseen
    found = sorted(np.flatnonzero(days_unseen), key=lambda label: -sizes[label])
    parts = [_described(grid, labels == label) for label in found[:_MOST_RECORDED]]
    if parts:
        one, several = (
            ("water body", "water bodies")
            if is_water
            else ("island or part of the mask", "islands or parts of the mask")
        )
        subject = (
            f"A separate {one} has" if len(found) == 1 else f"{len(found)} separate {several} have"
        )
        when = "" if len(groups) == 1 else f" on up to {days_unseen.max()} of {len(groups)} days"
        listed = "; ".join(_in_words(grid, part) for part in parts[:_MOST_NAMED])
        warn(
            f"{subject} no pixel{when}: {listed}{'; and smaller ones' * (len(found) > _MOST_NAMED)}"
            ". The map there is a guess from elsewhere. Add granules that see it, or leave it out "
            "with --mask or --bbox."
        )
    return parts


def _labelled(mask: np.ndarray, wraps: bool) -> np.ndarray:
    labels, count = ndimage.label(mask, np.ones((3, 3)))
    if not wraps:
        return labels
    joined = np.arange(count + 1)
    for west, east in np.unique(labels[:, [0, -1]][mask[:, 0] & mask[:, -1]], axis=0):
        joined[joined == joined[east]] = joined[west]
    return joined[labels]


def _described(grid: Grid, part: np.ndarray) -> dict[str, Any]:
    """Describe a part by its size and by one of its own cells, since its centroid may be ashore."""
    rows, columns = np.nonzero(part)
    middle = [np.argmin((rows - rows.mean()) ** 2 + (columns - columns.mean()) ** 2)]
    x, y = grid.x[columns[middle]], grid.y[rows[middle]]
    if grid.crs is None:
        return {"cells": rows.size, "place": [float(x[0]), float(y[0])]}
    lon, lat = grid.to_lonlat(x, y)
    return {
        "cells": rows.size,
        "place": [round((float(lon[0]) + 180) % 360 - 180, 3), round(float(lat[0]), 3)],
        "area_km2": float(f"{rows.size * grid.cell_size(grid.x[columns], grid.y[rows]) ** 2:.2g}"),
    }


def _in_words(grid: Grid, part: Mapping[str, Any]) -> str:
    x, y = part["place"]
    if grid.crs is None:
        return f"{part['cells']:,} cells near x {x:g}, y {y:g}"
    place = f"{abs(y):.2f}°{'NS'[y < 0]} {abs(x):.2f}°{'EW'[x < 0]}"
    return f"{part['cells']:,} cells (about {part['area_km2']:,.10g} km²) near {place}"
