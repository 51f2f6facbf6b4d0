"""A finished fit as each day's estimate, with its diagnostics, verdict and chosen settings."""

from datetime import date
from typing import Any

import numpy as np
import xarray as xr

from spatial_core.engines.shared.lattice_choice import mesh_kind
from spatial_core.engines.shared.reporting import (
    coefficient_variables,
    described,
    parameter_variables,
)
from spatial_core.engines.spacetime.effects import StepRecord
from spatial_core.engines.spacetime.fields import Multipliers, noise_sd, velocity
from spatial_core.engines.spacetime.fitting import WindowFit
from spatial_core.engines.spacetime.parameters import natural
from spatial_core.linalg.simd import LANES
from spatial_core.problem import DRAWN_WITH, Z_95, Estimate, OffsetMaps
from spatial_core.sources import stored_sources
from spatial_core.validation.convergence import Verdict

_MAPPED = ("persistent", "daily_fine", "daily_coarse")
_STEP_MEANINGS = {
    "station": "station that has a break",
    "date": "first day after the break",
    "mean": "posterior mean of the step in its readings",
    "sd": "posterior SD of the step",
}


def reported_parameters(fit: WindowFit) -> dict[str, dict[str, float]]:
    """Return the parameters in their own units, with 95% intervals from the curvature."""
    values, sds, found = fit.values, fit.estimator.sds(fit.newton), {}
    for name in (name for name in values if not name.rpartition("@")[2].isdigit()):
        points = values[name] + Z_95 * sds[name] * np.array([0, -1, 1])
        if name.startswith("velocity"):
            axis = int(name.endswith("north"))
            points = np.array([velocity(fit.window.model, {name: x})[axis] for x in points])
        points = natural(name, points)
        found[name] = dict(zip(("value", "lower", "upper"), points.tolist(), strict=True))
    return found


def diagnose(
    fit: WindowFit,
    k: int,
    parameters: dict[str, dict[str, float]],
    multipliers: Multipliers,
    noise_sds: np.ndarray,
    steps: list[StepRecord],
) -> xr.Dataset:
    """Return the k-th wanted day's diagnostics group. `noise_sds` are by source."""
    window = fit.window
    cells, terms = window.to_cells.shape[0], window.terms
    mean, sd = fit.moments.mean[k, cells:].copy(), np.sqrt(fit.moments.variance[k, cells:])
    mean[0] += window.centre
    scales, count = np.array([term.scale for term in terms]), len(terms)
    variables = coefficient_variables(terms, mean[:count] / scales, sd[:count] / scales)
    variables |= parameter_variables(parameters, "posterior mode")
    biases = slice(-noise_sds.size, None)
    iterations, errors, _ = np.array(fit.solves, float).T
    variables |= {
        "solve_iterations": described("solve", iterations, "conjugate-gradient iterations"),
        "solve_error": described("solve", errors, "estimated error of the solve, in posterior SDs"),
    }
    variables |= window.model.sources.variables(mean[biases], sd[biases], noise_sds)
    for key, meaning in _STEP_MEANINGS.items() if steps else ():
        variables[f"step_{key}"] = described("step", np.array([s[key] for s in steps]), meaning)
    for name in (name for name in _MAPPED if f"{name}_sd" in parameters):
        table = multipliers.get(name, np.zeros((1, window.model.fine.size)))
        logs = table[min(fit.wanted[k], len(table) - 1)]
        logs = logs if logs.size == window.model.fine.size else window.model.lift @ logs
        sds = parameters[f"{name}_sd"]["value"] * np.exp(window.to_cells @ logs)
        meaning = f"SD of the {name.replace('_', ' ')} field"
        variables[f"{name}_sd"] = described(("y", "x"), window.on_grid(sds.astype("f4")), meaning)
    return xr.Dataset(variables)


