"""How steep a map is near each cell."""

import numpy as np
from scipy import ndimage

_SMOOTHING_CELLS = 3


def steepness(values: np.ndarray) -> np.ndarray:
    """Return the size of the change per cell, averaged over a few cells. It is NaN outside the map.

    The size is averaged, and not the map, so that a narrow filament counts as a front does.
    """
    inside = np.isfinite(values)
    squares = np.zeros(values.shape, np.float32)
    for axis in (0, 1):
        ahead = np.diff(values, axis=axis, append=np.nan).astype(np.float32)
        behind = np.roll(ahead, 1, axis)
        central = np.where(np.isnan(ahead), behind, ahead) + np.where(
            np.isnan(behind), ahead, behind
        )
        squares += np.nan_to_num(central / 2) ** 2
    total, weight = (
        ndimage.gaussian_filter(own, _SMOOTHING_CELLS, output=np.float32)
        for own in (np.sqrt(squares), inside)
    )
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=inside)
