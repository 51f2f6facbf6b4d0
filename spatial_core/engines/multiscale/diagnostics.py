"""What the product says about the fit: parameter maps, traces and convergence."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

from spatial_core.engines.multiscale.coarse import OSCILLATION
from spatial_core.engines.multiscale.hierarchy import Hierarchy
from spatial_core.engines.multiscale.sampling import Draws
from spatial_core.engines.shared.reporting import coefficient_variables, described
from spatial_core.models.spde import LOG_RANGE, LOG_SD, SHEAR, STRETCH, wavelength
from spatial_core.problem import Problem
from spatial_core.validation.convergence import (
    ADEQUATE,
    LEAST_SCALES_ESS,
    Mixing,
    Monitors,
    Verdict,
    is_stuck,
)

_NODE_PARAMETERS = ("sd", "range", "stretch", "shear", "noise_sd")
_ENOUGH_PARAMETER_ESS = 20


def parameter_names(scale: int) -> tuple[str, ...]:
    return _NODE_PARAMETERS if scale else (*_NODE_PARAMETERS[:OSCILLATION], "oscillation_odds")


def diagnose(
    problem: Problem,
    draws: Draws,
    model: Hierarchy,
    node_map: Callable[[int, int], np.ndarray],
    monitored: Monitors,
) -> tuple[xr.Dataset, Verdict]:
    """Return the diagnostics group and the verdict. `node_map` grids a scale's parameter."""
    (cells, deep, _), terms, sources = monitored, model.terms, model.observed.sources
    field = Mixing.of(draws.field)
    names, parameters = _parameter_mixing(draws)
    row, column = (index[cells] for index in np.nonzero(problem.mask))
    coefficients = draws.coefficients / np.array([term.scale for term in terms])
    coefficients[..., 0] += model.observed.sums.rows.centre
    length = {"units": "km"} if problem.grid.crs else {}
    trace = ("chain", "sweep")

    variables = {
        "field_rhat": described("monitor", field.rhat, "split R-hat of the field"),
        "field_ess": described("monitor", field.ess, "effective sample size of the field"),
        "monitor_x": described("monitor", problem.grid.x[column], "x of the monitored cell"),
        "monitor_y": described("monitor", problem.grid.y[row], "y of the monitored cell"),
        "monitor_in_deep_gap": described(
            "monitor", deep.astype(np.int8), "1 if picked from the deepest fifth of the gaps"
        ),
        "parameter_name": described("parameter", np.array(names, str), "parameter, by scale"),
        "parameter_rhat": described("parameter", parameters.rhat, "split R-hat"),
        "parameter_ess": described("parameter", parameters.ess, "effective sample size"),
        "sd_0": described(trace, np.exp(draws.coarse[..., LOG_SD]), "SD of the coarse field"),
        "range_0": described(
            trace, np.exp(draws.coarse[..., LOG_RANGE]), "range of the coarse field", **length
        ),
        "coefficient": described(
            (*trace, "term"), coefficients, "trend coefficient, per unit of its centred term"
        ),
    }
    variables |= coefficient_variables(
        terms, coefficients.mean(axis=(0, 1)), coefficients.std(axis=(0, 1), ddof=1)
    )
    if draws.coarse.shape[-1] > OSCILLATION:
        theta = expit(draws.coarse[..., OSCILLATION])
        waves = wavelength(np.exp(draws.coarse[..., LOG_RANGE]), theta)
        variables |= {
            "oscillation_0": described(trace, theta, "oscillation of the coarse field, 0 to 1"),
            "wavelength_0": described(trace, waves, "wavelength at its spectrum's peak", **length),
        }
    if len(sources) > 1:
        variables |= {
            "source_name": described("source", np.array(sources), "source, the reference first"),
            "source_bias": described((*trace, "source"), draws.bias, "bias against the reference"),
            "source_noise_sd": described(
                "source", draws.noise_sd.mean(axis=(0, 1)), "typical noise SD of the source"
            ),
        }
    for k in draws.nodes:
        sd, field_range, stretch, shear = (
            node_map(k, which) for which in (LOG_SD, LOG_RANGE, STRETCH, SHEAR)
        )
        elongation = np.hypot(stretch, shear)
        maps = {
            "sd": (np.exp(sd), "SD", {}),
            "range": (np.exp(field_range), "range", length),
            "axis_ratio": (elongation + np.hypot(1, elongation), "longest over shortest range", {}),
            "axis_angle": (
                np.degrees(np.arctan2(shear, stretch)) / 2,
                "direction of the longest range, anticlockwise from east,",
                {"units": "degree"},
            ),
        }
        for name, (values, meaning, units) in maps.items():
            long_name = f"{meaning} of the field at scale {k}"
            variables[f"{name}_{k}"] = described(("y", "x"), values, long_name, **units)
    return xr.Dataset(variables), _verdict(field, deep, parameters, draws)


