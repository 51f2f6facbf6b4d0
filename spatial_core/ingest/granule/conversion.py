"""Bringing a first guess or stations' readings to the units of the values that they go with."""

from typing import NamedTuple

import numpy as np

from spatial_core.errors import InputError, warn
from spatial_core.ingest.granule.quantities import (
    SCALE_GAP_KELVIN,
    is_temperature,
    unit_offset,
    units_may_match,
)

_CELSIUS_ZERO = unit_offset("degC", "K")


class Level(NamedTuple):
    """A typical value of something, by which its units can be checked."""

    subject: str  # What messages call it.
    value: float | None
    units: str
    is_surface_temperature: bool = False


def conversion(own: Level, target: Level) -> tuple[float, float]:
    """Return the scale and offset from one's units to another's. Levels stand in for lost units."""
    subject = (
        own.subject[:1].upper() + own.subject[1:] if own.subject.startswith("the ") else own.subject
    )
    if is_temperature(own.units) and is_temperature(target.units):
        (scale, offset), (to_scale, to_offset) = map(_to_kelvin, (own.units, target.units))
        scale, offset = scale / to_scale, (offset - to_offset) / to_scale
    elif units_may_match(own.units, target.units):
        scale, offset = 1.0, 0.0
    else:
        raise InputError(
            f"{subject} is in {own.units}, and {target.subject} in {target.units}. Convert it and "
            "correct its units."
        )
    is_thermal = target.is_surface_temperature or any(
        map(is_temperature, (own.units, target.units))
    )
    if own.value is None or target.value is None or not is_thermal:
        return scale, offset
    if abs(gap := target.value - (own.value * scale + offset)) <= SCALE_GAP_KELVIN:
        return scale, offset
    if (own.units and target.units) or abs(abs(gap) - _CELSIUS_ZERO) > SCALE_GAP_KELVIN / 2:
        raise InputError(
            f"{subject} has a mean of {own.value:.4g} {own.units}, and {target.subject} one of "
            f"{target.value:.4g} {target.units}. Check its units and its variable."
        )
    warn(
        f"By its values, {own.subject} is taken to be in {'Celsius' if gap > 0 else 'kelvin'}, and "
        "is converted."
    )
    return 1.0, float(np.copysign(_CELSIUS_ZERO, gap))


def _to_kelvin(units: str) -> tuple[float, float]:
    return (5 / 9, _CELSIUS_ZERO - 160 / 9) if units == "degF" else (1.0, unit_offset(units, "K"))
