"""Interpreting a table's columns as positions, times and values, and its rows as a grid's cells."""

import re
from functools import cache
from typing import NamedTuple

import numpy as np
from pyproj import CRS

from spatial_core.errors import InputError, warn
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.cf.gaps import REPEATS
from spatial_core.ingest.cf.variables import error_of, plain_name
from spatial_core.ingest.granule import packing
from spatial_core.ingest.granule.contents import Array, Contents
from spatial_core.ingest.granule.positions import LONLAT, extent, parse_crs
from spatial_core.ingest.granule.quantities import (
    SCALE_GAP_KELVIN,
    canonical_units,
    convertible,
    is_quality_layer,
    quantity_of,
    unit_offset,
)
from spatial_core.ingest.granule.read_request import Hints
from spatial_core.ingest.tables.buoys import BuoyColumn, buoy_columns
from spatial_core.ingest.tables.dates import columns_of_dates, times_in_index, times_of
from spatial_core.ingest.tables.geometries import with_positions
from spatial_core.ingest.tables.headings import position_roles, roles_of
from spatial_core.ingest.tables.numbers import NumberParser, is_missing
from spatial_core.ingest.tables.stations import station_column, station_numbers
from spatial_core.ingest.tables.table import Table, as_text

_ROW = ("row",)
_SETTLED_BY_OPTION = ("lon", "lat", "x", "y", "time")
_LATTICE_TOLERANCE = 0.1  # In cells, since tables round their coordinates.
# Points with rounded coordinates lie on a lattice too, but fill little of it.
_MIN_SHARE_OF_LINES, _MIN_SHARE_OF_CELLS = 0.5, 0.05


class Located(NamedTuple):
    """A table's positions, and what its headings were taken to mean."""

    table: Table  # With columns for the positions, if they were geometries.
    pair: tuple[str, str]  # Their roles: lon and lat, or x and y.
    x: np.ndarray
    y: np.ndarray
    crs: CRS | None
    candidates: dict[str, list[str]]  # The columns that may have each role.
    roles: dict[str, str]
    parser: NumberParser


def locate(table: Table, hints: Hints) -> Located:
    """Find each row's position. The table's attributes may give a CRS for x and y."""
    chosen = hints.columns
    candidates = roles_of(list(table.columns), chosen)
    listing = ", ".join(table.columns)
    shapes = candidates.pop("geometry", None)
    if shapes and position_roles(candidates, chosen) is None:
        return locate(with_positions(table, shapes[0]), hints)
    if lacking := [role for role in chosen if role not in candidates]:
        raise InputError(
            f"{table.name} has no column {chosen[min(lacking)]!r}. Give --column one of: {listing}."
        )
    if (pair := position_roles(candidates, chosen)) is None:
        raise InputError(
            f"{table.name} has no positions among its columns ({listing}). Call two of them lon "
            "and lat, or x and y, or name them with --column lon=NAME --column lat=NAME."
        )
    if split := candidates.get("split position"):
        raise InputError(
            f"{table.name} has a part of each position in {split[0]}. Give each coordinate in one "
            "column, as signed degrees or like 36°30'N."
        )
    if not {"time", "date", "year", "day", "doy"} & set(candidates):
        others = set(table.columns) - {name for found in candidates.values() for name in found}
        candidates |= {"time": found} if (found := columns_of_dates(table, others)) else {}
    unused = {"error", *({"lon", "lat", "x", "y"} - set(pair))}
    roles = {r: _sole_column(table, r, found) for r, found in candidates.items() if r not in unused}
    geographic = pair == ("lon", "lat")
    parser = NumberParser(table, hints, [roles[role] for role in pair] if geographic else [])
    stated_crs = table.attributes.get("crs")
    crs = LONLAT if geographic else None if stated_crs is None else parse_crs(stated_crs)

    x, y = (_positions(table, roles[role], role, parser, hints) for role in pair)
    return Located(table, pair, x, y, crs, candidates, roles, parser)


