"""What is measured, in which units, and whether several inputs agree on that."""

import re
from collections.abc import Iterable, Sequence

from spatial_core.errors import InputError
from spatial_core.ingest.record import Description, Period, Quantity

_ZERO_IN_KELVIN = {"K": 0.0, "degC": 273.15}
_SST = r"sea[_ ]surface[_ ](\w+[_ ])?temperature|(^|[_ ])sst\d?($|[_ ])"
_LST = r"land[-_ ]surface[_ ]temperature|^surface_temperature$|(^|[_ ])lst($|[_ ])"
# In order of preference.
_DEFAULT_VARIABLES = (
    "lst_day_1km",
    "lst_1km",
    "lst",
    "sea_surface_temperature",
    "analysed_sst",
    "sst",
    "chlor_a",
)


def canonical_units(units: str) -> str:
    """One spelling each for kelvin and Celsius; other units as they are."""
    bare = re.sub(r"degrees?|deg|°|[ _.]", "", units.lower())
    if bare in ("k", "kelvin", "kelvins"):
        return "K"
    if bare in ("c", "celsius", "centigrade", "℃"):
        return "degC"
    return units


def quantity_of(variable: str, standard_name: str = "", long_name: str = "") -> Quantity:
    labels = [label.lower() for label in (variable, standard_name, long_name)]
    if any(re.search(_SST, label) for label in labels):
        return "sst"
    return "lst" if any(re.search(_LST, label) for label in labels) else "other"


def period_of(variable: str) -> Period | None:
    words = variable.lower().split("_")
    return "night" if "night" in words else "day" if "day" in words else None


def choose_variable(name: str, requested: str | None, offered: Iterable[str]) -> str:
    """The variable asked for, else the daytime LST, the SST, `chlor_a` or the only one."""
    offered = list(offered)
    if not offered:
        raise InputError(f"{name} holds no field of numbers to map. Give a granule or a CF grid.")
    if requested in offered:
        return str(requested)
    listing = ", ".join(offered)
    if requested is not None:
        raise InputError(
            f"{name} has no variable {requested!r}. Set --variable to one of: {listing}."
        )
    by_lower_case = {variable.lower(): variable for variable in offered}
    for default in _DEFAULT_VARIABLES:
        if default in by_lower_case:
            return by_lower_case[default]
    if len(offered) == 1:
        return offered[0]
    raise InputError(f"{name} holds several variables. Set --variable to one of: {listing}.")


def converts(units: str, target: str) -> bool:
    return {units, target} <= set(_ZERO_IN_KELVIN)


def unit_offset(units: str, target: str) -> float:
    """What to add to values in `units`, for inputs that `require_one_quantity` accepts."""
    return 0.0 if units == target else _ZERO_IN_KELVIN[units] - _ZERO_IN_KELVIN[target]


def require_one_quantity(granules: Sequence[Description]) -> None:
    first = granules[0]
    for other in granules[1:]:
        if other.quantity != first.quantity or (
            first.quantity == "other" and other.variable != first.variable
        ):
            raise InputError(
                f"{first.name} holds {first.variable} and {other.name} holds {other.variable}, "
                "which are different quantities. Fill them separately."
            )
        if other.units != first.units and not converts(other.units, first.units):
            raise InputError(
                f"{first.name} has units {first.units!r} and {other.name} has {other.units!r}. "
                "Only kelvin and Celsius are converted: bring the inputs to the same units."
            )
    periods = {granule.period: granule.name for granule in granules}
    if "day" in periods and "night" in periods:
        raise InputError(
            f"{periods['day']} holds daytime and {periods['night']} night-time temperatures, "
            "which are different quantities. Fill them separately."
        )
