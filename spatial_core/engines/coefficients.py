"""The trend's coefficients as every engine reports them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spatial_core.models.trend import Term

Z_95 = 1.96


def described(dims: Any, values: Any, long_name: str, **attributes: str) -> tuple[Any, ...]:
    """A variable of the diagnostics group."""
    return dims, values, {"long_name": long_name, **attributes}


def coefficient_variables(
    terms: Sequence[Term], mean: np.ndarray, sd: np.ndarray
) -> dict[str, Any]:
    """The posterior is all but normal, and its tails are too thinly sampled for quantiles."""
    summaries = {
        "mean": (mean, "posterior mean"),
        "sd": (sd, "posterior SD"),
        "lower": (mean - Z_95 * sd, "lower end of the 95% interval"),
        "upper": (mean + Z_95 * sd, "upper end of the 95% interval"),
    }
    return {"term": described("term", np.array([term.name for term in terms]), "trend term")} | {
        f"coefficient_{name}": described("term", values, f"{meaning} of the coefficient")
        for name, (values, meaning) in summaries.items()
    }
