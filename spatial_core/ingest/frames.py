"""pandas DataFrames of points."""

import numpy as np
import pandas as pd

from spatial_core.errors import InputError
from spatial_core.ingest.assembly import assemble, content_sha256
from spatial_core.ingest.places import LONLAT, parse_crs, point_spacing
from spatial_core.ingest.quantities import canonical_units, choose_variable, quantity_of
from spatial_core.ingest.record import UNDATED, Description, Granule, Observations
from spatial_core.ingest.screens import warn_unscreened

_NAME = "DataFrame"
_COLUMNS = {
    "lon": ("lon", "longitude", "long"),
    "lat": ("lat", "latitude"),
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "time": ("time", "datetime", "date"),
    "error": ("error", "sd"),
}


def read(frame: pd.DataFrame, variable: str | None) -> Granule:
    """Units and, for x and y, a CRS may be given in `frame.attrs`."""
    attributes = frame.attrs
    levels = [level for level in frame.index.names if level and level not in frame.columns]
    frame = (frame.reset_index(levels) if levels else frame).rename(columns=str)
    if not frame.columns.is_unique:
        raise InputError(f"The {_NAME} has two columns of one name. Rename or drop one.")
    by_lower_case = {column.strip().lower(): column for column in frame.columns}
    roles = {
        role: by_lower_case[spelling]
        for role, spellings in _COLUMNS.items()
        for spelling in reversed(spellings)
        if spelling in by_lower_case
    }
    if "lon" in roles and "lat" in roles:
        axes, crs = ("lon", "lat"), LONLAT
    elif "x" in roles and "y" in roles:
        axes, crs = ("x", "y"), None
    else:
        raise InputError(
            f"The {_NAME} has no positions among its columns ({', '.join(frame.columns)}). Name "
            "two columns lon and lat, or x and y."
        )
    stated_crs = parse_crs(attributes["crs"]) if crs is None and "crs" in attributes else crs
    if "time" not in roles and {"year", "day"} & set(by_lower_case):
        raise InputError(f"The {_NAME} has its dates in parts. Join them in a column named time.")

    offered = [column for column in frame.columns if column not in roles.values()]
    if variable is None:
        offered = [column for column in offered if pd.api.types.is_numeric_dtype(frame[column])]
        variable = by_lower_case.get("value")
    variable = choose_variable(
        _NAME, variable, offered or ([variable] if variable in frame else [])
    )

    value = _numbers(frame, variable)
    time = _times(frame[roles["time"]]) if "time" in roles else np.full(value.size, UNDATED)
    error = _numbers(frame, roles["error"]) if "error" in roles else np.full(value.size, np.nan)
    x, y = (_numbers(frame, roles[axis]) for axis in axes)
    valid = Observations(x, y, time, value, error).select(np.isfinite(value))
    units = canonical_units(str(attributes.get("units", "")))
    geographic = stated_crs is not None and stated_crs.is_geographic
    warn_unscreened(f"The {_NAME}")
    return assemble(
        Description(
            name=_NAME,
            sha256=content_sha256(f"{variable} {units} {stated_crs}", *vars(valid).values()),
            reader="pandas",
            source="pandas",
            variable=variable,
            units=units,
            quantity=quantity_of(variable),
            crs=stated_crs,
            spacing=point_spacing(valid.x, valid.y, geographic),
        ),
        valid,
        {},
        stated_times=np.unique(time) if "time" in roles else time[:0],
    )


def _numbers(frame: pd.DataFrame, column: str) -> np.ndarray:
    try:
        return pd.to_numeric(frame[column]).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {_NAME}'s column {column} is not numeric ({error}). Convert it to numbers, with "
            "NaN for gaps."
        ) from error


def _times(column: pd.Series) -> np.ndarray:
    try:
        if pd.api.types.is_numeric_dtype(column):
            raise ValueError("numbers have no calendar")
        # Only ISO 8601 text: 03/04/2024 could be either of two days.
        times = pd.to_datetime(column, utc=True, format="ISO8601")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The {_NAME}'s column {column.name} holds neither dates nor text like 2024-04-03. "
            "Convert it with pandas.to_datetime."
        ) from error
    return times.dt.tz_localize(None).to_numpy("datetime64[s]")
