"""How large the parts of a source's offset are, from its differences from another source.

The field cancels in a difference. What is left, in the mean over a block of cells, is

    constant + the day's constant + lasting field + the overpass's field + noise,

where each field is a plane plus a Matérn field, and both have one range. Their sizes are set to
the posterior mode.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

from spatial_core.engines.layers.offsets.blocks import CellBlocks
from spatial_core.engines.layers.offsets.collocation import CellValues
from spatial_core.geometry.grid import Grid
from spatial_core.models.laplace import DensityExpansion, gaussian_likelihood, laplace_fit
from spatial_core.models.matern import whittle_correlation
from spatial_core.sources import OffsetSizes

_MOST_DAYS, _MOST_POINTS = 12, 450
_PATCH_BLOCKS = 3  # Blocks are sampled in patches of this side, which show the short lags.
# Prior SDs of the logs of the fields' SD, the lasting share's odds, the range, the SD of the
# day's constant and that of a block's noise: with no record, and about last night's values.
_FRESH, _FOLLOWING = np.array([1.0, 1.5, 0.8, 1.0, 1.0]), np.array([0.5, 0.7, 0.4, 0.5, 0.5])
# An offset that is large on average, like an afternoon's warming, varies by about this share of it.
_SHARE_OF_CONSTANT = 0.3
# An offset is rougher in some places than in others, and one day's overlap may lie in a calm one.
_BEYOND_ONE_OVERLAP = 1.3
_NUDGE = 1e-4


def block_sums(differences: CellValues, blocks: CellBlocks) -> np.ndarray:
    """Return the blocks' numbers, and their sums of ones, rows, columns, values and squares."""
    cells, values = differences
    places = np.divmod(cells, blocks.grid_shape[1])
    return merged(np.array([blocks.number(cells), np.ones(cells.size), *places, values, values**2]))


def merged(sums: np.ndarray) -> np.ndarray:
    """Add up the columns of `block_sums` that are of one block."""
    numbers, member = np.unique(sums[0], return_inverse=True)
    return np.array([numbers, *(np.bincount(member, each) for each in sums[1:])])


def fit_sizes(
    sums: Mapping[date, np.ndarray],
    grid: Grid,
    blocks: CellBlocks,
    expected: OffsetSizes,
    is_known: bool,
    least_range: float,
    tilt_distance: float,
) -> OffsetSizes:
    """Fit the sizes to each day's `block_sums`.

    The priors lie about the `expected` sizes, which were fitted if `is_known`.
    """
    day, place, values, counts, white = _block_means(sums, grid, blocks)
    constant = float(np.average(values, weights=np.minimum(counts, 10)))
    values, distance, same_day = values - constant, cdist(place, place), day[:, None] == day
    place = (place - place.mean(axis=0)) / tilt_distance
    plane = place @ place.T
    total = float(np.hypot(expected.lasting_sd, expected.overpass_sd))
    share = float(np.clip((expected.lasting_sd / total) ** 2, 0.02, 0.98))
    if not is_known:
        total = float(np.hypot(total, _SHARE_OF_CONSTANT * constant))
    beyond = max(expected.range - least_range, least_range / 4)
    centre = np.log([total, np.exp(logit(share)), beyond, expected.day_sd, expected.block_sd])
    precision = (_FOLLOWING if is_known else _FRESH) ** -2
    # The constant's prior is flat, and the jitter lets two copies of one file be compared.
    fixed = 100 * (total**2 + values.var()) + np.diag(white / counts + 1e-6 * total**2)

    def density(parameters: np.ndarray) -> DensityExpansion:
        sd, _, reach, day_sd, noise_sd = np.exp(parameters)
        lasting = expit(parameters[1])
        shape, longer = (
            whittle_correlation(distance, least_range + reach * np.exp(nudge)) + plane
            for nudge in (0, _NUDGE)
        )
        weight = sd**2 * np.where(same_day, 1, lasting)
        parts = [weight * shape, day_sd**2 * same_day, noise_sd**2 * np.eye(values.size)]
        by_share = sd**2 * lasting * (1 - lasting) * ~same_day * shape
        by_range = weight * (longer - shape) / _NUDGE
        changes = np.array([2 * parts[0], by_share, by_range, 2 * parts[1], 2 * parts[2]])
        height, slope, curvature = gaussian_likelihood(values, fixed + sum(parts), changes)
        away = parameters - centre
        return DensityExpansion(
            height - precision @ away**2 / 2,
            slope - precision * away,
            curvature + np.diag(precision),
        )

    mode, covariance, _ = laplace_fit(density, centre)
    sd, _, reach, day_sd, noise_sd = np.exp(mode).tolist()
    # The root of the variance's posterior mean, so that a small overlap leaves the SD wide.
    if not is_known:
        sd *= float(np.exp(covariance[0, 0])) * (_BEYOND_ONE_OVERLAP if same_day.all() else 1)
    lasting = float(expit(mode[1]))
    return replace(
        expected,
        day_sd=day_sd,
        lasting_sd=sd * lasting**0.5,
        overpass_sd=sd * (1 - lasting) ** 0.5,
        range=least_range + reach,
        block_sd=noise_sd,
        scatter_sd=white**0.5,
    )


