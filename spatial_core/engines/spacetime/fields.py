"""The model's fields and noise at given values of the parameters."""

from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.shared.sources import FIXED_SD_SHARE
from spatial_core.engines.spacetime.model import SpacetimeModel
from spatial_core.engines.spacetime.parameters import Values
from spatial_core.engines.spacetime.slow import SlowState, knots_for, slow_components
from spatial_core.engines.spacetime.system import READINGS, Field, Space, System
from spatial_core.linalg.precision_roots import Root
from spatial_core.models.dynamics import autoregressive, heat, matern
from spatial_core.models.trend import POLYNOMIAL_TERMS

# By field, or `READINGS`: logs of multipliers of the SD that broadcast to (layer, place).
Multipliers = Mapping[str, np.ndarray]
# The SDs of these may be larger or smaller on each day, by the parameter "<name>@<day>".
VARYING_BY_DAY = ("daily_fine", "daily_coarse", READINGS)

# The SDs of slow changes in the trend's level and in its other terms, over the coarse field's.
_SLOW_LEVEL, _SLOW_SLOPE = 2.0, 0.3


def build_system(
    model: SpacetimeModel,
    values: Values,
    multipliers: Multipliers,
    states: Mapping[str, SlowState] | None = None,
) -> System:
    """Build the system at these parameters. `states` are the slow parts after earlier days."""
    fields = {name: build(values) for name, build in field_builders(model, values, states).items()}
    return system_of(model, fields, values, multipliers)


def field_builders(
    model: SpacetimeModel, names: Container[str], states: Mapping[str, SlowState] | None = None
) -> dict[str, Callable[[Values], Field]]:
    """Return the function that builds each field of a model whose parameters have these `names`."""
    settings, sources, effects = model.settings, model.sources, model.effects
    has_slow = any(component.parameter for component in slow_components(settings))
    has_day_bias = model.day_bias_sds.any() or ("day_bias_sd" in names and sources.measured.any())

    def bias(_: Values) -> Field:
        root = sp.diags(1 / sources.bias_sd, format="csr")
        return _constant(model, "sources", root, sources.bias_mean[None])

    def shared_errors(_: Values) -> Field:
        return _constant(model, "effects", effects.root, effects.mean[None])

    possible: dict[str, tuple[object, Callable[[Values], Field]]] = {
        "daily_fine": (settings.daily_fine, partial(_daily, model, "fine")),
        "persistent": (settings.persistent, partial(_persistent, model)),
        "daily_coarse": (settings.daily_coarse, partial(_daily, model, "coarse")),
        "trend": (True, partial(_slow, model, "trend", states)),
        "slow": (has_slow, partial(_slow, model, "slow", states)),
        "day_effects": (settings.day_effects, partial(_day_effects, model)),
        "bias": (sources.bias_mean.any() or has_day_bias, bias),
        "day_bias": (has_day_bias, partial(_day_bias, model)),
        "effects": (effects.mean.size, shared_errors),
    }
    return {name: build for name, (is_present, build) in possible.items() if is_present}


def system_of(
    model: SpacetimeModel, fields: Mapping[str, Field], values: Values, multipliers: Multipliers
) -> System:
    """Return the system of these fields and the noise, with the multipliers on their SDs."""
    fields = dict(fields)
    logs = {name: table[: len(model.days)] for name, table in multipliers.items()}
    if "daily_coarse" in logs:
        # A day with strong weather also departs more from the usual slopes and effects.
        beyond_level = np.arange(model.term_sds.size) > 0
        logs["day_effects"] = np.outer(logs["daily_coarse"].mean(axis=1), beyond_level)
    for name in fields.keys() & logs.keys():
        fields[name] = replace(fields[name], root=fields[name].root.scaled(logs[name]))
    weights = [
        1 / noise_sd(model, values, multipliers, t, day.source, day.vertex)
        for t, day in enumerate(model.days)
    ]
    return System(model, fields, model.days, weights)


def noise_sd(
    model: SpacetimeModel,
    values: Values,
    multipliers: Multipliers,
    t: int,
    source: np.ndarray | int,
    vertices: np.ndarray,
) -> np.ndarray:
    """Return the noise SD on day number t, for these sources at these vertices."""
    logs = np.array([values.get(f"noise_sd:{name}", -np.inf) for name in model.sources.names])[
        source
    ]
    local = multipliers[READINGS][t] if READINGS in multipliers else 0.0
    fitted = np.exp(logs + np.broadcast_to(local, model.fine.size)[vertices])
    has_floor = model.is_averaged | ("noise_sd" not in model.settings.priors)
    return np.hypot(fitted, (has_floor * model.sources.least_noise)[source])


