"""The parameters that a model has, with their priors and their bounds."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spatial_core.engines.spacetime.model import POLYNOMIAL_TERMS, Window
from spatial_core.engines.spacetime.slow import slow_components
from spatial_core.errors import InputError
from spatial_core.models.priors import Prior

# By name: logarithms, but for the names that `is_logged` rejects. What follows a colon tells
# apart those of one kind, such as each source's noise.
Values = Mapping[str, float]

# A fine field that reaches or lasts longer does another field's work, and slows the solver.
_LONGEST_FINE_RANGE, _LONGEST_FINE_DAYS = 24, 5
_DRIFT = 2.5  # From one window to the next, 95% of parameters change by less than this factor.
_LEAST_NOISE = 0.003  # As a share of the data's SD.


@dataclass(frozen=True, eq=False)
class Unknowns:
    names: list[str]
    prior: Prior
    lowest: np.ndarray
    highest: np.ndarray

    def values(self, vector: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, vector.tolist(), strict=True))

    def varies(self, field: str) -> bool:
        """Whether the model has this field, or "noise", and its SD is not fixed."""
        kinds = ("steady_sd", "slow_sd", "seasonal_sd") if field == "slow" else (f"{field}_sd",)
        return any(self.names[i].startswith(kinds) for i in self.prior.free)


def is_logged(name: str) -> bool:
    return not name.endswith(("stretch", "shear", "east", "north"))


def unknowns_of(window: Window, earlier: Values) -> Unknowns:
    """Default priors are centred on an `earlier` window's values, where it has them."""
    settings, defaults = window.model.settings, _defaults(window)
    kinds = {name.partition(":")[0] for name in defaults}
    if unused := sorted(set(settings.priors) - kinds):
        raise InputError(
            f"A prior is given for {unused[0]}, which this model does not have. Remove it, or "
            "switch its field on."
        )
    stated: Mapping[str, tuple[float, float]] = settings.priors  # type: ignore[assignment]
    rows = []
    for name, (low, high, lowest, highest) in defaults.items():
        if given := stated.get(name.partition(":")[0]):
            (low, high), lowest, highest = given, given[0] / 100, given[1] * 100
        elif name in earlier:
            centre = np.clip(np.exp(earlier[name]), lowest, highest)
            low, high = centre / _DRIFT, centre * _DRIFT
        rows.append(np.log([low, high, lowest, highest]))
    table = np.array(rows)
    return Unknowns(list(defaults), Prior.from_quantiles(table[:, :2].tolist()), *table[:, 2:].T)


def _defaults(window: Window) -> dict[str, tuple[float, float, float, float]]:
    """The exponentials of each parameter's 2.5% and 97.5% points, and of its bounds."""
    model, settings, sd = window.model, window.model.settings, window.model.sd
    fine, coarse = (window.meshes[name].spacing for name in ("fine", "coarse"))
    extent = max(np.sqrt(model.coarse.size), 8) * coarse
    fine_range = 1.5 * fine, 20 * fine, 0.5 * fine, _LONGEST_FINE_RANGE * fine
    coarse_range = 2 * coarse, 2 * extent, coarse, 4 * extent
    signed = np.exp(-1), np.exp(1), np.exp(-4), np.exp(4)

    def amplitude(
        low: float, high: float, least: float = 1e-3
    ) -> tuple[float, float, float, float]:
        return low * sd, high * sd, least * sd, 100 * sd

    found = {f"noise_sd:{name}": amplitude(0.01, 1, _LEAST_NOISE) for name in model.sensors.names}
    if settings.persistent:
        found |= {"persistent_sd": amplitude(0.03, 2), "persistent_range": fine_range}
    for component in slow_components(settings):
        if component.parameter:
            found |= {component.parameter: amplitude(0.04, 2), "slow_range": coarse_range}
    if settings.daily_fine:
        found |= {"daily_fine_sd": amplitude(0.03, 2), "daily_fine_range": fine_range}
        found["daily_fine_days"] = 0.2, 3, 0.1, _LONGEST_FINE_DAYS
    if settings.daily_coarse:
        found |= {"daily_coarse_sd": amplitude(0.1, 3), "daily_coarse_range": coarse_range}
        found["daily_coarse_days"] = 0.2, 5, 0.1, 30
    if settings.day_effects:
        # A few days may agree by chance, and a cloudy day's level would then seem certain.
        found |= {"day_level_sd": amplitude(0.15, 2.5, 0.1), "day_slope_sd": amplitude(0.03, 0.8)}
        found["day_effect_days"] = 0.4, 5, 0.1, 30
        if len(window.terms) > POLYNOMIAL_TERMS:
            found["day_covariate_sd"] = amplitude(0.01, 0.5)
    if model.sensors.measured.any():
        found["day_bias_sd"] = amplitude(0.005, 0.3)
    if settings.anisotropy:
        spaces = ["fine"] * (settings.persistent or settings.daily_fine)
        spaces += ["coarse"] * (settings.daily_coarse or "slow_range" in found)
        found |= {f"{space}_{part}": signed for space in spaces for part in ("stretch", "shear")}
    if settings.advection is True and (settings.daily_fine or settings.daily_coarse):
        # In coarse spacings a day.
        found |= dict.fromkeys(
            ("velocity_east", "velocity_north"), (np.exp(-3), np.exp(3), *signed[2:])
        )
    return found
