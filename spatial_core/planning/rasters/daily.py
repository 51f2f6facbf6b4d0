"""A raster on the output grid for each day: one map if it is static, else each day's own slices."""

import datetime
import math
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from spatial_core.disk_space import writing_to
from spatial_core.errors import InputError, warn
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.discovery.folders import is_dated
from spatial_core.ingest.granule.quantities import unit_offset, units_may_match
from spatial_core.planning.rasters.resampling import (
    Mosaic,
    RasterKind,
    from_raster,
    resample,
    strips,
)
from spatial_core.planning.rasters.series import REACH_DAYS, Blend, Series, split_pin
from spatial_core.planning.rasters.slices import mean_raster
from spatial_core.problem import Covariate


class Frame(NamedTuple):
    """The cells and days that rasters are brought onto."""

    grid: Grid
    mask: np.ndarray
    wanted: Sequence[datetime.date]  # The days to map.
    days: Sequence[datetime.date]  # Those and the ones that lend them pixels, in order.
    is_part: bool = False  # Whether it is part of a grid that has been planned in outline.


class Blank(InputError):
    """A raster has no value in a frame, on some day that is to be mapped."""


@dataclass(frozen=True, eq=False)
class DailyRaster:
    by_day: Mapping[datetime.date, Covariate]  # Without the lending days that have no slice.
    settings: dict[str, Any]  # What was read and how, JSON-ready.


def daily_raster(
    given: str | Path, name: str, kind: RasterKind, frame: Frame, smooth: bool = False
) -> DailyRaster:
    """Bring a raster onto each of the frame's days. `smooth` interpolates even a static one so."""
    given, pin = split_pin(given)
    series = Series.find(given, name, [pin] if pin else frame.days)
    if series is None:
        return _static(given, name, kind, frame, pin or frame.wanted[0], smooth)
    blends = {day: series.blend(pin or day, kind == "numbers") for day in frame.days}
    used = {blend.weights if blend else None for blend in blends.values()}
    if len(used) > 1 or (series.is_daily and not pin) or series.recurs or is_dated(str(given)):
        return _dated(given, name, kind, frame, series, pin)
    if (blend := blends[frame.wanted[0]]) is None:
        raise _beyond_reach(given, name, series, [pin or frame.wanted[0]])
    # One slice serves all days, and other dates may fill its holes.
    static = _static(given, name, kind, frame, series.slices[blend.weights[0][0]][0].day, smooth)
    lags = {day: own.lag for day, own in blends.items() if own and own.lag and not pin}
    warn_of_stand_ins(given, lags)
    return DailyRaster(static.by_day, static.settings | _stand_in_settings(lags, []))


def _static(
    given: str | Path, name: str, kind: RasterKind, frame: Frame, day: datetime.date, smooth: bool
) -> DailyRaster:
    resampled = resample(given, name, frame.grid, kind, day, smooth, not frame.is_part)
    holes = np.isnan(resampled.values[frame.mask])
    if holes.all():
        raise _no_value(given, name)
    covariate = Covariate(name, resampled.values, kind == "classes")
    settings = resampled.settings | {"holes": int(holes.sum())}
    return DailyRaster(dict.fromkeys(frame.days, covariate), settings)


def _dated(
    given: str | Path,
    name: str,
    kind: RasterKind,
    frame: Frame,
    series: Series,
    pin: datetime.date | None,
) -> DailyRaster:
    with writing_to(tempfile.gettempdir()), tempfile.TemporaryFile() as file:
        maps = _SliceMaps(given, name, kind, frame, file)
        blends, series = _usable_blends(series, frame.days, pin, kind, maps.has_values)
        if not blends and maps.count:
            raise _no_value(given, name)
        if lacking := [pin or day for day in frame.wanted if day not in blends]:
            raise _beyond_reach(given, name, series, lacking)
        values = maps.blended(blends.values())
    if left_out := [day for day in frame.days if day not in blends]:
        warn(f"{given} has no slice near {_listed(left_out)}, whose pixels are left out.")
    lags = {day: blend.lag for day, blend in blends.items() if blend.lag}
    warn_of_stand_ins(given, lags)
    dated = not pin and (series.is_daily or len(values) > 1)
    if dated and not (series.is_daily or series.recurs):
        warn(
            f"{given} has a slice about every {series.cadence} days. Each day takes the latest one "
            "that has begun."
        )
    change = maps.daily_change() if kind == "numbers" else 0.0
    by_day = {
        day: Covariate(
            name, values[blend.weights], kind == "classes", dated, change * math.sqrt(blend.lag)
        )
        for day, blend in blends.items()
    }
    settings = {
        "name": Path(given).name,
        **maps.described,
        "dated": dated,
        "climatology": series.recurs,
        "days_between_slices": series.cadence,
        "slices": {str(day): _described(series, blend) for day, blend in blends.items()},
        "holes": max(int(np.isnan(each[frame.mask]).sum()) for each in values.values()),
    }
    return DailyRaster(by_day, settings | _stand_in_settings(lags, left_out))


