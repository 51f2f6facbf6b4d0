"""What became of a day, as a record and in words."""

import datetime
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import dask
import numpy as np
import xarray as xr

from spatial_core.location import Location
from spatial_core.products.archive.publishing import has_quicklook, quicklook_beside
from spatial_core.products.archive.reading import open_store, read_provenance
from spatial_core.products.dataset.reference import stands_for
from spatial_core.products.dataset.schema import NEAR_REAL_TIME, OBSERVED, OUTSIDE, STAGE
from spatial_core.products.report.trust import describe_trust
from spatial_core.validation.reference import departure
from spatial_core.validation.thresholds import overall_scores, reference_fit

from .record.warm_start import describe_age


@dataclass(frozen=True)
class DayOutcome:
    day: datetime.date
    status: Literal["made", "up to date", "held back", "no data", "failed"]
    store: Location | None = None
    error: Exception | None = None
    input_report: Mapping[str, Any] = field(default_factory=dict)  # `ProductDay.input_report`.
    was_fitted: bool = False  # Whether this run fitted it.


def describe_product(store: Location, dataset: xr.Dataset) -> str:
    days, rows, columns = dataset["mask"].shape
    seen, inside = _cells_by_day(dataset["mask"].variable)
    observed = seen.sum() / inside.sum()
    span = "1 day" if days == 1 else f"{days} days"
    share = "under 1%" if 0 < observed < 0.01 else f"{observed:.0%}"
    lines = [f"Wrote {store}", f"  {span}, {rows} by {columns} cells, {share} observed."]
    provenance = json.loads(dataset.attrs["provenance"])
    shares = seen / inside.clip(1)
    by_day = dict(zip(dataset.indexes["time"].date, shares.tolist(), strict=True))
    lines += [f"  {line}" for line in describe_trust(provenance, by_day)]
    if words := stands_for(provenance["settings"]):
        others = ", ".join(provenance["settings"]["reference"]["others"])
        lines.append(f"  Reference: {words}." + f" Other sources: {others}." * bool(others))
    if days == 1:
        lines += _covariate_effects(provenance)
    if scores := overall_scores(provenance.get("validation", {})):
        units = dataset["posterior_mean"].attrs.get("units", "1")
        rmse = f"{scores['rmse']:.3g}" + ("" if units == "1" else f" {units}")
        lines.append(
            f"  On {scores['n']:,} withheld pixels the RMSE is {rmse}, and 95% intervals cover "
            f"{scores['coverage']:.1%}."
        )
    if cause := departure(reference_fit(provenance.get("validation", {}))):
        lines.append(f"  {cause}")
    if dataset.attrs.get(STAGE) == NEAR_REAL_TIME:
        lines.append("  Near-real-time: it is made again, as final, once the later days arrive.")
    if has_quicklook(store):
        lines.append(f"  Quick look: {quicklook_beside(store)}")
    return "\n".join(lines)


def _cells_by_day(mask: xr.Variable) -> tuple[np.ndarray, np.ndarray]:
    """Count each day's observed cells and its cells in the domain, by chunk if the mask is lazy."""
    counts = [cells.sum(axis=(1, 2)) for cells in (mask.data == OBSERVED, mask.data != OUTSIDE)]
    return dask.compute(*counts, scheduler="threads")


def _covariate_effects(provenance: Mapping[str, Any]) -> list[str]:
    (day,), names = provenance["days"].values(), provenance["settings"]["covariates"]
    return [
        "  {}: {mean:.3g} (95% interval {lower:.3g} to {upper:.3g})".format(term, **fitted)
        for term, fitted in day["coefficients"].items()
        if term in names or term.rpartition(": ")[0] in names
    ]


def describe_outcome(outcome: DayOutcome) -> str:
    assert outcome.store is not None
    if outcome.status == "held back":
        return f"Held back: {outcome.store}"
    if outcome.status == "up to date":
        return f"Nothing to do: {outcome.store} is up to date."
    return describe_product(outcome.store, open_store(outcome.store))


def describe_hold(store: Location) -> str:
    failures = " ".join(read_provenance(store)["quality"]["failures"])
    return (
        f"{store} is held back from the catalog. {failures} Look at it with `spatial-core report`. "
        "To publish it, change the recipe's thresholds and run its day again."
    )


def quality_remarks(outcome: DayOutcome) -> list[str]:
    if outcome.store is None or outcome.status == "up to date":
        return []
    if outcome.status == "held back":
        return [describe_hold(outcome.store)]
    provenance = read_provenance(outcome.store)
    skipped = provenance.get("validation", {}).get("skipped")
    failures = " ".join(provenance.get("quality", {}).get("failures", []))
    cause = departure(reference_fit(provenance.get("validation", {})))
    remarks = {
        "is not validated": skipped,
        "is flagged": failures,
        "has no pixel in its window": describe_age(provenance),
        "failed its validation": cause if cause and cause not in failures else None,
    }
    return [f"{outcome.day} {what}. {why}" for what, why in remarks.items() if why]
