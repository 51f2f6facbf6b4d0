"""The detail that covariates and a background give a panel that has too few pixels to be fitted."""

import re
from collections.abc import Mapping

import numpy as np

from spatial_core.models.trend import from_nearest
from spatial_core.problem import Estimate, Problem

_BACKGROUND = "(background)"  # In brackets, so that no covariate has its name.
_CLASS = re.compile(r"(.*): (-?\d+) against -?\d+")


def rasters_of(problem: Problem) -> dict[str, np.ndarray]:
    rasters = {each.name: each.values for each in problem.covariates}
    return rasters | ({_BACKGROUND: problem.background.values} if problem.background else {})


def coefficients_of(estimate: Estimate) -> dict[str, float]:
    """Return the trend's coefficients by term, and the weight of the background's finest band."""
    found = estimate.diagnostics
    terms = dict(
        zip(map(str, found.term.values), found.coefficient_mean.values.tolist(), strict=True)
    )
    if trust := estimate.settings.get("background"):
        terms[_BACKGROUND] = [*trust["weights"], 1.0][0]
    return terms


def explained(
    rasters: Mapping[str, np.ndarray], coefficients: Mapping[str, float], mask: np.ndarray
) -> np.ndarray:
    """Return the sum of the rasters' effects, up to a constant."""
    total = np.zeros(mask.shape)
    filled = {n: from_nearest(r, mask) for n, r in rasters.items() if np.isfinite(r[mask]).any()}
    for term, coefficient in coefficients.items():
        if term in filled:
            total += coefficient * filled[term]
        elif (member := _CLASS.fullmatch(term)) and member[1] in filled:
            total += coefficient * (filled[member[1]] == int(member[2]))
    return total