def from_table(table: Table, hints: Hints) -> Contents:
    """Turn a table's columns into arrays. Its attributes may give units."""
    table, pair, x, y, crs, candidates, roles, parser = locate(table, hints)
    listing = ", ".join(table.columns)
    arrays = [Array.of(pair[0], _ROW, x), Array.of(pair[1], _ROW, y)]
    times = times_of(table, roles, hints, parser.read)
    times = times_in_index(table) if times is None else times
    if times is not None and times.size:
        arrays.append(Array.of("time", _ROW, times))
    placing = {name for role, found in candidates.items() if role != "error" for name in found}
    placing |= {key for key in table.columns if key.startswith("system:")}  # Earth Engine's own.
    buoy = buoy_columns(table.columns)
    measured = [
        _value_array(table, key, parser, hints, roles.get("units"), buoy.get(key))
        for key in table.columns
        if key not in placing and (parser.holds_numbers(key) or _is_expected(key))
    ]
    if not measured:
        raise InputError(f"{table.name} has no column of numbers to map ({listing}). Add one.")
    named = {array.name: array for array in (*measured, *arrays)}
    attributes = {"crs": "" if crs is None else crs.to_wkt()}
    key = roles.get("station") or station_column(table.columns)
    stations = None if key is None else Array.of(key, _ROW, station_numbers(table.columns[key]))
    lattice = _grid_under(x, y, crs)
    return Contents(table.name, "table", named, attributes, lattice=lattice, stations=stations)


def _is_expected(key: str) -> bool:
    """Return whether a heading names a value to map, so that text under it is an error."""
    return key.lower() == "value" or (quantity_of(key, "") != "other" and "_" not in key)


def _sole_column(table: Table, role: str, found: list[str]) -> str:
    first = table.columns[found[0]]
    if any(not table.columns[other].equals(first) for other in found[1:]):
        option = role if role in _SETTLED_BY_OPTION else "time" if role == "date" else None
        remedy = f"Choose one with --column {option}=NAME" if option else "Rename one"
        raise InputError(f"{table.name}: {' and '.join(found)} could each be the {role}. {remedy}.")
    return found[0]


def _positions(table: Table, key: str, role: str, parser: NumberParser, hints: Hints) -> np.ndarray:
    values = parser.read(key)
    gaps = packing.find_sentinels(values, packing.SENTINELS)[0]
    if hints.missing is not None:
        gaps = packing.stated_gaps(values, hints.missing)
    values = np.where(gaps, np.nan, values)
    if role in ("x", "y"):
        return values
    beyond = np.abs(values) > (90 if role == "lat" else 720)
    if (beyond & ~np.isin(np.abs(values), (99, 99.9, 99.99, 999, 999.9, 9999))).any():
        raise table.first_cell_error(
            key,
            beyond,
            "is no place on Earth. If the columns are swapped, name them with --column; if they "
            "are in metres, give them as x and y with --crs; if it marks a gap, give --missing.",
        )
    backwards = re.search(r"_(w|west|s|south)$", plain_name(key)) or re.fullmatch(
        r"(deg(rees?)?|[°º])?[ _]?(w|west|s|south)", table.units[key].lower()
    )
    if backwards and (values < 0).any():
        raise InputError(
            f"{table.name}: {key} counts west or south, yet holds negative numbers. Give degrees "
            "east and north, and say so in the heading."
        )
    return -values if backwards else values


def _value_array(
    table: Table,
    key: str,
    parser: NumberParser,
    hints: Hints,
    units_key: str | None,
    buoy: BuoyColumn | None,
) -> Array:
    """Return a column as an array that is parsed on use, so errors in unused ones do no harm."""
    by_row = np.array([], str)
    if units_key is not None:
        cells = as_text(table.columns[units_key])
        spelt = {
            cell: "" if is_missing(cell) else canonical_units(cell.strip()) for cell in set(cells)
        }
        by_row = cells.map(spelt).to_numpy(str)
    units = next(filter(None, by_row), "") or table.units[key] or table.attributes.get("units", "")
    attributes, marks = {"units": units}, []
    if buoy is not None:
        attributes = {"units": units or buoy.units, "standard_name": buoy.standard_name}
        # In other units, such as Fahrenheit, 99 may be a value.
        marks = buoy.gaps if canonical_units(units) != "degF" else buoy.gaps[-1:]

    @cache
    def values() -> np.ndarray:
        found = parser.read(key)
        if is_quality_layer(key):
            return found
        if buoy is not None and hints.missing is None:
            found = np.where(np.isin(found, marks), np.nan, found)
        found = _without_gaps(table, key, found, hints)
        is_error = key == hints.columns.get("error") or any(
            error_of(other, [key]) for other in table.columns
        )
        for own in () if is_error else sorted(set(by_row) - {"", units}):
            if not convertible(own, units):
                raise InputError(f"{table.name} mixes {units} and {own}. Bring it to one unit.")
            found = np.where(by_row == own, found + unit_offset(own, units), found)
        if quantity_of(key, "") in ("sst", "lst") or convertible(canonical_units(units), "K"):
            # Repeated zeros among kelvins are taken as gaps when the values are decoded.
            are_marks = hints.missing is None and np.count_nonzero(found == 0) >= REPEATS
            _require_one_scale(table, key, np.where(are_marks & (found == 0), np.nan, found))
        return found

    shape = (len(table.columns[key]),)
    return Array(key, _ROW, shape, np.dtype(float), attributes, lambda at: values()[at])