def _usable_blends(
    series: Series,
    days: Sequence[datetime.date],
    pin: datetime.date | None,
    kind: RasterKind,
    has_values: Callable[[Series, datetime.date], bool],
) -> tuple[dict[datetime.date, Blend], Series]:
    """Choose each day's slices, and return them and the series without the blank slices met."""
    blends = {}
    for day in days:
        while blend := series.blend(pin or day, kind == "numbers"):
            blank = [start for start, _ in blend.weights if not has_values(series, start)]
            if not blank:
                blends[day] = blend
                break
            series = series.without(blank[0])
    return blends, series


class _SliceMaps:
    """Resampled slices, kept in a temporary file so that a long record needs little memory."""

    def __init__(
        self, given: str | Path, name: str, kind: RasterKind, frame: Frame, file: IO[bytes]
    ) -> None:
        self._given, self._name, self._kind, self._frame = given, name, kind, frame
        self._file, self.count = file, 0
        self._places: dict[datetime.date, int | None] = {}  # None for a blank slice.
        self._levels: dict[datetime.date, float] = {}
        self.described: dict[str, str] = {}

    def has_values(self, series: Series, start: datetime.date) -> bool:
        if start not in self._places:
            values = self._resampled(series, start)
            inside = values[self._frame.mask]
            place = self._append(values)
            self._places[start] = place if np.isfinite(inside).any() else None
            if self._places[start] is not None:
                self._levels[start] = float(np.nanmean(inside))
        return self._places[start] is not None

    def blended(self, blends: Iterable[Blend]) -> dict[object, np.ndarray]:
        """Return the map of each distinct blend, by its weights. The maps outlive the file."""
        slices = self._mapped()
        places: dict[object, int | None] = {}
        for weights in dict.fromkeys(blend.weights for blend in blends):
            if len(weights) == 1:
                places[weights] = self._places[weights[0][0]]
                continue
            mosaic = Mosaic(self._frame.grid.shape, votes=False)
            for start, weight in weights:
                part = slices[self._places[start]]
                mosaic.add(slice(None), part, weight * np.isfinite(part), 0)
            places[weights] = self._append(mosaic.values)
        maps = self._mapped()
        return {weights: maps[place] for weights, place in places.items()}

    def daily_change(self) -> float:
        """Return the RMS change of the map's mean in a day, were it a random walk."""
        steps = pairwise(sorted(self._levels.items()))
        squares = [(b - a) ** 2 / (later - earlier).days for (earlier, a), (later, b) in steps]
        return math.sqrt(np.mean(squares)) if squares else 0.0

    def _resampled(self, series: Series, start: datetime.date) -> np.ndarray:
        grid, classes = self._frame.grid, self._kind == "classes"
        mosaic = Mosaic(grid.shape, votes=classes)
        for own in series.by_file(start, classes):
            arguments = partial(mean_raster, own), self._name, grid, self._kind, True
            for rows, part, weight, described in from_raster(own[0].path, strips, *arguments):
                self.described = self.described or described
                units, usual = described["units"], self.described["units"]
                if not units_may_match(units, usual):
                    raise InputError(
                        f"{own[0].path} is in {units}, and other files of {self._given} are in "
                        f"{usual}. Convert them to one unit."
                    )
                mosaic.add(rows, part + unit_offset(units, usual), weight * len(own), 0)
        return mosaic.values

    def _append(self, values: np.ndarray) -> int:
        self._file.write(values.astype(np.float32).tobytes())
        self.count += 1
        return self.count - 1

    def _mapped(self) -> np.ndarray:
        self._file.flush()
        shape = self.count, *self._frame.grid.shape
        return np.asarray(np.memmap(self._file, np.float32, "c", shape=shape))


def _described(series: Series, blend: Blend) -> list[dict[str, Any]]:
    return [
        {
            "date": str(start),
            "weight": round(weight, 4),
            "files": sorted({each.path.name for each in series.slices[start]}),
        }
        for start, weight in blend.weights
    ]


def _stand_in_settings(
    lags: Iterable[datetime.date], left_out: Iterable[datetime.date]
) -> dict[str, list[str]]:
    lacking = sorted(map(str, (*lags, *left_out)))
    return {"days_lacking": lacking} if lacking else {}


def warn_of_stand_ins(given: str | Path, lags: Mapping[datetime.date, int]) -> None:
    if lags:
        most = max(lags.values())
        warn(
            f"{given} has no whole slice for {_listed(list(lags))}, so the nearest stand in, from "
            f"up to {most} day{'s' * (most > 1)} away."
        )


def _listed(days: Sequence[datetime.date]) -> str:
    return ", ".join(map(str, days[:5])) + (f" and {len(days) - 5} more" if days[5:] else "")


def _no_value(given: str | Path, name: str) -> InputError:
    return Blank(
        f"{given} has no value for {name} in any cell to be estimated. Check its extent and CRS."
    )


def _beyond_reach(
    given: str | Path, name: str, series: Series, days: Sequence[datetime.date]
) -> InputError:
    nearest = min(series.slices, key=lambda start: abs(start - days[0]), default=None)
    remedy = (
        f" To use one slice on all days, write {Path(given).name}@{nearest}." if nearest else ""
    )
    return Blank(
        f"{given} has no slice of {name} within {REACH_DAYS} days of {_listed(days)}. Add those "
        f"days to it, or map others.{remedy}"
    )
