"""The user's first guess, on the output grid for each day and in the product's units."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spatial_core.errors import InputError, warn
from spatial_core.ingest.granule.quantities import (
    SCALE_GAP_KELVIN,
    is_temperature,
    leading_input,
    unit_offset,
    units_may_match,
)
from spatial_core.ingest.granule.record import GranuleHeader
from spatial_core.planning.rasters.daily import DailyRaster, Frame, daily_raster

_CELSIUS_ZERO = unit_offset("degC", "K")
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
    named, file = split_variable(given)
    try:
        raster = daily_raster(
            file, named or leading_input(granules).variable, "numbers", frame, True
        )
    except InputError as error:
        advice = " For a background, write NAME=FILE." * ("call it one of" in str(error))
        raise InputError(f"{error}{advice}") from None
    settings, first = raster.settings, raster.by_day[frame.wanted[0]]
    level = float(np.nanmean(first.values[frame.mask]))
    scale, offset = _conversion(file, settings["units"], level, granules, units)
    if (share := settings["holes"] / frame.mask.sum()) > _NOTABLE_HOLES:
        warn(
            f"The background {file} lacks {share:.0%} of the cells to estimate. Its nearest values "
            "are spread smoothly over them, with a wider SD in gaps."
        )
    if "date" in settings:
        stamp = datetime.date.fromisoformat(settings["date"])
        if (away := max(abs(day - stamp).days for day in frame.wanted)) > 1:
            warn(f"The background {file} of {stamp} serves all days, up to {away} days away.")
    return _converted(raster, scale, offset)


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


def _conversion(
    file: str, own: str, level: float, granules: Sequence[GranuleHeader], units: str
) -> tuple[float, float]:
    """Return the scale and offset from a background's `own` units to the product's."""
    if is_temperature(own) and is_temperature(units):
        (scale, offset), (to_scale, to_offset) = map(_to_kelvin, (own, units))
        scale, offset = scale / to_scale, (offset - to_offset) / to_scale
    elif units_may_match(own, units):
        scale, offset = 1.0, 0.0
    else:
        raise InputError(
            f"The background {file} is in {own}, and the observations are in {units}. Convert it "
            "and correct its units, or give it as a covariate."
        )
    surface = leading_input(granules).quantity in ("sst", "lst")
    means = [g.mean_valid + unit_offset(g.units, units) for g in granules if g.mean_valid]
    if not means and surface and units in ("K", "degC"):
        means = [_USUAL_KELVIN + unit_offset("K", units)]
    if not means or not (surface or is_temperature(own) or is_temperature(units)):
        return scale, offset
    observed = float(np.median(means))
    if abs(gap := observed - (level * scale + offset)) <= SCALE_GAP_KELVIN:
        return scale, offset
    if (own and units) or abs(abs(gap) - _CELSIUS_ZERO) > SCALE_GAP_KELVIN / 2:
        raise InputError(
            f"The background {file} has a mean of {level:.4g} {own}, and the observations one of "
            f"{observed:.4g} {units}. Check its units and its variable."
        )
    warn(
        f"By its values, the background {file} is taken to be in "
        f"{'Celsius' if gap > 0 else 'kelvin'}, and is converted."
    )
    return 1.0, float(np.copysign(_CELSIUS_ZERO, gap))


def _to_kelvin(units: str) -> tuple[float, float]:
    return (5 / 9, _CELSIUS_ZERO - 160 / 9) if units == "degF" else (1.0, unit_offset(units, "K"))
