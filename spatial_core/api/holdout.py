"""Withhold pixels, fit the rest with each engine, and score the maps beside a baseline's."""

import datetime
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from spatial_core.api.fit import fit_days, fit_panels, settled
from spatial_core.api.footprints import cell_sides, wide_footprints
from spatial_core.api.predictive import predict_in_panels, predict_pixels
from spatial_core.api.request import FillRequest
from spatial_core.api.withholding import Split, split_plan
from spatial_core.api.work_folder import WorkFolder
from spatial_core.cluster.workers import Workers
from spatial_core.engines.registry import has_panels, joins_days
from spatial_core.engines.shared.pixels import in_order_of_reference
from spatial_core.errors import InputError
from spatial_core.location import Location
from spatial_core.planning.plan import Plan
from spatial_core.problem import Continuity, Estimate, FitOptions, Progress, Traits
from spatial_core.sources import SourceRecord
from spatial_core.validation.baseline import BASELINE
from spatial_core.validation.holdouts import Pattern
from spatial_core.validation.reference import GAPS, fit_to_reference, patch_of
from spatial_core.validation.scores import (
    OVERALL,
    Family,
    PixelScores,
    by_distance,
    by_steepness,
    score_pixels,
    scores_among,
    summarise,
)

LARGEST_SHARE = 0.5

_LIKELY_OUTLIER = 0.5


@dataclass(frozen=True)
class Holdout:
    """The pattern in which to withhold observed cells, and what share of them."""

    pattern: Pattern
    share: float

    def __post_init__(self) -> None:
        if self.pattern not in (known := get_args(Pattern)):
            choices = ", ".join(known)
            raise InputError(f"There is no hold-out '{self.pattern}'. Choose from: {choices}.")
        if not 0 < self.share <= LARGEST_SHARE:
            raise InputError(
                f"The share to withhold is {self.share:g}. Give a fraction above 0 and up to "
                f"{LARGEST_SHARE}, such as 0.2."
            )


def compare_engines(requests: Sequence[FillRequest], holdout: Holdout) -> dict[str, Any]:
    """Read the inputs once, and validate requests that differ only in their engines."""
    first, engines = requests[0], [request.options() for request in requests]
    store = first.destination()  # A bad `out` is refused before the work starts.
    joined = holdout.pattern == "other-day" or any(joins_days(each.engine) for each in engines)
    with WorkFolder(store) as folder:
        plan, _ = first.plan(joined, folder, all(has_panels(each.engine) for each in engines))
        with first.open_workers() as workers, first.progress_display() as report:
            return validate(plan, engines, holdout, workers, report, folder=lambda: folder.place)