def _parameter_mixing(draws: Draws) -> tuple[list[str], Mixing]:
    traces = {0: draws.coarse[:, :, None], **draws.nodes}
    names, parts = [], []
    for k, trace in traces.items():
        free = draws.priors[k].free
        parts.append(Mixing.of(trace[..., free].reshape(*trace.shape[:2], -1)))
        names += [f"{parameter_names(k)[which]}_{k}" for which in free] * trace.shape[2]
    rhat, ess = np.concatenate([[part.rhat, part.ess] for part in parts], axis=1)
    return names, Mixing(rhat, ess)


def _verdict(field: Mixing, deep: np.ndarray, parameters: Mixing, draws: Draws) -> Verdict:
    is_coarse = np.arange(parameters.ess.size) < draws.priors[0].free.size
    coarse, fine = parameters[is_coarse], parameters[~is_coarse]
    parts = {"field": field[~deep], "deepest_gaps": field[deep]}
    parts |= {"coarser_scales": Mixing.of(draws.coarser)}
    parts |= {"coarse_parameters": coarse, "parameters": fine}
    figures: dict[str, Any] = {name: part.summary() for name, part in parts.items()}
    judged = [part for part in (parts["field"], parts["deepest_gaps"]) if part.ess.size]
    ess = min(np.median(part.ess) for part in judged)
    rhat = max(np.quantile(part.rhat, 0.95, method="nearest") for part in judged)
    evidence = f"{ess:.0f} effective draws where it mixes worst, R-hat up to {rhat:.2f}"
    remedy = (
        f"It needs {ADEQUATE.ess} and {ADEQUATE.rhat}. Its mean and SD may be off, most of all in "
        "large gaps. Run with a higher effort."
    )
    converged = ADEQUATE.met(field, deep)
    if converged and is_stuck(parts["coarser_scales"]):
        converged, worth = False, np.median(parts["coarser_scales"].ess)
        evidence = f"its scales are stuck near their start, with {worth:.0f} effective draws"
        remedy = (
            f"They need {LEAST_SCALES_ESS}. Its mean may be far off in gaps. Leave the setting "
            "interweave on, or run with a higher effort."
        )
    coarse_settled, fine_settled = (
        not group.ess.size or bool(np.median(group.ess) >= _ENOUGH_PARAMETER_ESS)
        for group in (coarse, fine)
    )
    caveat = ""
    if not fine_settled:
        caveat = (
            "The parameter maps rest on few effective draws; use the effort 'thorough' before "
            "reading meaning into them."
        )
    elif not coarse_settled:
        caveat = "The coarse field's SD and range rest on few effective draws."
    acceptance = round(float(np.mean(draws.node_acceptance)), 3) if draws.node_acceptance else None
    figures |= {
        "parameters_converged": coarse_settled and fine_settled,
        "node_draws": sum(len(chain) for chain in draws.nodes[1]),
        "node_acceptance": acceptance,
    }
    return Verdict(converged, evidence, remedy, figures, caveat)
