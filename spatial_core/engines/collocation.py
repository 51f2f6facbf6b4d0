"""The ratio of two sources' noise, from the cells that both see on one day."""

from typing import NamedTuple

import numpy as np

_FEWEST_PAIRS = 50
# A pair is two shared cells of a row, at most this far apart.
_FURTHEST = 4
_LARGEST_RATIO = 10.0


class Seen(NamedTuple):
    day: np.ndarray
    cell: np.ndarray
    value: np.ndarray
    weight: np.ndarray


def noise_ratio(reference: Seen, other: Seen) -> float:
    """Of the other's noise SD to the reference's, beyond what their weights already say.

    Both see the same change of the field between two nearby cells, and their biases cancel in it.
    So a source's change covaries with the difference of the two changes by its own noise alone.
    """
    keys = (each.day.astype(np.int64) << 40 | each.cell for each in (reference, other))
    shared, *rows = np.intersect1d(*keys, return_indices=True)
    first = np.flatnonzero(np.diff(shared) <= _FURTHEST)[::2]
    if first.size < _FEWEST_PAIRS:
        return 1.0
    changes, expected = [], []
    for seen, own in zip((reference, other), rows, strict=True):
        pair = own[np.array([first, first + 1])]
        changes.append(np.subtract(*seen.value[pair]))
        expected.append(np.sum(1 / seen.weight[pair], axis=0))
    products = np.array(changes) * (changes[0] - changes[1]) * [[1], [-1]] / np.array(expected)
    error = np.std(products[1] - products[0]) / np.sqrt(first.size)
    if abs(np.mean(products[1] - products[0])) <= 2 * error:
        return 1.0
    # A variance too small to measure is taken to be as large as its own standard error.
    least = products.std(axis=1) / np.sqrt(first.size) + 1e-6 * error
    own, others = np.maximum(products.mean(axis=1), least)
    return float(np.clip(np.sqrt(others / own), 1 / _LARGEST_RATIO, _LARGEST_RATIO))
