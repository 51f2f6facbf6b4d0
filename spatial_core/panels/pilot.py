"""How steep the coarse field is, pooled from brief fits of a few small squares.

One fit has one coarse field for all its cells. Left to itself, a panel that happened to be quiet
would give its gaps a far smaller SD.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from spatial_core.cluster.workers import Workers
from spatial_core.engines import registry
from spatial_core.engines.shared.pixels import cell_counts
from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.panels.layout import Level, Panel
from spatial_core.problem import Covariate, FitOptions, Period

_FEWEST_PILOTS, _MOST_PILOTS, _CELLS_PER_PILOT = 2, 24, 120_000
_SIDE, _FEWEST_CELLS = 160, 1000
_BRIEF = {"sweeps": 12}


def with_pilots(level: Level, options: FitOptions) -> list[Panel]:
    """Return evenly spread panels, if the engine has one coarse field and no prior on it."""
    stated = (options.model.get(key, {}) for key in ("sd_priors", "range_priors"))
    if options.engine != "multiscale" or any("0" in map(str, own) for own in stated):
        return []
    count = level.grid.x.size * level.grid.y.size // _CELLS_PER_PILOT
    count = min(max(count, _FEWEST_PILOTS), _MOST_PILOTS, len(level.panels))
    return [level.panels[(2 * k + 1) * len(level.panels) // (2 * count)] for k in range(count)]


def pilot_steepness(period: Period, options: FitOptions, workers: Workers) -> list[float] | None:
    """Fit the best observed square of a window, and return its steepness and its observed cells."""
    if not period.problems:
        return None
    seen = {day: cell_counts(period.problems[day]) > 0 for day in period.wanted}
    day = max(seen, key=lambda day: seen[day].sum())
    problem = period.problems[day]
    grid, sides = problem.grid, [_SIDE, _SIDE]
    if problem.whole and problem.whole.needs_sphere and grid.is_geographic:
        sides[1] = round(_SIDE / max(math.cos(math.radians(grid.y.mean())), 0.2))
    share = ndimage.uniform_filter(1.0 * seen[day], sides, mode="constant")
    middle = np.unravel_index(np.argmax(share.round(6)), share.shape)
    rows, columns = (
        slice(start := max(min(int(at) - side // 2, cells - side), 0), start + side)
        for at, side, cells in zip(middle, sides, grid.shape, strict=True)
    )
    if (cells := int(seen[day][rows, columns].sum())) < _FEWEST_CELLS:
        return None

    def cropped(raster: Covariate) -> Covariate:
        return replace(raster, values=raster.values[rows, columns])

    square = replace(
        problem,
        grid=Grid(grid.x[columns], grid.y[rows], grid.crs),
        mask=problem.mask[rows, columns],
        covariates=[cropped(each) for each in problem.covariates],
        background=problem.background and cropped(problem.background),
        references=(),
    )
    brief = replace(
        options, effort="quick", draws=0, errors="gaussian", model={**options.model, **_BRIEF}
    )
    try:
        fitted = registry.fit(Period({day: square}, [day]), brief, workers)[day]
    except InputError:  # The panel itself will report what matters.
        return None
    log_sd, log_range, *_ = fitted.parameters["scales"][0]
    return [math.exp(log_sd - log_range), cells]


def pooled_steepness(pilots: Sequence[Sequence[float] | None]) -> float | None:
    """Return the root mean square of the pilots' steepness, by their observed cells."""
    if not (found := [each for each in pilots if each]):
        return None
    steepness, cells = np.array(found).T
    return math.sqrt(np.average(steepness**2, weights=cells))
