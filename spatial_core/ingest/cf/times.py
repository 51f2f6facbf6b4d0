"""When the values of a variable were observed."""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from dateutil import parser

from spatial_core.errors import InputError, warn
from spatial_core.ingest.blocks import Block
from spatial_core.ingest.contents import Array, Contents
from spatial_core.ingest.file_names import date_in
from spatial_core.ingest.limits import MAX_AXIS_LENGTH, require_few_days
from spatial_core.ingest.packing import Attributes, Layer, text
from spatial_core.ingest.record import UNDATED

NO_TIME = np.datetime64("NaT", "s")

_LONGEST_DAY = np.timedelta64(2, "D")
_SECONDS = {
    r"nanosec(ond)?s?|ns": 1e-9,
    r"microsec(ond)?s?|us": 1e-6,
    r"millisec(ond)?s?|msecs?|ms": 1e-3,
    r"sec(ond)?s?|s": 1.0,
    r"min(ute)?s?": 60.0,
    r"hours?|hrs?|h": 3600.0,
    r"days?|d": 86400.0,
    r"weeks?": 7 * 86400.0,
}
_MONTHS = {"month": 1, "months": 1, "year": 12, "years": 12}
_CALENDARS = dict.fromkeys(("", "none", "iso8601", "utc"), "standard") | {"no_leap": "noleap"}


@dataclass(frozen=True, eq=False)
class Timing:
    of: Callable[[Block], np.ndarray]  # Each valid pixel's time.
    # The input's steps or reference time, which give its days where no pixel is valid.
    stated: np.ndarray
    dims: tuple[str, ...] = ()
    dated: bool = True

    @classmethod
    def at(cls, time: np.datetime64 | None) -> "Timing":
        def constant(block: Block) -> np.ndarray:
            return np.full(
                np.count_nonzero(block.valid), UNDATED if time is None else time, "M8[s]"
            )

        return cls(
            constant, np.array([] if time is None else [time], "M8[s]"), (), time is not None
        )


def timing_of(contents: Contents, coordinate: Array | None) -> Timing:
    """From the time coordinate, else from the stated coverage, else from the file's name."""
    name = contents.name
    if coordinate is None or _is_placeholder(coordinate):
        return Timing.at(_from_coverage(contents) or _from_name(contents))

    def decode(stored: np.ndarray) -> np.ndarray:
        return decode_times(f"{name}: {coordinate.name}", stored, coordinate.attributes)

    if coordinate.size > MAX_AXIS_LENGTH:
        return Timing(
            lambda block: decode(block.at_valid(block.stored(coordinate))),
            np.array([], "M8[s]"),
            coordinate.dims,
        )
    steps, bounds = decode(coordinate.read()), contents.arrays.get(coordinate.label("bounds"))
    if bounds is not None and bounds.shape == (*coordinate.shape, 2):
        with suppress(InputError):
            steps = _within_bounds(steps, np.sort(decode(bounds.read())))
    times = Array.of(coordinate.name, coordinate.dims, np.asarray(steps))
    stated = np.unique(times.read())
    if stated.size and np.isnat(stated).all():
        raise InputError(f"{name}: {coordinate.name} holds no date. Give it dates, or drop it.")
    return Timing(lambda block: block.at_valid(block.stored(times)), stated, coordinate.dims)


def _is_placeholder(coordinate: Array) -> bool:
    """One step that is only numbered."""
    numbered = coordinate.size == 1 and coordinate.dtype.kind in "iuf"
    return numbered and not coordinate.label("units") and coordinate.read().item() in (0, 1)


