"""The parameters that a model has, with their priors and their bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spatial_core.engines.spacetime.model import Window
from spatial_core.engines.spacetime.slow import slow_components
from spatial_core.errors import InputError
from spatial_core.models.priors import Prior

# Parameters by name, on the scale of `unbounded`. What follows a colon in a name tells apart
# those of one kind, such as each source's noise.
Values = Mapping[str, float]

# A fine field that reaches or lasts longer does another field's work, and slows the solver.
_LONGEST_FINE_RANGE, _HIGHEST_FINE_CORRELATION = 24, 0.82
_LEAST_NOISE = 0.003  # As a share of the data's SD.
_DRIFT = 0.9  # From one window to the next, 95% of `Values` change by less than this.
_SIGNED = ("fine_stretch", "fine_shear", "coarse_stretch", "coarse_shear", "velocity")


class _Default(NamedTuple):
    """A default prior's 2.5% and 97.5% points, and the parameter's bounds."""

    low: float
    high: float
    lowest: float
    highest: float


@dataclass(frozen=True, eq=False)
class ParameterSet:
    """A model's parameters, with their priors and bounds on the scale of `unbounded`."""

    names: list[str]
    prior: Prior
    lowest: np.ndarray
    highest: np.ndarray
    is_update: bool = False  # Whether the priors are centred on an earlier window's values.

    def values(self, vector: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, vector.tolist(), strict=True))

    def varies(self, field: str) -> bool:
        """Return whether the model has this field, or "noise", and its SD is not fixed."""
        return any(_kind(self.names[i]) == f"{field}_sd" for i in self.prior.free)


def unbounded(name: str, value: ArrayLike) -> np.ndarray:
    """Transform a parameter to the scale on which it is estimated."""
    if name.startswith(_SIGNED):
        return np.asarray(value, float)
    return np.arctanh(value) if _kind(name).endswith("correlation") else np.log(value)


def natural(name: str, value: ArrayLike) -> np.ndarray:
    """Transform a parameter back to its own units."""
    if name.startswith(_SIGNED):
        return np.asarray(value, float)
    return np.tanh(value) if _kind(name).endswith("correlation") else np.exp(value)


def model_parameters(window: Window, earlier: Values) -> ParameterSet:
    """List a window's parameters. Default priors are centred on any `earlier` window's values."""
    defaults = _defaults(window)
    stated = {str(kind): points for kind, points in window.model.settings.priors.items()}
    if unused := sorted(stated.keys() - set(map(_kind, defaults))):
        raise InputError(
            f"A prior is given for {unused[0]}, which this model does not have. Remove it, or "
            "switch its field on."
        )
    table = np.array([unbounded(name, default) for name, default in defaults.items()])
    for name, row in zip(defaults, table, strict=True):
        if _kind(name) in stated:
            low, high = row[:2] = unbounded(name, stated[_kind(name)])
            row[2:] = 2 * low - high, 2 * high - low
        elif name in earlier:
            row[:2] = np.clip(earlier[name], *row[2:]) + np.array([-_DRIFT, _DRIFT])
    prior = Prior.from_quantiles(table[:, :2].tolist())
    is_update = not earlier.keys().isdisjoint(defaults)
    return ParameterSet(list(defaults), prior, table[:, 2], table[:, 3], is_update)


def _kind(name: str) -> str:
    return name.partition(":")[0]


def _defaults(window: Window) -> dict[str, _Default]:
    model, settings, sd = window.model, window.model.settings, window.model.sd
    fine, coarse = (window.meshes[name].spacing for name in ("fine", "coarse"))
    extent = max(np.sqrt(model.coarse.size), 8) * coarse
    fine_range = _Default(1.5 * fine, 20 * fine, 0.5 * fine, _LONGEST_FINE_RANGE * fine)
    coarse_range = _Default(2 * coarse, 2 * extent, coarse, 4 * extent)

    def amplitude(low: float, high: float, least: float = 1e-3) -> _Default:
        return _Default(low * sd, high * sd, least * sd, 100 * sd)

    # It may be negative: a polar orbiter's hour and angle of view alternate from day to day.
    correlation = _Default(-0.3, 0.7, -0.8, 0.97)
    with_points = np.array(model.sources.names)[~model.is_averaged]
    found = {f"noise_sd:{name}": amplitude(0.01, 1, _LEAST_NOISE) for name in with_points}
    if settings.persistent:
        found |= {"persistent_sd": amplitude(0.03, 2), "persistent_range": fine_range}
    for component in slow_components(settings):
        if component.parameter:
            found |= {component.parameter: amplitude(0.04, 2), "slow_range": coarse_range}
    if settings.daily_fine:
        found |= {"daily_fine_sd": amplitude(0.03, 2), "daily_fine_range": fine_range}
        found["daily_fine_correlation"] = correlation._replace(highest=_HIGHEST_FINE_CORRELATION)
    if settings.daily_coarse:
        found |= {"daily_coarse_sd": amplitude(0.1, 3), "daily_coarse_range": coarse_range}
        found["daily_coarse_correlation"] = correlation
    if settings.dynamics == "heat":
        found |= {n: d._replace(lowest=0.01) for n, d in found.items() if n.endswith("correlation")}
    if settings.day_effects:
        # A few days may agree by chance, and a cloudy day's level would then seem certain.
        found |= {"day_level_sd": amplitude(0.15, 2.5, 0.1), "day_slope_sd": amplitude(0.03, 0.8)}
        if model.dated:  # The weather may explain nearly all of a day's level.
            found["day_level_sd"] = amplitude(0.05, 1.5, 0.05)
        # Water does not follow the land's level. A number's slope gets no day effect: it would
        # be fitted to the day's sharpness at the pixel scale, and then applied across whole gaps.
        classes = [term.name for term in window.terms if term.marks_class]
        found |= {f"day_class_sd:{name}": amplitude(0.005, 0.5) for name in classes}
        found["day_effect_correlation"] = correlation
    if (
        model.sources.measured & ((model.day_bias_sds == 0) | ("day_bias_sd" in settings.priors))
    ).any():
        found["day_bias_sd"] = amplitude(0.005, 0.3)
    if settings.anisotropy:
        spaces = ["fine"] * (settings.persistent or settings.daily_fine)
        spaces += ["coarse"] * (settings.daily_coarse or "slow_range" in found)
        names = (f"{space}_{part}" for space in spaces for part in ("stretch", "shear"))
        found |= dict.fromkeys(names, _Default(-1, 1, -4, 4))
    if settings.advection is True and (settings.daily_fine or settings.daily_coarse):
        # In coarse spacings a day.
        found |= dict.fromkeys(("velocity_east", "velocity_north"), _Default(-3, 3, -6, 6))
    return found
