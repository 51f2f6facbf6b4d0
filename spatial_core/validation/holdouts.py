"""Observed cells to withhold, in patches like the gaps that a map must fill."""

import numpy as np
from scipy import ndimage

_SHARE = 0.25
_SHIFTS = 16


def like_the_gaps(observed: np.ndarray, mask: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """About a quarter of the observed cells: under the gaps' own pattern, moved, or else boxes."""
    gaps = mask & ~observed
    shifts = rng.integers(0, mask.shape, (_SHIFTS, 2))
    candidates = [observed & np.roll(gaps, tuple(shift), (0, 1)) for shift in shifts]
    shares = np.array([candidate.sum() for candidate in candidates]) / observed.sum()
    best = int(np.argmin(np.abs(shares - _SHARE)))
    if _SHARE / 2 <= shares[best] <= 2 * _SHARE:
        return candidates[best]
    depth = ndimage.distance_transform_edt(~observed)[gaps].mean() if gaps.any() else 1.0
    return _boxes(observed, int(np.clip(6 * depth, 1, np.sqrt(observed.sum()) / 4 + 1)), rng)


def _boxes(observed: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
    rows, columns = np.nonzero(observed)
    _, box = np.unique(rows // side * observed.shape[1] + columns // side, return_inverse=True)
    withheld = np.zeros_like(observed)
    withheld[rows, columns] = rng.permutation(box.max() + 1)[box] < _SHARE * box.max()
    return withheld
