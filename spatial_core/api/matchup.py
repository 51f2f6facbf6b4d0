"""`spatial_core.matchup`: a product's scores against stations or buoys that were not in its fit."""

import datetime
import os
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spatial_core.api.arguments import local_path, parse_span
from spatial_core.errors import InputError
from spatial_core.ingest.granule.read_request import Hints
from spatial_core.products.archive.opening import ProductLike, open_any
from spatial_core.products.series.matching import match, read_stations
from spatial_core.products.series.spreadsheet import check_csv_target, write_csv
from spatial_core.products.series.table import arrays_in_one_unit, warn_of_unconverged
from spatial_core.validation.scores import Family, score_pixels


def matchup(
    product: ProductLike,
    table: Any,
    *,
    variable: str | None = None,
    error: float | None = None,
    pairs: bool = False,
    out: str | os.PathLike[str] | None = None,
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
    name: str | None = None,
    units: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
) -> pd.DataFrame:
    """Score a product against readings that were not in its fit.

        scores = spatial_core.matchup("archive", "buoys.csv", error=0.2)

    A station's readings in one cell on one UTC day are averaged. If the map stands for the night
    or the day, and the readings have times, only those of that time of day are used.

    Args:
        product: A `.zarr` product, a root, a netCDF or Zarr export, or a dataset from `fill`.
        table: A table, DataFrame or vector file with positions, dates, values and perhaps
            stations' names; or a netCDF file of points.
        variable: The column of values. By default the SST, the LST or the only one.
        error: The SD by which a reading differs from its cell's true value. By default the table's
            own column of errors, or else the product's `noise_sd`.
        pairs: Return the matched pairs in place of their scores.
        out: Also write the matched pairs to this CSV file.
        start: The first day, as YYYY-MM-DD.
        end: The last day.
        name: Which of a root's products.
        units: As for `fill`, and so are `missing`, `columns`, `date_order`, `decimal` and
            `encoding`.
        overwrite: Replace an `out` that holds anything but earlier pairs.

    Returns:
        A row for all pairs, for those in observed and in filled cells, and for each station:
        `group`, `name`, `n`, `bias` (the map less the reading), `rmse`, `mae`, `crps`, the
        `coverage` of 95% intervals, and `expected_rmse`, which the SDs predict.

    Raises:
        InputError: The table cannot be used, or none of its rows falls on the map's cells and days.

    Warns:
        SpatialCoreWarning: Rows are left out, or the table was an input of the product.
    """
    if error is not None and not (isinstance(error, Real) and 0 <= error < np.inf):
        raise InputError(f"--error is {error!r}. Give an SD of 0 or more, in the table's units.")
    path = None if out is None else local_path(out)
    if path is not None:
        check_csv_target(path, "name,date,x,y,cell,", overwrite)
    opened, span = open_any(product, name), parse_span(None, start, end)
    hints = Hints.given(
        units=units,
        missing=missing,
        columns=columns and dict(columns),
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
    )
    stations = read_stations(table, variable, hints)
    days = arrays_in_one_unit(opened, opened.between(*span))
    matched = match(opened, days, stations, error, is_limited=span != (None, None))
    warn_of_unconverged(opened, days)
    if path is not None:
        write_csv(matched, path)
    found = matched if pairs else _scores(matched, days[-1].provenance.get("settings", {}))
    found.attrs = {"units": days[-1].units}
    return found


def _scores(pairs: pd.DataFrame, settings: Mapping[str, Any]) -> pd.DataFrame:
    family: Family = "lognormal" if settings.get("transform") == "log" else "normal"
    family = "binary" if settings.get("likelihood") == "probit" else family
    sd = np.hypot(pairs.sd, pairs.error).to_numpy()
    scores = score_pixels(pairs.value.to_numpy(), pairs["mean"].to_numpy(), sd, family)
    groups = {("all", "all"): np.arange(len(pairs))}
    by_cell = pairs.groupby("cell").indices
    groups |= {("cells", kind): by_cell[kind] for kind in ("observed", "filled") if kind in by_cell}
    groups |= {("station", str(key)): own for key, own in pairs.groupby("name").indices.items()}
    rows = []
    for (group, name), members in groups.items():
        means = scores.select(members).means()
        figures = {key: means[key] for key in ("bias", "rmse", "mae", "crps", "coverage")}
        expected = float(np.sqrt(np.mean(sd[members] ** 2)))
        rows.append(
            {"group": group, "name": name, "n": members.size, **figures, "expected_rmse": expected}
        )
    return pd.DataFrame(rows)