def validate(
    plan: Plan,
    engines: Sequence[FitOptions],
    holdout: Holdout,
    workers: Workers,
    progress: Progress,
    continuity: Continuity | None = None,
    folder: Callable[[], Location] | None = None,
) -> dict[str, Any]:
    """Score each engine on the same withheld pixels, and return the provenance's `validation`.

    The `engines` differ only in their names and their own settings. A plan of panels needs a
    `folder` to keep them in.
    """
    shared = engines[0]
    binary, reference = shared.likelihood == "probit", _sources(plan)[0]
    # A map of probabilities, or of the mean of two extremes, is not what any source reads.
    is_followed = not binary and plan.traits.get(reference, Traits()).measures == "value"
    followed = reference if is_followed else None
    split = split_plan(plan, holdout.pattern, holdout.share, shared.seed, followed)
    pixels = split.withheld
    family: Family = "binary" if binary else "lognormal" if shared.transform == "log" else "normal"

    scores, fits, to_reference, bands = {}, {}, {}, {}
    for done, options in enumerate(engines):
        started = time.perf_counter()
        report = partial(_report_engine, progress, options.engine, done, len(engines))
        used = settled(split.plan, replace(options, draws=0))
        if plan.panelling is None:
            estimates = fit_days(split.plan, used, workers, report, continuity)
            predict = partial(predict_pixels, estimates=estimates, footprints=wide_footprints(plan))
        else:
            assert folder is not None
            place = folder() / f"hold-out-{used.engine}"
            fit = fit_panels(split.plan, used, workers, report, continuity, None, place)
            estimates, predict = (
                dict(fit.summaries),
                partial(predict_in_panels, fit, _sources(plan)),
            )
        predicted = predict(pixels)
        pixels, truth = predicted[pixels.columns], predicted.value.to_numpy()
        sd = np.sqrt(predicted.variance.to_numpy())
        scores[used.engine] = score_pixels(truth, predicted["mean"].to_numpy(), sd, family)
        bands[used.engine] = by_steepness(predicted.steepness.to_numpy())
        to_reference[used.engine] = _fit_to_reference(
            plan, split, predicted, predict, estimates, family
        )
        fits[used.engine] = {
            "seconds": round(time.perf_counter() - started, 1),
            "converged": all(each.convergence.converged for each in estimates.values()),
        }
    baseline = _score_baseline(pixels, binary)
    units = "" if plan.grid.crs is None else "km"
    strata = list(
        by_distance(pixels.distance.to_numpy(), max(cell_sides(plan.grid, plan.mask)), units)
    )
    rows = []
    for engine, own in (scores | {BASELINE: baseline}).items():
        for stratum in strata:
            rows.append({"engine": engine} | summarise(stratum, own, baseline))
            # Nested, so that an engine's bands still add up to its row for all pixels.
            if stratum.name == OVERALL:
                rows[-1]["sources"] = _by_source(plan, pixels, own, baseline)
                rows[-1]["steepness"] = [
                    {"band": name} | scores_among(members, own, baseline)
                    for name, members in bands.get(engine, {}).items()
                ]
                rows[-1]["reference"] = to_reference.get(engine)
    return {
        "holdout": ", ".join(split.patterns),
        "share": round(split.share, 4),
        "days": [str(day) for day in split.plan.wanted],
        "units": "1" if binary else plan.units,
        "effort": shared.effort,
        "fits": fits,
        "rows": rows,
    }


def _score_baseline(pixels: pd.DataFrame, binary: bool) -> PixelScores:
    mean, sd = pixels.nearest_mean.to_numpy(), pixels.nearest_sd.to_numpy()
    if binary:  # The variogram is then the chance that the neighbour differs.
        seen, differs = mean.clip(0, 1), np.minimum(sd**2, 0.5)
        mean = seen + differs * (1 - 2 * seen)
    return score_pixels(pixels.value.to_numpy(), mean, sd, "binary" if binary else "normal")


def _sources(plan: Plan) -> list[str]:
    """List the sources that have pixels, after the reference, which may have none."""
    present = {batch.source for batches in plan.batches.values() for batch in batches}
    return in_order_of_reference({*plan.references[:1], *present}, plan.references) or [""]


def _by_source(
    plan: Plan, pixels: pd.DataFrame, scores: PixelScores, baseline: PixelScores
) -> list[dict[str, Any]]:
    return [
        {"source": source, "time_of_day": plan.traits.get(source, Traits()).time_of_day}
        | scores_among(members, scores, baseline)
        for source in _sources(plan)
        if (members := (pixels.source == source).to_numpy()).any()
    ]


def _fit_to_reference(
    plan: Plan,
    split: Split,
    withheld: pd.DataFrame,
    predict: Callable[[pd.DataFrame], pd.DataFrame],
    estimates: Mapping[datetime.date, Estimate],
    family: Family,
) -> dict[str, Any] | None:
    """Compare the map with the reference's pixels. `withheld` holds those that were predicted."""
    if split.reference is None:
        return None
    reference, *others = _sources(plan)
    own = predict(split.reference.assign(source=reference, measures="value"))
    pixels = pd.concat([own, withheld[withheld.source == reference].assign(set=GAPS)], join="inner")
    counts = ~(pixels.outlier_probability.to_numpy() > _LIKELY_OUTLIER)
    for day, rows in pixels.groupby("day").indices.items():
        # A record that began under another reference stays on that one's level.
        counts[rows] &= (
            estimates[day].sources.get(reference, SourceRecord(reference=True)).reference
        )
    if not counts.any():
        return None
    pixels = pixels.assign(patch=patch_of(pixels.cell.to_numpy(), plan.grid.x.size))
    return fit_to_reference(reference, others, pixels[counts], family)


def _report_engine(
    progress: Progress, engine: str | None, done: int, count: int, stage: str, share: float
) -> None:
    progress(" ".join(filter(None, ["hold-out", engine, stage])), (done + share) / count)
