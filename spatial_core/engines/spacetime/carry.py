"""What days that have left the window showed of the lasting fields.

Each day is absorbed once, as it leaves, so no reading counts twice. The slow parts keep a Kalman
state. For the persistent field, all past days act as one: a day as stiff as their mean, observed
with all their precision, whose readings agree with the carried mean.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.spacetime.fields import (
    Multipliers,
    build_system,
    day_effect_sds,
    fresh_states,
)
from spatial_core.engines.spacetime.model import Model
from spatial_core.engines.spacetime.parameters import Values
from spatial_core.engines.spacetime.readings import Readings
from spatial_core.engines.spacetime.slow import SlowState, knots_for
from spatial_core.engines.spacetime.system import Field, System
from spatial_core.linalg.roots import Root
from spatial_core.models.trend import POLYNOMIAL_TERMS

# Vertices that tell as much of a covariate as one independent pixel would.
_VERTICES_ALIKE = 50


@dataclass(frozen=True, eq=False)
class Carried:
    time: float  # The last day absorbed.
    detail: np.ndarray  # The persistent field's mean.
    days: np.ndarray  # How many independent days have seen each fine vertex,
    precision: np.ndarray  # and with what precision in all.
    # By field, the slow components' means, and their covariances: NaN where there is no record.
    slow: dict[str, tuple[np.ndarray, np.ndarray]]


def system_after(
    carried: Carried | None, model: Model, values: Values, multipliers: Multipliers
) -> System:
    """The model given what is carried. Its own days keep their numbers."""
    system = build_system(model, values, multipliers, _states(carried, model, values))
    if carried is None or "persistent" not in system.fields:
        return system
    carried = _faded(carried, model, values)
    seen = np.flatnonzero(carried.precision)
    design, nothing = sp.identity(model.fine.size, format="csr")[seen], np.zeros(seen.size)
    source = np.zeros(seen.size, np.int16)
    past = Readings(int(carried.time), design, carried.detail[seen], source, nothing, nothing)
    fields = {}
    for name, field in system.fields.items():
        loading = np.pad(field.loading, ((0, 1), (0, 0)))
        if name == "persistent":
            field = Field("fine", field.root, np.ones_like(loading), carried.detail[None])
        elif name == "daily_fine":
            root, last = field.root, field.root.shape[0]
            weights = np.sqrt(np.maximum(carried.days, 1) / np.mean(root.weights**-2, axis=0))
            root = Root(
                [*root.blocks, {last: root.blocks[0][0]}], np.vstack([root.weights, weights])
            )
            field = Field("fine", root, np.eye(last + 1))
        else:
            field = replace(field, loading=loading)
        fields[name] = field
    return System(
        model, fields, [*system.days, past], [*system.weights, np.sqrt(carried.precision[seen])]
    )


def absorbed(
    carried: Carried | None, system: System, values: Values, departure: np.ndarray
) -> Carried:
    """With the days of a `system_after` it, whose posterior mean is `departure` from its prior."""
    model, time = system.model, system.model.times[-1]
    zero = np.zeros(model.fine.size)
    before = _faded(carried, model, values) if carried else Carried(time, zero, zero, zero, {})
    precisions = np.array(
        [
            day.design.T @ (day.level * w**2)
            for day, w in zip(model.days, system.weights, strict=False)
        ]
    )
    seen = (precisions > 0).astype(float)
    detail = before.detail
    if "persistent" in system.fields:
        detail = detail + system.view(departure, "persistent")[0, :, 0]
    slow = {}
    for name, state in _states(carried, model, values).items():
        knots, loading = knots_for(state.components, model.times)
        by_day = _slow_precisions(name, model, values, seen)
        information = np.einsum("tp,ti,tj->pij", by_day, loading, loading)
        state = state.updated(knots, system.view(departure, name)[..., 0], information, time)
        slow[name] = state.mean, state.covariance
    days = before.days + _novelty(values, "daily_fine_correlation") * seen.sum(axis=0)
    return Carried(
        time, detail, days, before.precision + np.maximum(precisions, 0).sum(axis=0), slow
    )


def _states(carried: Carried | None, model: Model, values: Values) -> dict[str, SlowState]:
    states = fresh_states(model, values)
    if carried is None:
        return states
    for name, (mean, covariance) in carried.slow.items():
        fresh = states[name]
        covariance = np.where(np.isnan(covariance), fresh.covariance, covariance)
        states[name] = replace(fresh, time=carried.time, mean=mean, covariance=covariance)
    return states


def _faded(carried: Carried, model: Model, values: Values) -> Carried:
    """At the model's first day. Detail changes as an AR(1) process over `persistent_days`."""
    kept = np.exp(-(model.times[0] - carried.time) / model.settings.persistent_days)
    ratio = np.exp(2 * (values.get("persistent_sd", 0) - values.get("daily_fine_sd", np.inf)))
    share = kept**2 / (1 + (1 - kept**2) * np.maximum(ratio, 1) * carried.days)
    days, precision = share * carried.days, share * carried.precision
    return replace(carried, detail=kept * carried.detail, days=days, precision=precision)


def _slow_precisions(name: str, model: Model, values: Values, seen: np.ndarray) -> np.ndarray:
    """By day and place: a clear day shows the slow sum through that day's own weather."""
    variance = sum(np.exp(2 * values.get(f"daily_{s}_sd", -np.inf)) for s in ("coarse", "fine"))
    variance += np.exp(2 * values[f"noise_sd:{model.sensors.names[0]}"])
    if name == "trend":
        spreads = np.array([_spreads(model.columns, day > 0) for day in seen])
        precisions = spreads / (variance + spreads * day_effect_sds(model, values) ** 2)
        return _novelty(values, "day_effect_correlation") * precisions
    shares = (model.lift.T @ seen.T).T / np.asarray(model.lift.sum(axis=0)).max()
    return _novelty(values, "daily_coarse_correlation") * shares / variance


def _spreads(columns: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Each term's sum of squares over independent readings. A whole mesh is one of the level."""
    if not seen.any():
        return np.zeros(columns.shape[1])
    spreads = np.append(1, columns[seen, 1:].var(axis=0)) * seen.mean()
    spreads[POLYNOMIAL_TERMS:] *= seen.size / _VERTICES_ALIKE
    return spreads


def _novelty(values: Values, correlation: str) -> float:
    """What one more day of an AR(1) process is worth, in independent days: (1 − φ) / (1 + φ)."""
    return float(np.exp(-2 * max(values.get(correlation, 0.0), 0.0)))
