"""`spatial_core.validate`: how well the maps of some input predict pixels that are withheld."""

import inspect
import os
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from spatial_core.api.fill import FillInput, fill, run_fill
from spatial_core.api.holdout import Holdout, compare_engines
from spatial_core.api.request import FillRequest
from spatial_core.errors import warn
from spatial_core.validation.reference import describe_verdict


def validate(
    inputs: FillInput | Iterable[FillInput],
    *,
    engine: str | Sequence[str] | None = None,
    holdout: str = "clouds",
    share: float = 0.2,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Withhold some observations, fill them in from the rest, and score the result.

        scores = spatial_core.validate("granules/*.nc", bbox=(-65, 38, -60, 41))
        scores[scores.stratum == "all"]

    Args:
        inputs: As for `fill`.
        engine: An engine, or several to compare. By default the one that `fill` would use.
        holdout: "other-day" or "shifted" for cloud masks, "boxes", or "pixels". "clouds" is the
            first of these that the data allow.
        share: About how many of the observed cells to withhold, up to 0.5.
        out: Also write the first engine's product of all the data here, with the scores.
        **options: Any of `fill`'s.

    Returns:
        A row for each engine, and for a baseline, over all withheld pixels and by their distance
        from an observation: `n`, `mae`, `rmse`, `bias`, `crps`, `interval_score`, the `coverage` of
        95% intervals, `skill` and the `pit` histogram. `attrs` says what was withheld.

    Raises:
        InputError: The input or a setting cannot be used.

    Warns:
        SpatialCoreWarning: A fit has not converged, or a map does not follow its reference.
    """
    given = inspect.signature(fill).bind(inputs, out=out, **options)
    given.apply_defaults()
    engines = [engine] if isinstance(engine, str) else list(engine or [])
    requests = FillRequest(**given.arguments).for_engines(engines)
    validation = compare_engines(requests, Holdout(holdout, share))  # type: ignore[arg-type]
    for name, fit in validation["fits"].items():
        if not fit["converged"]:
            warn(f"The fit of {name} has not converged. Try a higher effort.")
    for row in validation["rows"]:
        if (fit := row.get("reference")) and fit["passed"] is False:
            warn(f"{row['engine']}: {describe_verdict(fit)}")
    if out is not None:
        run_fill(requests[0], {"validation": validation})
    scores = pd.DataFrame(validation["rows"])
    scores.attrs = {key: item for key, item in validation.items() if key != "rows"}
    return scores
