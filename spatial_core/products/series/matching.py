"""Pairing stations' readings with the cells and days of a product."""

import os
import warnings
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from spatial_core.digests import file_sha256
from spatial_core.errors import InputError, warn
from spatial_core.geometry.sun import sun_at
from spatial_core.ingest.granule.conversion import Level, conversion
from spatial_core.ingest.granule.daylight import are_date_stamps, seen_by
from spatial_core.ingest.granule.positions import LONLAT, convert
from spatial_core.ingest.granule.read_request import Hints
from spatial_core.ingest.granule.record import Granule
from spatial_core.ingest.reading import read_granule
from spatial_core.ingest.shapes.points import cells_at, name_of_place, read_table
from spatial_core.ingest.tables.columns import locate
from spatial_core.ingest.tables.stations import station_column, station_numbers
from spatial_core.ingest.tables.table import Table, as_text
from spatial_core.products.archive.opening import DayArrays, OpenedProduct
from spatial_core.products.dataset.schema import OBSERVED
from spatial_core.products.series.places import by_chunk, window_round
from spatial_core.products.series.table import describe_extent

_MAPS = {"mean": "posterior_mean", "sd": "posterior_sd", "noise": "noise_sd", "flag": "mask"}
_READERS, _MOST_UNNAMED_PLACES = 4, 1000


class Stations(NamedTuple):
    granule: Granule
    names: np.ndarray  # One for each reading.
    digests: set[str]  # By which a product's provenance would know the table.


def read_stations(given: Any, variable: str | None, hints: Hints) -> Stations:
    is_xarray = isinstance(given, xr.DataArray | xr.Dataset)
    table = None if is_xarray else read_table(given, hints)
    key = None if table is None else _naming_column(table, hints)
    own_hints = (
        hints
        if key is None
        else hints.model_copy(update={"columns": {**hints.columns, "station": key}})
    )
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*has no quality field"
        )  # That is of satellites' clouds.
        granule = read_granule(table or given, variable, hints=own_hints)
    pixels = granule.observations
    if not pixels.value.size:
        raise InputError(
            f"{granule.name} has no row with a position and a {granule.variable}. Add some."
        )
    if table is not None and key is not None and pixels.station is not None:
        texts = as_text(table.columns[key]).str.strip()
        known = dict(zip(station_numbers(texts)[::-1], texts[::-1], strict=True)) | {0: "unnamed"}
        names = pd.Series(pixels.station).map(known).to_numpy()
    else:
        places, codes = np.unique(pixels.x + 1j * pixels.y.astype(float), return_inverse=True)
        # So many places are a track or a survey, and not stations.
        few = places if places.size <= _MOST_UNNAMED_PLACES else places[:0]
        labels = [name_of_place(place.real, place.imag, granule.crs) for place in few]
        names = np.array(labels or ["unnamed"], object)[codes * bool(labels)]
    digests = {granule.sha256}
    if isinstance(given, pd.DataFrame) and own_hints is not hints:
        with warnings.catch_warnings(action="ignore"), suppress(InputError):
            digests.add(read_granule(given, granule.variable, hints=hints).sha256)
    elif isinstance(given, str | os.PathLike):
        digests.add(file_sha256(Path(given).expanduser()))
    return Stations(granule, names, digests)


def _naming_column(table: Table, hints: Hints) -> str | None:
    found = locate(table, hints)
    plain = (key for key in table.columns if key.lower() in ("name", "id"))
    return found.roles.get("station") or station_column(table.columns) or next(plain, None)


