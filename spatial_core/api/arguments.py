"""The dates and output paths that the public functions share."""

import datetime
import os
from pathlib import Path
from typing import TypeAlias

import numpy as np

from spatial_core.errors import InputError

DateLike: TypeAlias = str | datetime.date | np.datetime64 | None


def parse_date(value: DateLike) -> datetime.date | None:
    """Return the UTC day of a date, a time or YYYY-MM-DD text, and None for None."""
    if value is None:
        return None
    if isinstance(value, np.datetime64):
        value = np.datetime_as_string(value, "D")
    if isinstance(value, datetime.datetime):
        return (value.astimezone(datetime.UTC) if value.tzinfo else value).date()
    try:
        return datetime.date.fromisoformat(str(value).strip())
    except ValueError:
        raise InputError(f"'{value}' is not a date. Write it as YYYY-MM-DD.") from None


def parse_span(
    date: DateLike, start: DateLike, end: DateLike
) -> tuple[datetime.date | None, datetime.date | None]:
    """Return the first and last days that are asked for, with None for an open end."""
    if date is not None and (start is not None or end is not None):
        raise InputError("Give either --date, or --start and --end.")
    first, last = (parse_date(own if date is None else date) for own in (start, end))
    if first and last and last < first:
        raise InputError(f"--end {last} is before --start {first}. Swap them.")
    return first, last


def local_path(out: str | os.PathLike[str]) -> Path:
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out is a {type(out).__name__}. Give a path.")
    if ":/" in os.fspath(out):
        raise InputError("--out is a URL. Give a local path, and upload the file afterwards.")
    return Path(out).expanduser().absolute()