def fresh_states(model: SpacetimeModel, values: Values) -> dict[str, SlowState]:
    """Return the prior slow states of the trend and, if it has a slow part, the coarse mesh."""
    components, time = slow_components(model.settings), model.times[0]
    variances = np.array(
        [np.exp(2 * values[c.parameter]) if c.parameter else 0 for c in components]
    )
    shares = np.where(np.arange(model.term_sds.size), _SLOW_SLOPE, _SLOW_LEVEL)
    of_terms = np.outer(shares**2, variances)
    of_terms[:, 0] = model.term_sds**2
    states = {"trend": SlowState.fresh(components, of_terms, time)}
    states["trend"].mean[:, 0] = model.term_means
    if variances.any():
        of_vertices = np.tile(variances, (model.coarse.size, 1))
        states["slow"] = SlowState.fresh(components, of_vertices, time)
    return states


def day_effect_sds(model: SpacetimeModel, values: Values) -> np.ndarray:
    names = ["day_level_sd"] + ["day_slope_sd"] * (POLYNOMIAL_TERMS - 1)
    names += [f"day_class_sd:{name}" for name in model.covariates]
    return np.exp([values.get(name, -np.inf) for name in names])


def velocity(model: SpacetimeModel, values: Values) -> tuple[float, float]:
    """Return the advection east and north, in lengths a day."""
    if not isinstance(model.settings.advection, bool):
        return model.settings.advection
    spacing = float(np.sqrt(np.median(model.spdes["coarse"].mass)))
    return spacing * values.get("velocity_east", 0), spacing * values.get("velocity_north", 0)


def _persistent(model: SpacetimeModel, values: Values) -> Field:
    root = matern(model.spdes["fine"], _shape(values, "persistent", "fine"))
    return _constant(model, "fine", root)


def _slow(
    model: SpacetimeModel, name: str, states: Mapping[str, SlowState] | None, values: Values
) -> Field:
    state = (states or fresh_states(model, values))[name]
    knots, loading = knots_for(state.components, model.times)
    if name == "slow":
        shape = matern(model.spdes["coarse"], _shape(values, "slow", "coarse"))
    else:
        shape = sp.identity(model.term_sds.size, format="csr")
    space: Space = "coarse" if name == "slow" else "terms"
    return Field(space, state.root(knots, shape), loading, state.sums(knots))


def _day_effects(model: SpacetimeModel, values: Values) -> Field:
    sds = np.maximum(day_effect_sds(model, values), FIXED_SD_SHARE * model.sd)
    first = sp.diags(1 / sds, format="csr")
    root = autoregressive(first, model.times, np.tanh(values["day_effect_correlation"]))
    return Field("terms", root, np.eye(len(model.days)))


def _day_bias(model: SpacetimeModel, values: Values) -> Field:
    sds, days = model.day_bias_sds, len(model.days)
    if "day_bias_sd" in values:
        sds = np.where(model.sources.measured, np.exp(values["day_bias_sd"]), sds)
    first = sp.diags(1 / np.where(sds > 0, sds, FIXED_SD_SHARE * model.sd), format="csr")
    return Field("sources", Root.of([{t: first} for t in range(days)]), np.eye(days))


def _daily(model: SpacetimeModel, space: Space, values: Values) -> Field:
    spde, shape = model.spdes[space], _shape(values, f"daily_{space}", space)
    correlation = np.tanh(values[f"daily_{space}_correlation"])
    if model.settings.dynamics == "heat":
        root = heat(spde, shape, model.times, correlation, velocity(model, values))
    else:
        root = autoregressive(matern(spde, shape), model.times, correlation)
    return Field(space, root, np.eye(len(model.days)))


def _constant(
    model: SpacetimeModel, space: Space, root: sp.csr_matrix, mean: np.ndarray | None = None
) -> Field:
    return Field(space, Root.of([{0: root}]), np.ones((len(model.days), 1)), mean)


def _shape(values: Values, field: str, space: str) -> np.ndarray:
    """Return a field's parameters for `Spde`. The slow field's SD is in its state instead."""
    names = f"{field}_sd", f"{field}_range", f"{space}_stretch", f"{space}_shear"
    return np.array([values.get(name, 0.0) for name in names])