def _within_bounds(steps: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """A composite belongs to its first day, and a day's mean to that day wherever it is stamped."""
    start, span = bounds[..., 0], bounds[..., 1] - bounds[..., 0]
    proper = np.where(span > _LONGEST_DAY, start, start + span // 2)
    return np.where(
        np.isnat(proper) | (proper.astype("M8[D]") == steps.astype("M8[D]")), steps, proper
    )


def coverage_of(contents: Contents) -> tuple[np.datetime64 | None, np.datetime64 | None]:
    start, end = (_moment(contents.label(f"time_coverage_{key}")) for key in ("start", "end"))
    return start, end


def _from_coverage(contents: Contents) -> np.datetime64 | None:
    start, end = coverage_of(contents)
    if start is None or end is None or end < start:
        return start
    if end - start <= _LONGEST_DAY:
        return start + (end - start) // 2  # A day's coverage often starts on the evening before.
    named = date_in(contents.name) if contents.path else None
    if named is not None and abs(np.datetime64(named) - start) < np.timedelta64(1, "D"):
        start = np.datetime64(named, "s")
    warn(
        f"{contents.name} covers {str(start)[:10]} to {str(end)[:10]} and is dated by its first "
        "day."
    )
    return start


def _from_name(contents: Contents) -> np.datetime64 | None:
    if contents.path is None or (named := date_in(contents.name)) is None:
        return None
    if not contents.product:
        warn(f"{contents.name} states no date, so the {named} in its name is used.")
    return np.datetime64(named, "s")


def _moment(label: str) -> np.datetime64 | None:
    try:
        moment = parser.isoparse(re.sub(r"\s*UTC$", "Z", label))
    except (ValueError, OverflowError):
        return None
    if moment.tzinfo is not None:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(moment, "s")


def decode_times(subject: str, stored: np.ndarray, attributes: Attributes) -> np.ndarray:
    """UTC times to the second. Dates of other calendars are taken as ordinary dates."""
    if stored.dtype.kind == "M":
        return stored.astype("M8[s]")
    try:
        if stored.dtype.kind in "iuf":
            times = _from_numbers(subject, Layer(stored.ravel(), attributes).decoded(), attributes)
        else:
            times = np.array([_from_label(subject, item) for item in stored.ravel()], "M8[s]")
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{subject} cannot be read as dates ({str(error).splitlines()[0]}). Give it real "
            "dates, or CF units such as 'days since 2020-01-01'."
        ) from error
    return times.reshape(stored.shape)


def _from_label(subject: str, label: Any) -> np.datetime64:
    if hasattr(label, "calendar"):
        seconds = round(
            label.hour * 3600 + label.minute * 60 + label.second + label.microsecond / 1e6
        )
        return _ordinary(subject, label) + seconds
    if text(label) in ("", "nan", "NaT"):
        return NO_TIME
    if (moment := _moment(text(label))) is None:
        raise ValueError(repr(text(label)))
    return moment


def _ordinary(subject: str, date: Any) -> np.datetime64:
    try:
        return np.datetime64(datetime.date(date.year, date.month, date.day), "s")
    except ValueError:
        if date.month != 2 or date.day < 29:
            raise
    warn(f"{subject} has {date.day} February {date.year}, which is no real day and is left out.")
    return NO_TIME


def _from_numbers(subject: str, values: np.ndarray, attributes: Attributes) -> np.ndarray:
    import cftime

    times, known = np.full(values.shape, NO_TIME), np.isfinite(values)
    units, values = text(attributes.get("units")), values[known]
    found = re.fullmatch(r"(\w+)\s+(?:since|from|after)\s+(.+)", units, re.IGNORECASE)
    if found is None:
        if not ((values >= 19000101) & (values < 21000000)).all():
            raise ValueError(f"units {units!r}")
        digits, index = np.unique(np.floor(values).astype(int), return_inverse=True)
        days = [datetime.datetime.strptime(str(day), "%Y%m%d") for day in digits]
        times[known] = np.array(days, "M8[s]")[index] + np.rint(values % 1 * 86400).astype("m8[s]")
        return times

    calendar = re.sub(r"[ -]", "_", text(attributes.get("calendar")).lower())
    unit, origin = found[1].lower(), _origin(found[2])
    start = cftime.num2date(0, f"seconds since {origin}", _CALENDARS.get(calendar, calendar))
    clock = start.hour * 3600 + start.minute * 60 + start.second
    midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
    if unit in _MONTHS:
        steps, part = np.divmod(values * _MONTHS[unit] + 1e-6, 1)
        seconds = clock + 86400 * np.floor(part * 30)

        def date_of(step: int) -> Any:
            years, month = divmod(start.month - 1 + step, 12)
            return midnight.replace(year=start.year + years, month=month + 1)
    else:
        length = next((n for pattern, n in _SECONDS.items() if re.fullmatch(pattern, unit)), None)
        if length is None:
            raise ValueError(f"units {units!r}")
        steps, seconds = np.divmod(np.rint(values * length) + clock, 86400)

        def date_of(step: int) -> Any:
            return midnight + datetime.timedelta(step)

    distinct, index = np.unique(steps, return_inverse=True)
    require_few_days(subject, distinct.size)
    dates = np.array([_ordinary(subject, date_of(int(step))) for step in distinct], "M8[s]")
    times[known] = dates[index] + seconds.astype("m8[s]")
    return times


def _origin(stated: str) -> str:
    """Spelt for cftime, which silently drops any part of the time that it does not expect."""
    origin = re.sub(r" ?(UTC|GMT)$", "", " ".join(stated.split()), flags=re.IGNORECASE)
    origin = re.sub(r"^(\d+)[/.](\d+)[/.](\d+)", r"\1-\2-\3", origin)
    if not re.match(r"\d{4}\b|0*1-0?1-0?1\b", origin):
        raise ValueError(f"{origin!r} does not start with a year")
    origin = re.sub(r"^([\d-]+)[T ](\d\d?)(?![\d:])", r"\1 \2:00", origin)  # A bare hour.
    origin = re.sub(r"(:[\d.]+) (?=\d)", r"\1 +", origin)  # A zone without its sign.
    return origin + {0: "-01-01", 1: "-01"}.get(origin.count("-"), "")
