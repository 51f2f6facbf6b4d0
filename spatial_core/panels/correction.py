"""A panel's maps given the overview, which sets their wide scales far from the day's pixels.

Near pixels a panel knows best, and keeps its maps. Deep in a gap it lacks the pixels beyond its
window. There its mean is moved to the overview's at scales above a few blocks, and its variance
is the overview's plus that of the detail within blocks.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from spatial_core.panels.blocks import Blocks, diffused, nearest_within
from spatial_core.panels.layout import BLOCK, HALO, smoothstep

# Distances from the nearest pixel, in cells. A block's mean says little of what lies beside it,
# and a halo holds the pixels that matter to a gap of its own depth.
HANDOVER = 2 * BLOCK, 1.5 * HALO
# Draws need only the right covariance, so they share the overview's from the edge of a gap.
_HANDOVER_OF_DRAWS = BLOCK / 2, 2 * BLOCK
_SMOOTHING_STEPS = 8  # An SD of two blocks.
_FADING_CELLS = 4 * BLOCK  # Along a narrow water that the overview leaves out.


@dataclass(eq=False)
class Maps:
    """One day's posterior in a patch, on the scale on which it is fitted."""

    mask: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    noise_variance: np.ndarray
    # Some draws' departures from the mean: a part that neighbouring panels share, and the rest.
    shared: np.ndarray
    own: np.ndarray
    offsets: dict[str, np.ndarray] = field(default_factory=dict)  # By source, as in `OFFSET_MAPS`.
    others: dict[str, np.ndarray] = field(default_factory=dict)  # Counts and diagnostics.


class Overview:
    """The overview's maps over a panel's window, and how far each cell can rely on them."""

    def __init__(self, wide: Maps, blocks: Blocks, mask: np.ndarray) -> None:
        self.wide, self.blocks = wide, blocks
        self.in_open = mask & wide.mask.ravel()[blocks.of_cell]
        self._nearest, steps = nearest_within(mask, self.in_open)
        self.is_reached = self._nearest >= 0
        self.trust = 1 - smoothstep((np.minimum(steps, 1e9) - BLOCK) / _FADING_CELLS)

    def in_cells(self, values: np.ndarray) -> np.ndarray:
        """Interpolate a map of blocks, and extend it along the water to the coast; else 0."""
        found = self.blocks.interpolate(values, self.wide.mask & np.isfinite(values))
        return np.where(self.is_reached, np.nan_to_num(found.ravel()[self._nearest]), 0)

    def departures(self, variance: np.ndarray) -> np.ndarray:
        """Return the overview's draws about its mean, scaled to this variance."""
        own = self.in_cells(self.wide.variance)
        scale = np.sqrt(np.divide(variance.clip(0), own, out=np.zeros(own.shape), where=own > 0))
        found = [scale * self.in_cells(each) for each in self.wide.shared + self.wide.own]
        return np.array(found, np.float32).reshape(-1, *own.shape)


def gap_depth(n_obs: np.ndarray, stretch: float) -> np.ndarray:
    """Return each cell's distance from the nearest pixel, in rows."""
    if not n_obs.any():
        return np.full(n_obs.shape, np.inf)
    return ndimage.distance_transform_edt(n_obs == 0, (1, 1 / stretch))


def correct(maps: Maps, detail: np.ndarray, overview: Overview, stretch: float) -> None:
    """Hand a fitted panel's gaps over to the overview. `detail` is the variance within blocks."""
    depth, blocks = gap_depth(maps.others["n_obs"], stretch), overview.blocks
    share, of_draws = (
        overview.trust * smoothstep((np.minimum(depth, far) - near) / (far - near))
        for near, far in (HANDOVER, _HANDOVER_OF_DRAWS)
    )
    differences = overview.wide.mean - blocks.means(maps.mean, overview.in_open)
    maps.mean += share * overview.in_cells(diffused(differences, _SMOOTHING_STEPS))
    maps.variance += share * (overview.in_cells(overview.wide.variance) + detail - maps.variance)
    if not len(maps.own):
        return
    kept = np.sqrt(1 - of_draws)
    for departures in maps.own:
        departures -= (1 - kept) * blocks.smooth_part(departures, maps.mask)
    maps.shared = kept * maps.shared + overview.departures(of_draws * (maps.variance - detail))
