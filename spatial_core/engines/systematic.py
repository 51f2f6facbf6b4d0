"""The error that all of a source's pixels share.

A fit sees only the differences between sources, and maps on the reference's level. How far that
level is off follows from those differences and the stated SDs alone.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.interface import Continuity, Estimate, Fit, FitOptions, Period, Progress


def with_systematic_errors(fit: Fit, options: FitOptions, workers: Workers) -> Fit:
    def run(period: Period, progress: Progress, continuity: Continuity) -> dict[date, Estimate]:
        traits = period.problems[period.wanted[0]].traits
        sds = {name: each.systematic_sd for name, each in traits.items()}
        estimates = fit(period, progress, continuity)
        if not any(sds.values()):
            return estimates
        return {day: _levelled(each, sds, options.seed) for day, each in estimates.items()}

    return run


def level_error(sources: Mapping[str, Any], sds: Mapping[str, float]) -> tuple[float, float]:
    """The mean and SD of the reference's error. A reference that states none has none."""
    if not any(record["reference"] and sds.get(name) for name, record in sources.items()):
        return 0.0, 0.0
    biases, variances = np.array(
        [
            (record["bias"], sds[name] ** 2 + record["bias_sd"] ** 2)
            for name, record in sources.items()
            if sds.get(name) and (record["reference"] or record["bias"])
        ]
    ).T
    precision = np.sum(1 / variances)
    return float(-np.sum(biases / variances) / precision), float(precision**-0.5)


def _levelled(estimate: Estimate, sds: Mapping[str, float], seed: int) -> Estimate:
    shift, sd = level_error(estimate.parameters["sources"], sds)
    draws = estimate.draws
    if draws is not None:  # The same on every day, since the error is.
        levels = np.random.default_rng([seed, len(sds)]).normal(shift, sd, (len(draws), 1, 1))
        draws = draws - levels.astype(draws.dtype)
    return replace(
        estimate,
        mean=estimate.mean - shift,
        sd=np.hypot(estimate.sd, sd),
        draws=draws,
        parameters=estimate.parameters | {"systematic": {"mean": shift, "sd": sd}},
    )
