"""The white noise in some points, judged with a field of any smoothness.

Noise and a field's finest detail can be told apart only by how the field's variance falls with
scale. A Matérn whose smoothness is fixed too low has detail enough to take in all the noise.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import gammaln, kve

from spatial_core.engines.mra.tree import DAY, SpaceTimePoints

_PATCHES, _PATCH_POINTS = 800, 36
# The logs of the smoothness, the range in spacings, and the noise's variance over the field's.
_START, _BOUNDS = np.log([1, 10, 0.02]), np.log([(0.3, 3), (1.5, 300), (1e-7, 100)])
_TABLE_STEPS = 256


def nugget_sd(points: SpaceTimePoints, rng: np.random.Generator) -> float:
    """Return the noise SD of a point of weight 1, by the likelihood of small patches of one day.

    Each patch has a level of its own, which is integrated out. It is 0 with too few points.
    """
    if not (patches := _patches(points, rng)).size:
        return 0.0
    value, trend = points.columns[:, 0], points.columns[:, 1:]
    used = np.unique(patches)
    slopes = np.linalg.lstsq(trend[used], value[used])[0]
    values, places = (value - trend @ slopes)[patches], points.position[patches]
    distances = np.linalg.norm(places[:, :, None] - places[:, None], axis=-1)
    if not (distances > 0).any() or not np.ptp(values, axis=1).any():
        return 0.0
    distances /= np.median(np.where(distances > 0, distances, np.inf).min(axis=-1))
    # The covariance is tabulated against the root of the distance, which is finest near 0.
    table = np.linspace(0, np.sqrt(distances.max()), _TABLE_STEPS)
    place = np.sqrt(distances) / table[1]
    below = np.minimum(place.astype(int), _TABLE_STEPS - 2)
    share, diagonal = place - below, np.arange(_PATCH_POINTS)
    sides = np.stack([np.ones_like(values), values], axis=-1)

    def fit(logs: np.ndarray) -> tuple[float, float]:
        """Return the deviance of a point, and the noise's variance."""
        smoothness, reach, ratio = np.exp(logs)
        known = _matern(table**2, smoothness, reach)
        covariance = known[below] + share * np.diff(known)[below]
        covariance[:, diagonal, diagonal] += ratio / points.weight[patches]
        try:
            root = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            return np.inf, 0.0
        ones, white = np.moveaxis(np.linalg.solve(root, sides), -1, 0)
        level = (ones**2).sum(axis=1)
        freedom = values.size - len(values)
        variance = ((white**2).sum() - ((ones * white).sum(axis=1) ** 2 / level).sum()) / freedom
        determinant = 2 * np.log(root[:, diagonal, diagonal]).sum() + np.log(level).sum()
        return determinant / freedom + np.log(variance), ratio * variance

    simplex = np.vstack([_START, _START + np.diag([0.4, 0.7, 1.0])])
    options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.2 / values.size, "maxfev": 150}
    best = minimize(
        lambda x: fit(x)[0], _START, method="Nelder-Mead", bounds=_BOUNDS, options=options
    )
    return float(np.sqrt(fit(best.x)[1]))


def _patches(points: SpaceTimePoints, rng: np.random.Generator) -> np.ndarray:
    """Return the nearest points of the same day round some random ones, as (patch, point)."""
    days = points.index[:, DAY]
    centres = rng.permutation(len(points))[: min(_PATCHES, 2 * len(points) // _PATCH_POINTS)]
    found = [np.zeros((0, _PATCH_POINTS), int)]
    for day in np.unique(days[centres]):
        if (own := np.flatnonzero(days == day)).size >= _PATCH_POINTS:
            places = points.position[centres[days[centres] == day]]
            found.append(own[KDTree(points.position[own]).query(places, _PATCH_POINTS)[1]])
    return np.concatenate(found)


def _matern(distance: np.ndarray, smoothness: float, reach: float) -> np.ndarray:
    scaled = np.maximum(np.sqrt(8 * smoothness) * distance / reach, 1e-30)
    logs = (1 - smoothness) * np.log(2) - gammaln(smoothness) + smoothness * np.log(scaled) - scaled
    return np.where(distance > 0, np.exp(logs) * kve(smoothness, scaled), 1.0)
