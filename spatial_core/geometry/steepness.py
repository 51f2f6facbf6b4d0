"""How steep a map is near each cell."""

import numpy as np
from scipy import ndimage

_SMOOTHING_CELLS = 3


def slope(maps: np.ndarray, axis: int) -> np.ndarray:
    """Return the change per cell: central, one-sided beside the mask's edge, and 0 in a strait."""
    edge = np.float32(np.nan)
    ahead, behind = np.diff(maps, axis=axis, append=edge), np.diff(maps, axis=axis, prepend=edge)
    central = np.where(np.isnan(ahead), behind, ahead) + np.where(np.isnan(behind), ahead, behind)
    return np.nan_to_num(central / 2)


def steepness(values: np.ndarray) -> np.ndarray:
    """Return the size of the change per cell, averaged over a few cells. It is NaN outside the map.

    The size is averaged, and not the map, so that a narrow filament counts as a front does.
    """
    inside = np.isfinite(values)
    size = np.hypot(slope(values, 0), slope(values, 1))
    total, weight = (
        ndimage.gaussian_filter(own, _SMOOTHING_CELLS, output=np.float32) for own in (size, inside)
    )
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=inside)
