"""The predictive distribution of a source's new pixel in each cell, given a day's estimate."""

import datetime
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatial_core.api.footprints import CellFootprint, footprints_among
from spatial_core.cluster.workers import Workers
from spatial_core.geometry.patches import Patch
from spatial_core.geometry.steepness import steepness
from spatial_core.panels.finishing import Finisher
from spatial_core.panels.fit import FITTED_SHARE, PanelledFit
from spatial_core.problem import Estimate, Measures, Problem
from spatial_core.sources import SourceRecord

_PATCH_SIDE, _MARGIN = 1024, 64  # The margin holds the footprints of the pixels at an edge.


class Prediction(NamedTuple):
    """Maps of a new pixel's mean and variance."""

    mean: np.ndarray
    variance: np.ndarray
    noise_variance: np.ndarray  # The part of the variance that its neighbours do not share.


_COLUMNS = *Prediction._fields, "steepness", "outlier_probability"


def predict_pixels(
    pixels: pd.DataFrame,
    estimates: Mapping[datetime.date, Estimate],
    footprints: Mapping[str, CellFootprint],
) -> pd.DataFrame:
    """Add to a table each pixel's `Prediction`, steepness and probability of being an outlier."""

    @lru_cache(maxsize=1)  # A day's groups come together.
    def steepness_on(day: datetime.date) -> np.ndarray:
        fitted = estimates[day].transformed
        return steepness((fitted.estimate if fitted else estimates[day]).mean)

    columns, cells = np.zeros((len(_COLUMNS), len(pixels))), pixels.product_cell.to_numpy()
    groups = pixels.groupby(["day", "source", "measures"]).indices
    for (day, source, measures), own in groups.items():
        maps = [*as_measured(estimates[day], source, measures, footprints.get(source))]
        maps.append(steepness_on(day))
        if (chance := estimates[day].extras.get("outlier_probability")) is not None:
            maps.append(chance)
        columns[: len(maps), own] = [each.ravel()[cells[own]] for each in maps]
    return pixels.assign(**dict(zip(_COLUMNS, columns, strict=True)))


def predict_in_panels(
    fit: PanelledFit, sources: Sequence[str], pixels: pd.DataFrame
) -> pd.DataFrame:
    """Predict pixels patch by patch, leaving out those that only the outline's mask holds."""
    grid, pixels = fit.finisher.grid, pixels.reset_index(drop=True)
    patches, across = (
        Patch.whole(grid).cut(_PATCH_SIDE, _PATCH_SIDE),
        -(-grid.x.size // _PATCH_SIDE),
    )
    row, column = np.divmod(pixels.product_cell.to_numpy(), grid.x.size)
    needed = pixels[["day", "source", "measures", "product_cell"]]
    parts = needed.groupby(["day", row // _PATCH_SIDE * across + column // _PATCH_SIDE])
    tasks = [(fit.finisher, sources, patches[number], part) for (_, number), part in parts]
    found = fit.stages.run("scoring", _predict_in_patch, tasks, (FITTED_SHARE, 1))
    columns = pd.concat([pd.DataFrame(columns=list(_COLUMNS), dtype=float), *found])
    return pixels.join(columns).dropna(subset="mean")


def _predict_in_patch(
    task: tuple[Finisher, Sequence[str], Patch, pd.DataFrame], workers: Workers
) -> pd.DataFrame | None:
    finisher, sources, patch, pixels = task
    day = pixels.day.iloc[0]
    if (found := finisher.finish(patch, day, margin=_MARGIN)) is None:
        return None
    row, column = np.divmod(pixels.product_cell.to_numpy(), finisher.grid.x.size)
    row += found.inner[0].start - patch.rows.start
    column += found.inner[1].start - patch.columns.start
    problem = Problem(found.grid, found.maps.mask, [], traits=finisher.plan.traits)
    pixels = pixels.assign(product_cell=row * found.grid.x.size + column)
    predicted = predict_pixels(pixels, {day: found.estimate}, footprints_among(problem, sources))
    return predicted[list(_COLUMNS)]


def as_measured(
    estimate: Estimate, source: str, measures: Measures, footprint: CellFootprint | None = None
) -> Prediction:
    """Predict a source's pixel in every cell. A source unknown to the fit has no offset."""
    if estimate.transformed is not None:
        fitted, restore = estimate.transformed
        mean, variance, noise = as_measured(fitted, source, measures, footprint)
        _, without_noise = restore(mean, np.sqrt(np.maximum(variance - noise, 0)))
        mean, variance = restore(mean, np.sqrt(variance))
        return Prediction(mean, variance, np.maximum(variance - without_noise, 0))
    # The systematic error is in the map's SD, but a pixel shares it with the data.
    shared = estimate.parameters.get("systematic", {"mean": 0.0, "sd": 0.0})
    mean = estimate.mean.astype(float) + shared["mean"]
    variance = np.maximum(estimate.sd.astype(float) ** 2 - shared["sd"] ** 2, 0)
    record = estimate.sources.get(source, SourceRecord())
    noise, correlated = _error_variances(estimate, source)
    if footprint is not None:
        # The mean SD is the most that the SD of the mean can be.
        mean, variance = footprint.mean(mean), footprint.mean(np.sqrt(variance)) ** 2
        noise = np.full_like(mean, record.noise_sd**2) if record.noise_sd > 0 else noise
    if measures != "value":
        half = {name: each / 2 for name, each in estimate.extras.items()}
        mean += half["range_mean"] * (1 if measures == "maximum" else -1)
        variance += half["range_sd"] ** 2
        noise += half["range_noise_sd"] ** 2
    offset, offset_sd = estimate.offsets.get(source, (record.bias, 0.0))
    return Prediction(mean + offset, variance + offset_sd**2 + correlated + noise, noise)


def _error_variances(estimate: Estimate, source: str) -> tuple[np.ndarray, float]:
    """Return the variances of a source's white noise and of its correlated errors."""
    records, shown = estimate.sources, estimate.noise_source
    theirs, own = (estimate.correlated_sds.get(name, 0.0) ** 2 for name in (shown, source))
    noise = np.maximum(estimate.noise_sd.astype(float) ** 2 - theirs, 0)
    if source not in records or not records.get(shown, SourceRecord()).noise_sd > 0:
        return noise, theirs
    return noise * (records[source].noise_sd / records[shown].noise_sd) ** 2, own