def match(
    product: OpenedProduct,
    days: Sequence[DayArrays],
    stations: Stations,
    error: float | None,
    is_limited: bool,
) -> pd.DataFrame:
    """Return a row for each station, day and cell. `is_limited` if the user chose the days."""
    granule, left_out = stations.granule, Counter[str]()
    rows = _readings(stations, days, product)
    inputs = {own.get("sha256") for day in days for own in day.provenance.get("inputs", ())}
    if inputs & stations.digests:
        warn(
            f"{granule.name} was an input of {product}, so these scores flatter the map. Use "
            "stations that were not, or `validate`."
        )
    by_date = {np.datetime64(day.date, "ns"): day for day in days}
    on_days = rows.date.isin(list(by_date))
    if not on_days.any():
        raise InputError(
            f"{granule.name} runs from {rows.date.min():%Y-%m-%d} to {rows.date.max():%Y-%m-%d}, "
            f"and has no reading on the days of {product}, {days[0].date} to {days[-1].date}. "
            "Check the dates; they are in UTC."
        )
    left_out["on other days"] = 0 if is_limited else int((~on_days).sum())
    rows = _at_time_of_day(rows[on_days], granule, days[-1], left_out)
    groups = [(by_date[date.to_datetime64()], own) for date, own in rows.groupby("date")]
    with ThreadPoolExecutor(_READERS) as pool:
        rows = pd.concat(pool.map(partial(_with_map, granule=granule), groups))
    if not (mapped := np.isfinite(rows["mean"])).any():
        raise InputError(
            f"{granule.name} lies outside the mapped cells of {product}, "
            f"{describe_extent(days[-1])}. Check that longitude and latitude are not swapped, and "
            "the map's mask."
        )
    left_out["outside the mapped cells"] = int((~mapped).sum())
    if reasons := ", ".join(f"{count:,} {why}" for why, count in left_out.items() if count):
        warn(f"{granule.name}: of {granule.n_kept:,} readings, these are left out: {reasons}.")
    return _paired(rows[mapped], granule, days[-1], error)


def _readings(
    stations: Stations, days: Sequence[DayArrays], product: OpenedProduct
) -> pd.DataFrame:
    granule, pixels = stations.granule, stations.granule.observations
    dates = pixels.time.astype("M8[D]")
    if granule.time_start is None:
        if days[1:]:
            raise InputError(
                f"{granule.name} has no dates, and {product} has {len(days):,} days. Add a column "
                "called date, or name one with --column time=NAME."
            )
        dates = np.full(dates.shape, np.datetime64(days[0].date))
    columns = {key: getattr(pixels, key).astype(float) for key in ("x", "y", "value", "error")}
    times = {"date": dates.astype("M8[ns]"), "time": pixels.time}
    return pd.DataFrame({"name": stations.names, **times, **columns})


def _at_time_of_day(
    rows: pd.DataFrame, granule: Granule, day: DayArrays, left_out: Counter[str]
) -> pd.DataFrame:
    """Keep the readings of the map's time of day, of the stations whose times are real ones."""
    if day.time_of_day not in ("night", "day") or granule.crs is None:
        return rows
    lon, lat = convert(rows.x.to_numpy(), rows.y.to_numpy(), granule.crs, LONLAT)
    fitting = seen_by(day.time_of_day, sun_at(lon, lat, rows.time.to_numpy()))  # type: ignore[arg-type]
    for members in rows.groupby("name").indices.values():
        fitting[members] |= are_date_stamps(rows.time.to_numpy()[members])
    if not fitting.any():
        raise InputError(
            f"{granule.name} has no reading by {day.time_of_day}, which the map stands for. Check "
            "that its times are in UTC, or give dates alone."
        )
    left_out[f"not by {day.time_of_day}, which the map stands for"] = int((~fitting).sum())
    return rows[fitting]


def _with_map(group: tuple[DayArrays, pd.DataFrame], granule: Granule) -> pd.DataFrame:
    day, rows = group
    cells = cells_at(rows.x.to_numpy(), rows.y.to_numpy(), granule.crs, day.grid)
    found = {key: np.full(cells.size, np.nan) for key in _MAPS}
    for members, *indices in by_chunk(cells, day.grid):
        window, flat = window_round(*indices)
        for key, name in _MAPS.items():
            if name in day.names:
                found[key][members] = day.read(name, *window).ravel()[flat]
    return rows.assign(index=cells, **found)


def _paired(
    rows: pd.DataFrame, granule: Granule, day: DayArrays, error: float | None
) -> pd.DataFrame:
    is_surface = granule.quantity in ("sst", "lst") or day.units in ("K", "degC")
    own = Level(granule.name, float(rows.value.mean()), granule.units)
    scale, offset = conversion(
        own, Level("the map", float(rows["mean"].mean()), day.units, is_surface)
    )
    stated = rows.error if error is None else pd.Series(error, rows.index)
    rows = rows.assign(value=scale * rows.value + offset, error=(scale * stated).fillna(rows.noise))
    if rows.error.isna().any():
        raise InputError("The product lacks noise_sd. Give the readings' SD with --error.")
    groups = rows.drop(columns="time").groupby(["name", "date", "index"], as_index=False)
    pairs = groups.mean().assign(readings=groups.size()["size"])
    pairs["cell"] = np.where(pairs.flag == OBSERVED, "observed", "filled")
    return pairs[["name", "date", "x", "y", "cell", "value", "error", "mean", "sd", "readings"]]
