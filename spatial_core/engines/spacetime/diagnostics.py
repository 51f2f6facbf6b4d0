"""What the product says about a fit: its parameters, their maps, and how its solves went."""

from typing import Any

import numpy as np
import xarray as xr

from spatial_core.engines.coefficients import (
    Z_95,
    coefficient_variables,
    described,
    parameter_variables,
)
from spatial_core.engines.spacetime.effects import StepRecord
from spatial_core.engines.spacetime.fields import Multipliers, velocity
from spatial_core.engines.spacetime.fitting import Fit
from spatial_core.engines.spacetime.parameters import natural
from spatial_core.linalg.lanes import LANES

_MAPPED = ("persistent", "daily_fine", "daily_coarse")
_STEP_MEANINGS = {
    "station": "station that has a break",
    "date": "first day after the break",
    "mean": "posterior mean of the step in its readings",
    "sd": "posterior SD of the step",
}


def reported_parameters(fit: Fit) -> dict[str, dict[str, float]]:
    """In their own units, with 95% intervals from the curvature."""
    values, sds, found = fit.values, fit.estimation.sds(fit.search), {}
    for name in (name for name in values if not name.rpartition("@")[2].isdigit()):
        points = values[name] + Z_95 * sds[name] * np.array([0, -1, 1])
        if name.startswith("velocity"):
            points = np.array(
                [velocity(fit.window.model, {name: x})[name.endswith("north")] for x in points]
            )
        points = natural(name, points)
        found[name] = dict(zip(("value", "lower", "upper"), points.tolist(), strict=True))
    return found


def diagnose(
    fit: Fit,
    k: int,
    parameters: dict[str, dict[str, float]],
    multipliers: Multipliers,
    noise_sds: np.ndarray,
    steps: list[StepRecord],
) -> xr.Dataset:
    """For the wanted day `k`. `parameters` are as reported, and `noise_sds` by source."""
    window = fit.window
    cells, terms = window.to_cells.shape[0], window.terms
    mean, sd = fit.tally.mean[k, cells:].copy(), np.sqrt(fit.tally.variance[k, cells:])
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
    variables |= window.model.sensors.variables(mean[biases], sd[biases], noise_sds)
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


def verdict(fit: Fit) -> dict[str, Any]:
    converged = all(solve.converged for solve in fit.solves)
    iterations = max(solve.iterations for solve in fit.solves)
    error = max(solve.error for solve in fit.solves if solve.converged == converged)
    if converged:
        summary = f"The map has converged (at most {iterations} iterations a solve)."
    else:
        summary = (
            f"The map has NOT converged: after {iterations} iterations a solve is still off by "
            f"about {error:.2g} posterior SDs, and more in places. Raise the model setting "
            "most_iterations."
        )
    if not fit.search.settled:
        summary += " The parameters were still moving; a higher effort gives them more steps."
    return {
        "converged": converged,
        "parameters_converged": fit.search.settled,
        "summary": summary,
        "iterations": iterations,
        "newton_steps": fit.search.steps,
        "draws": LANES * fit.schedule.solves - 1,
        "coarse_draws": LANES * fit.schedule.coarse_rounds,
    }