def verdict(fit: WindowFit) -> Verdict:
    converged = all(solve.converged for solve in fit.solves)
    iterations = max(solve.iterations for solve in fit.solves)
    error = max(solve.error for solve in fit.solves if solve.converged == converged)
    remedy = (
        f"A solve is still off by about {error:.2g} posterior SDs, and more in places. Raise the "
        "model setting most_iterations."
    )
    moving = "The parameters were still moving; a higher effort gives them more steps."
    figures = {
        "parameters_converged": fit.newton.settled,
        "iterations": iterations,
        "newton_steps": fit.newton.steps,
        "draws": LANES * fit.schedule.solves - 1,
        "coarse_draws": LANES * fit.schedule.coarse_rounds,
    }
    evidence = f"at most {iterations} iterations a solve"
    return Verdict(converged, evidence, remedy, figures, "" if fit.newton.settled else moving)


def estimates_of(fit: WindowFit, **shared: Any) -> list[Estimate]:
    """Return each wanted day's estimate. `shared` are the fields that all of them have alike."""
    window, moments, multipliers = fit.window, fit.moments, fit.amplitudes.multipliers()
    model, cells, estimates = window.model, window.to_cells.shape[0], []
    vertices, parameters = np.arange(model.fine.size), reported_parameters(fit)
    reference = model.sources.names[0]
    for k, t in enumerate(fit.wanted):
        noises = [
            noise_sd(model, fit.values, multipliers, t, source, vertices)
            for source in range(len(model.sources.names))
        ]
        typical, mean = np.median(noises, axis=1), moments.mean[k, :cells] + window.centre
        draws = moments.draws[:, k] + mean.astype(np.float32)
        biases = moments.mean[k, -len(noises) :], np.sqrt(moments.variance[k, -len(noises) :])
        known = window.history.sources
        sources = model.sources.records(known, *biases, typical, model.days[t].source)
        first = cells + len(window.terms)
        own = slice(first, first + len(model.effects.steps))
        step_sds = np.sqrt(moments.variance[k, own] * moments.step_inflations)
        steps = model.effects.records(moments.mean[k, own], step_sds)
        noise = np.hypot(window.to_cells @ noises[0], window.correlated_sds[reference])
        estimates.append(
            Estimate(
                mean=window.on_grid(mean),
                sd=window.on_grid(np.sqrt(moments.variance[k, :cells], dtype=np.float32)),
                noise_sd=window.on_grid(noise.astype(np.float32)),
                n_obs=window.n_obs[t],
                diagnostics=diagnose(fit, k, parameters, multipliers, typical, steps),
                parameters={
                    "spacetime": parameters,
                    "sources": stored_sources(sources),
                    "steps": steps,
                },
                draws=window.on_grid(draws) if len(draws) else None,
                noise_source=reference,
                correlated_sds=window.correlated_sds,
                offsets=_offset_maps(fit, k, slice(own.stop, -len(noises))),
                **shared,
            )
        )
    return estimates


def _offset_maps(fit: WindowFit, k: int, span: slice) -> dict[str, OffsetMaps]:
    """Return the offsets on the wanted day k, whose moments lie in this span of the fit's."""
    window, offsets = fit.window, fit.window.model.effects.offsets
    if offsets is None:
        return {}
    tables = (
        each[k, span].reshape(len(offsets.sources), -1)
        for each in (fit.moments.mean, fit.moments.variance)
    )
    return {
        name: offsets.maps(fit.wanted[k], name, (mean, variance), window.to_cells, window.mask)
        for name, mean, variance in zip(offsets.sources, *tables, strict=True)
    }


def chosen_settings(fit: WindowFit, carried_through: str | None) -> dict[str, Any]:
    window = fit.window
    return {
        **window.model.settings.model_dump(mode="json"),
        **fit.schedule._asdict(),
        "mesh": mesh_kind(window.meshes["fine"].lattice),
        "scale_ratio": window.meshes["coarse"].stride,
        "scales": [
            {"vertices": mesh.size, "spacing": mesh.spacing}
            for mesh in reversed(window.meshes.values())
        ],
        "tiles": len(fit.tiles),
        "days_used": [
            str(date.fromordinal(day.day)) for day in window.model.days if day.values.size
        ],
        "carried_through": carried_through,
        DRAWN_WITH: str(date.fromordinal(window.model.days[fit.wanted[0]].day)),
    }
