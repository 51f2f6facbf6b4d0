"""Choosing which cells are estimated: from a file, the coastline or the inputs' QC."""

import datetime
import glob
import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.geometry.landmask import PER_DEGREE, ROWS, bits_at, raster_cells, sea_bits
from spatial_core.ingest.granule.positions import LONLAT, centre_blocks, convert, units_per_degree
from spatial_core.ingest.granule.record import GranuleDescription
from spatial_core.ingest.shapes.cover import cells_under
from spatial_core.ingest.shapes.polygons import Polygons
from spatial_core.planning.rasters.resampling import resample
from spatial_core.planning.selection import PlanInput, names_of

_COAST_SLACK = 1e-3  # In coastline raster cells, so that sharing an edge is not an overlap.

TO_MAP_LAKES = (
    "To map a lake, give --mask FILE (`grid.mask` in a recipe) with its outline, or --mask none."
)

LandOrSea = Literal["land", "sea"]


@dataclass(frozen=True, eq=False)
class MaskRule:
    """How a mask is made on any part of its grid."""

    kind: str
    file: Path | None
    day: datetime.date  # Which slice of the file serves.
    domains: Sequence[PlanInput]  # The inputs whose QC gives the cells, if the kind is "qc".
    seen: Sequence[PlanInput]  # Those whose pixels add their cells.
    polygons: Polygons | None = None

    @property
    def inputs(self) -> list[PlanInput]:
        return list(dict.fromkeys((*self.domains, *self.seen)))

    def among(self, inputs: Collection[PlanInput]) -> "MaskRule":
        """Return the rule of a part that only these inputs reach."""
        domains, seen = ([e for e in own if e in inputs] for own in (self.domains, self.seen))
        return replace(self, domains=domains, seen=seen)

    def unwidened(self, grid: Grid) -> np.ndarray:
        """Return the cells before any that are `seen` are added."""
        if self.kind == "none":
            return np.ones(grid.shape, bool)
        if self.kind == "qc":
            return _retrieved_or_cloudy(self.domains, grid)
        if self.polygons is not None:
            return cells_under(self.polygons, grid)
        if self.file is not None:
            return resample(self.file, "mask", grid, "mask", self.day, hashed=False).values == 1
        return cells_touching(grid, "land" if self.kind == "land" else "sea")


@dataclass(frozen=True, eq=False)
class MaskChoice:
    cells: np.ndarray
    kind: str  # "file", "polygons", "land", "sea", "sea+seen", "none" or "qc".
    is_default: bool
    file: Path | None = None
    file_settings: dict[str, Any] = field(default_factory=dict)
    widened_by: Sequence[PlanInput] = ()  # The inputs whose pixels have added their cells.
    polygons: Polygons | None = None

    @property
    def may_widen(self) -> bool:
        """Whether the pixels have a say in it, which `settle_mask` gives them."""
        return self.is_default or self.kind == "sea+seen"

    def settings(self) -> dict[str, Any]:
        return {"kind": self.kind, "default": self.is_default, **self.file_settings}

    def rule(self, inputs: Sequence[PlanInput], day: datetime.date) -> MaskRule:
        domains = inputs if self.kind == "qc" else ()
        return MaskRule(self.kind, self.file, day, domains, self.widened_by, self.polygons)


def choose_mask(
    inputs: Sequence[PlanInput],
    grid: Grid,
    requested: str | Path | Polygons | None,
    day: datetime.date,
    is_outline: bool = False,
) -> MaskChoice:
    """Choose the cells. An outline's large ones count if a file covers any part of them."""
    if isinstance(requested, Polygons):
        return _of_polygons(requested, grid)
    kind = _default_kind(inputs, grid) if requested is None else str(requested).lower()
    file, settings = None, {}
    if kind == "none":
        cells = np.ones(grid.shape, bool)
    elif kind in ("land", "sea", "sea+seen"):
        if grid.crs is None:
            raise InputError(
                f"{names_of(inputs)}: there is no CRS, so --mask {kind} cannot be placed. Declare "
                "the CRS with --crs, or give a mask file."
            )
        cells = cells_touching(grid, "land" if kind == "land" else "sea")
    elif requested is None:
        cells = _retrieved_or_cloudy(inputs, grid)
    else:
        kind, file = "file", Path(requested).expanduser()
        if not (file.exists() or glob.has_magic(str(file))):
            raise InputError(
                f"--mask {file} does not exist. Give a raster, polygons, land, sea or none."
            )
        resampled = resample(file, "mask", grid, "outline" if is_outline else "mask", day)
        cells, settings = resampled.values == 1, resampled.settings
        if not cells.any():
            raise InputError(
                f"The mask {file} is zero or missing in every cell of the output grid. Check its "
                "values, extent and CRS."
            )
    return MaskChoice(cells, kind, requested is None, file, settings)


def _of_polygons(polygons: Polygons, grid: Grid) -> MaskChoice:
    if not (cells := cells_under(polygons, grid)).any():
        raise InputError(
            f"{polygons.source}: no polygon of the mask reaches the output grid. Check their CRS, "
            "and any --bbox."
        )
    settings = {"name": polygons.source, "sha256": polygons.sha256}
    return MaskChoice(cells, "polygons", False, None, settings, polygons=polygons)