def clustered_variance(
    residuals: Mapping[date, CellValues], blocks: CellBlocks, step: int
) -> float:
    """Return the white noise that would stand for errors too small in scale for the fields.

    A nested analysis of variance gives the residuals' spectrum at each scale from bins of `step`
    cells up to a block. This is by how much its highest level exceeds that of single bins.
    """
    small = CellBlocks(blocks.grid_shape, max(blocks.side // 3, 1))
    sides = [step * 2**k for k in range(8) if step * 2**k <= max(blocks.side * 2 / 3, step)]
    squares, freedom = np.zeros((2, len(sides)))
    for cells, values in residuals.values():
        values = values - small.smooth_part(cells, values, blocks.side)
        explained = []
        for side in (*sides, 2 * sides[-1]):
            member = np.unique(replace(blocks, side=side).number(cells), return_inverse=True)[1]
            counts = np.bincount(member)
            explained.append((np.sum(np.bincount(member, values) ** 2 / counts), counts.size))
        change = -np.diff(explained, axis=0)
        squares, freedom = squares + change[:, 0], freedom + change[:, 1]
    if not freedom[0]:
        return 0.0
    levels = squares / np.maximum(freedom, 1)
    # One standard error is taken off, since the largest of several estimates tends to be too large.
    sure = levels / (1 + np.sqrt(2 / np.maximum(freedom, 1))) * (freedom >= 8)
    return float(max(sure.max() - levels[0], 0))


def _block_means(
    sums: Mapping[date, np.ndarray], grid: Grid, blocks: CellBlocks
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """Return a sample of the blocks' days, positions, means and counts, and the variance within."""
    fullest = sorted(sums, key=lambda day: -sums[day][1].sum())[: 3 * _MOST_DAYS]
    days = sorted(fullest)[:: -(-len(fullest) // _MOST_DAYS)]
    patches, rows = replace(blocks, side=_PATCH_BLOCKS * blocks.side), []
    squares = freedom = 0.0
    for number, day in enumerate(days):
        counts = sums[day][1]
        row, column, mean, square = sums[day][2:] / counts
        squares += counts @ (square - mean**2).clip(0)
        freedom += np.sum(counts - 1)
        patch = patches.number(row.astype(int) * grid.x.size + column.astype(int))
        rows.append(np.column_stack([patch, np.full(mean.size, number), column, row, mean, counts]))
    table = np.concatenate(rows)
    turn = np.random.default_rng(0).permutation(np.prod(patches.shape))[table[:, 0].astype(int)]
    _, day_number, column, row, mean, count = table[
        np.argsort(turn, kind="stable")[:_MOST_POINTS]
    ].T
    place = np.nan_to_num(grid.positions(*grid.coordinates(column, row)))
    return day_number, place, mean, count, float(squares / max(freedom, 1))