def _without_gaps(table: Table, key: str, values: np.ndarray, hints: Hints) -> np.ndarray:
    if hints.missing is not None:
        return np.where(packing.stated_gaps(values, hints.missing), np.nan, values)
    gaps, doubtful = packing.find_sentinels(values, packing.TABLE_SENTINELS)
    gaps &= np.isfinite(values)
    if gaps.any():
        marks = " and ".join(f"{mark:g}" for mark in np.unique(values[gaps])[:3])
        warn(f"{table.name}: {marks} in {key} is taken as a gap. If not, give --missing none.")
    if doubtful := [mark for mark in doubtful if mark <= -999]:
        warn(
            f"{table.name}: {doubtful[0]:g} in {key} lies among the other values, so it is kept. "
            "If it marks a gap, give it with --missing."
        )
    return np.where(gaps, np.nan, values)


def _require_one_scale(table: Table, key: str, values: np.ndarray) -> None:
    levels = np.unique(values[np.isfinite(values)])
    if levels.size > 1 and np.diff(levels).max() > SCALE_GAP_KELVIN:
        cold = values <= levels[np.diff(levels).argmax()]
        fewer = cold if 2 * cold.sum() < np.isfinite(values).sum() else ~cold & np.isfinite(values)
        raise table.first_cell_error(
            key,
            fewer,
            "is far from the other temperatures. If it marks a gap, give it with --missing; if "
            "kelvin and Celsius are mixed, add a column called units.",
        )


def _grid_under(x: np.ndarray, y: np.ndarray, crs: CRS | None) -> Grid | None:
    """Return the grid whose cells a table's rows are, or None if they are scattered points."""
    geographic = crs is not None and crs.is_geographic
    placed = (np.abs(x) <= 720) & (np.abs(y) <= 90) if geographic else np.isfinite(x + y)
    x, y = x[placed], y[placed]
    if (box := extent(x, y, geographic)) is None:
        return None
    if geographic and box[2] - box[0] < np.ptp(x) - 5:  # Shorter across the table's own seam.
        x = np.where(x < np.median([x.min(), x.max()]), x + 360, x)
        x = x - 360 * (x.min() >= 180)
    columns, rows = _even_axis(x), _even_axis(y)
    if columns is None or rows is None or columns.size * rows.size * _MIN_SHARE_OF_CELLS > x.size:
        return None
    grid = Grid(columns, rows, crs)
    filled = np.unique(grid.cell(x, y)).size / (columns.size * rows.size)
    return grid if filled >= _MIN_SHARE_OF_CELLS else None


def _even_axis(coordinates: np.ndarray) -> np.ndarray | None:
    """Return evenly spaced lines through the coordinates, in the direction that the rows run."""
    lines = np.unique(coordinates)
    lines = lines[np.diff(lines, prepend=-np.inf) > 1e-7 * np.ptp(lines)]
    if lines.size < 2:
        return None
    gaps = np.diff(lines)
    steps = np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean())
    if lines.size < _MIN_SHARE_OF_LINES * (steps.sum() + 1):
        return None
    index = np.concatenate([[0], steps.cumsum()]).astype(int)
    axis, step = np.linspace(lines[0], lines[-1], index[-1] + 1, retstep=True)
    if np.abs(axis[index] - lines).max() > _LATTICE_TOLERANCE * step:
        return None
    axis[index] = lines
    moves = np.diff(coordinates)
    return axis[::-1] if (moves < 0).sum() > 1.5 * (moves > 0).sum() else axis
