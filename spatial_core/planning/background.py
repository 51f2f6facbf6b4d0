"""The user's first guess, on the output grid for each day and in the product's units."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spatial_core.errors import InputError, warn
from spatial_core.ingest.granule.conversion import Level, conversion
from spatial_core.ingest.granule.quantities import leading_input, unit_offset
from spatial_core.ingest.granule.record import GranuleHeader
from spatial_core.planning.rasters.daily import DailyRaster, Frame, daily_raster

_USUAL_KELVIN = 288.0  # Of the Earth's surface, for a night with no pixel to compare with.
_NOTABLE_HOLES = 0.05  # A coarser coastline alone leaves fewer.


def split_variable(given: str | Path) -> tuple[str | None, str]:
    """Split `NAME=FILE`, which names one of a file's variables."""
    found = re.fullmatch(r"(\w[\w .-]*)=(.+)", str(given))
    if found is None or Path(given).expanduser().exists():
        return None, str(given)
    return found[1], found[2]


def plan_background(
    given: str | Path, granules: Sequence[GranuleHeader], units: str, frame: Frame
) -> DailyRaster:
    """Read the variable that `given` names, else the granules' own, else the file's default."""
    variable, level = leading_input(granules).variable, _level_of(granules, units)
    raster = first_guess(given, variable, "background", level, frame)
    if (share := raster.settings["holes"] / frame.mask.sum()) > _NOTABLE_HOLES:
        warn(
            f"The background {split_variable(given)[1]} lacks {share:.0%} of the cells to "
            "estimate. Its nearest values are spread smoothly over them, with a wider SD in gaps."
        )
    if "date" in raster.settings:
        stamp = datetime.date.fromisoformat(raster.settings["date"])
        if (away := max(abs(day - stamp).days for day in frame.wanted)) > 1:
            warn(
                f"The background {split_variable(given)[1]} of {stamp} serves all days, up to "
                f"{away} days away."
            )
    return raster


def first_guess(
    given: str | Path, variable: str, role: str, target: Level, frame: Frame
) -> DailyRaster:
    """Read a background or a climatology, as its `role` says, in the units of the `target`."""
    named, file = split_variable(given)
    try:
        raster = daily_raster(file, named or variable, "numbers", frame, True)
    except InputError as error:
        advice = f" For a {role}, write NAME=FILE." * ("call it one of" in str(error))
        raise InputError(f"{error}{advice}") from None
    mean = float(np.nanmean(raster.by_day[frame.wanted[0]].values[frame.mask]))
    own = Level(f"the {role} {file}", mean, raster.settings["units"])
    return _converted(raster, *conversion(own, target))


def background_of_part(
    given: str | Path, variable: str, settings: Mapping[str, Any], frame: Frame
) -> DailyRaster:
    """Read a part of the background whose outline has these `settings`."""
    named, file = split_variable(given)
    raster = daily_raster(file, named or variable, "numbers", frame, True)
    return _converted(raster, settings["scale"], settings["offset"])


def _converted(raster: DailyRaster, scale: float, offset: float) -> DailyRaster:
    distinct = {id(each.values): each.values for each in raster.by_day.values()}
    if (scale, offset) != (1, 0):
        distinct = {key: values * scale + offset for key, values in distinct.items()}
    by_day = {
        day: replace(each, values=distinct[id(each.values)], level_sd=each.level_sd * scale)
        for day, each in raster.by_day.items()
    }
    return DailyRaster(by_day, raster.settings | {"scale": scale, "offset": offset})


def _level_of(granules: Sequence[GranuleHeader], units: str) -> Level:
    surface = leading_input(granules).quantity in ("sst", "lst")
    means = [g.mean_valid + unit_offset(g.units, units) for g in granules if g.mean_valid]
    if not means and surface and units in ("K", "degC"):
        means = [_USUAL_KELVIN + unit_offset("K", units)]
    return Level("the observations", float(np.median(means)) if means else None, units, surface)