def on_globe(grid: Grid) -> np.ndarray:
    cells = np.ones(grid.shape, bool)
    if grid.crs is not None:
        with np.errstate(invalid="ignore"):
            for rows, x, y in centre_blocks(grid):
                cells[rows] = np.isfinite(grid.to_lonlat(x, y)[0])
    return cells


def _default_kind(inputs: Sequence[PlanInput], grid: Grid) -> str:
    if grid.crs is not None and any(_is_marine(entry.granule) for entry in inputs):
        return "sea"
    return "qc" if all(entry.granule.domain is not None for entry in inputs) else "none"


def _is_marine(granule: GranuleDescription) -> bool:
    ocean_colour = granule.variable.lower() == "chlor_a" or granule.reader.startswith("obpg")
    return granule.quantity == "sst" or ocean_colour


def _retrieved_or_cloudy(inputs: Sequence[PlanInput], grid: Grid) -> np.ndarray:
    cells = np.zeros(grid.shape, bool)
    for entry in inputs:
        domain = entry.granule.domain
        assert entry.grid is not None and domain is not None
        for rows, x, y in centre_blocks(grid):
            source = entry.grid.cell(*convert(x, y, grid.crs, entry.crs))
            cells[rows] |= (source >= 0) & domain.ravel()[source]
    return cells


def cells_touching(grid: Grid, surface: LandOrSea) -> np.ndarray:
    """Return the cells that are at least partly land, or sea. A coastal cell is both."""
    return _cells_touching(grid, surface).copy()


@lru_cache(1)  # A plan with ice asks twice.
def _cells_touching(grid: Grid, surface: LandOrSea) -> np.ndarray:
    return _on_lonlat(grid, surface) if grid.is_geographic else _on_projection(grid, surface)


def _on_lonlat(grid: Grid, surface: LandOrSea) -> np.ndarray:
    tops, bottoms = _overlapped(90 - grid.y, grid.dy)
    tops, bottoms = tops.clip(0, ROWS - 1), bottoms.clip(1, ROWS)
    lefts, rights = _overlapped((grid.x + 180 - abs(grid.dx) / 2) % 360 + abs(grid.dx) / 2, grid.dx)
    first = int(tops.min())
    bits = _read_rows(first, int(bottoms.max()), surface)
    found = np.empty(grid.shape, bool)
    west, east = lefts.min(), rights.max()
    running = np.zeros(east - west + 1, int)
    for row, (top, bottom) in enumerate(zip(tops - first, bottoms - first, strict=True)):
        line = np.unpackbits(np.bitwise_or.reduce(bits[top:bottom], axis=0))
        # Twice round, for the cell that straddles the antimeridian.
        np.cumsum(np.tile(line, 2)[west:east], out=running[1:])
        found[row] = running[rights - west] > running[lefts - west]
    return found


def _overlapped(centres: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the first coastline raster index under each cell, and the one after the last."""
    starts = np.floor((centres - abs(step) / 2) * PER_DEGREE + _COAST_SLACK).astype(int)
    stops = np.ceil((centres + abs(step) / 2) * PER_DEGREE - _COAST_SLACK).astype(int)
    return starts, np.maximum(stops, starts + 1)


def _on_projection(grid: Grid, surface: LandOrSea) -> np.ndarray:
    """Find the cells of a projected grid that touch a surface, sampling each at nine points."""
    found = np.zeros(grid.shape, bool)
    first, last = _rows_under(grid)
    bits = _read_rows(first, last + 1, surface)
    for rows, x, y in centre_blocks(grid):
        for across, along in itertools.product((-0.4, 0, 0.4), repeat=2):
            lon, lat = convert(x + across * grid.dx, y + along * grid.dy, grid.crs, LONLAT)
            row, column = raster_cells(np.nan_to_num(lon), np.nan_to_num(lat))
            found[rows] |= bits_at(bits, row.clip(first, last) - first, column) & np.isfinite(lon)
    return found


def _rows_under(grid: Grid) -> tuple[int, int]:
    """Return the first and last rows of the coastline raster that a projected grid may touch."""
    assert grid.crs is not None
    margin = 2 * max(abs(grid.dx), abs(grid.dy)) / units_per_degree(grid.crs) + 0.1
    north, south = -90.0, 90.0
    for _, x, y in centre_blocks(grid):
        lat = convert(x, y, grid.crs, LONLAT)[1]
        if not np.isfinite(lat).all():  # Near the map's edge, a cell may span any latitudes.
            return 0, ROWS - 1
        north, south = max(north, lat.max()), min(south, lat.min())
    first, last = raster_cells(np.zeros(2), np.array([north + margin, south - margin]))[0]
    return int(first), int(last)


def _read_rows(start: int, stop: int, surface: LandOrSea) -> np.ndarray:
    """Read only these rows of the coastline raster, packed at a bit a cell."""
    bits = sea_bits(start, stop)
    return bits if surface == "sea" else np.invert(bits, out=bits)
