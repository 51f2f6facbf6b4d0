"""Named points, from a table, a vector file or a Python object."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS, Transformer

from spatial_core.errors import InputError, warn
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.formats.archives import unpacked
from spatial_core.ingest.formats.containers import container_of, reading_file
from spatial_core.ingest.formats.opening import open_table
from spatial_core.ingest.granule.positions import LONLAT, same_crs
from spatial_core.ingest.granule.read_request import Hints
from spatial_core.ingest.shapes.features import Features, is_vector, read_features
from spatial_core.ingest.shapes.names import names_in
from spatial_core.ingest.tables.columns import locate
from spatial_core.ingest.tables.headings import roles_of
from spatial_core.ingest.tables.table import Table


@dataclass(frozen=True, eq=False)
class Points:
    source: str  # What messages call them.
    names: list[str]
    x: np.ndarray
    y: np.ndarray
    crs: CRS | None  # Without one, x and y are in the map's own coordinates.

    def cells(self, grid: Grid) -> np.ndarray:
        return cells_at(self.x, self.y, self.crs, grid)


def cells_at(x: np.ndarray, y: np.ndarray, crs: CRS | None, grid: Grid) -> np.ndarray:
    """Return the flat index of the cell that holds each point, or -1 outside the grid."""
    if (
        crs is not None
        and grid.crs is not None
        and not (crs.is_projected and same_crs(crs, grid.crs))
    ):
        x, y = grid.from_lonlat(*Transformer.from_crs(crs, LONLAT, always_xy=True).transform(x, y))
    with np.errstate(invalid="ignore"):
        return grid.cell(x, y)


def read_points(given: Any, label: str | None, hints: Hints) -> Points:
    """Read points. Rows that repeat a name and a place, as a station's readings do, are one."""
    table = read_table(_as_frame(given), hints)
    if table is None:
        raise InputError(f"{given} is not a table of points. Give CSV, Parquet or a vector file.")
    found = locate(table, hints)
    placing = {found.roles[role] for role in found.pair}
    timing = {key for role in ("time", "date") for key in found.candidates.get(role, ())}
    others = {key: own for key, own in found.table.columns.items() if key not in placing | timing}
    rows = pd.DataFrame(others, index=next(iter(found.table.columns.values())).index)
    first = ~pd.DataFrame({"x": found.x, "y": found.y}).duplicated().to_numpy()
    label = label or hints.columns.get("station")
    names = names_in(rows, table.name, label, among=first)
    frame = pd.DataFrame({"name": names, "x": found.x, "y": found.y}).drop_duplicates()
    if not (placed := np.isfinite(frame.x + frame.y)).any():
        raise InputError(f"{table.name} has no row with a position. Add the points to it.")
    if not placed.all():
        warn(f"{table.name}: {(~placed).sum():,} of its rows have no position, and are left out.")
    frame = frame[placed]
    names = [name or name_of_place(x, y, found.crs) for name, x, y in frame.to_numpy()]
    return Points(table.name, names, frame.x.to_numpy(), frame.y.to_numpy(), found.crs)


def name_of_place(x: float, y: float, crs: CRS | None) -> str:
    if crs is None or not crs.is_geographic:
        return f"x {x:.8g} y {y:.8g}"
    x = (x + 180) % 360 - 180
    return f"{abs(y):.4f}{'NS'[int(y < 0)]} {abs(x):.4f}{'EW'[int(x < 0)]}"


def read_table(given: Any, hints: Hints) -> Table | None:
    """Return the table in a file or an object, or None for a file of another format."""
    if is_vector(given):
        table = _table_of(read_features(given, "Point"))
    elif isinstance(given, pd.DataFrame):
        table = Table.of_frame(given, given.attrs)
    elif isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        with unpacked(path) as plain, reading_file(path):
            if container_of(plain) not in ("text", "parquet"):
                return None
            table = open_table(plain, path.name, path.stat().st_size, hints)
    else:
        raise InputError(
            f"A {type(given).__name__} is not a table of points. Give a path or a DataFrame, with "
            "the columns lon and lat."
        )
    if not any(len(column) for column in table.columns.values()):
        raise InputError(f"{table.name} has no rows. Add the points to it, each with lon and lat.")
    return table


def _as_frame(given: Any) -> Any:
    """Turn a pair of longitude and latitude, a list of them, or a dictionary into a DataFrame."""
    if is_vector(given) or not isinstance(given, Mapping | list | tuple | np.ndarray):
        return given
    if isinstance(given, Mapping) and {"lon", "lat"} <= set(given):
        return pd.DataFrame({key: np.atleast_1d(own) for key, own in given.items()})
    named = {"name": list(map(str, given))} if isinstance(given, Mapping) else {}
    try:
        pairs = np.array(list(given.values()) if isinstance(given, Mapping) else given, float)
        lon, lat = np.atleast_2d(pairs).T if pairs.size else np.empty((2, 0))
    except (ValueError, TypeError):
        raise InputError(
            "The points are not pairs of longitude and latitude. Give those."
        ) from None
    # Pairs that cannot be degrees are in the map's own coordinates.
    in_degrees = not ((np.abs(lon) > 360) | (np.abs(lat) > 90)).any()
    return pd.DataFrame(named | ({"lon": lon, "lat": lat} if in_degrees else {"x": lon, "y": lat}))


def _table_of(features: Features) -> Table:
    """Return features as rows, whose geometries give their positions whatever other columns say."""
    shapes, crs = features.geometries, features.crs
    shapes = shapes.copy()
    shapes[shapely.is_empty(shapes)] = None
    lone = shapely.get_geometry(shapes, 0)
    is_point = (shapely.get_type_id(lone) == 0) & (shapely.get_num_geometries(shapes) == 1)
    if (wrong := ~is_point & ~shapely.is_missing(shapes)).any():
        raise InputError(
            f"{features.name} holds a {shapes[wrong.argmax()].geom_type}, and not single points. "
            "Give polygons with --area."
        )
    x, y = shapely.get_x(lone), shapely.get_y(lone)
    in_degrees = not ((np.abs(x) > 360) | (np.abs(y) > 90)).any()
    if crs is not None:
        x, y = Transformer.from_crs(crs, LONLAT, always_xy=True).transform(x, y)
    table = Table.of_frame(features.attributes, {}, features.name)
    roles = roles_of(list(table.columns), {})
    placing = {key for role in ("lon", "lat", "x", "y", "geometry") for key in roles.get(role, ())}
    pair = ("lon", "lat") if crs is not None or in_degrees else ("x", "y")
    columns = {key: own for key, own in table.columns.items() if key not in placing}
    columns |= {key: pd.Series(own) for key, own in zip(pair, (x, y), strict=True)}
    return Table(features.name, columns, {**table.units, **dict.fromkeys(pair, "")})
