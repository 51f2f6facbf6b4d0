"""Matérn correlations between points, with the range as everywhere else: κ = √(8ν) / range."""

from functools import cache

import numpy as np
from numba import njit
from scipy.special import k1

# t K₁(t) is tabulated in √t, in which it is smooth at zero. It is 10⁻¹⁵ at the table's end.
_TABLE_END, _TABLE_STEPS = 6.0, 2**14


def whittle_correlation(distance: np.ndarray, reach: float) -> np.ndarray:
    """For ν = 1, as in the SPDE fields."""
    return _looked_up(distance.ravel(), np.sqrt(8) / reach, _bessel_table()).reshape(distance.shape)


def space_time_covariance(
    first: np.ndarray, second: np.ndarray, sd: float, reach: float, smoothness: float, days: float
) -> np.ndarray:
    """Matérn in chordal distance times exp(−lag / days), for rows of (x, y, z, day).

    ν is 0.5, 1.5 or 2.5.
    """
    polynomial = sd**2 * np.array([1, smoothness > 1, (smoothness > 2) / 3])
    kappa, columns = np.sqrt(8 * smoothness) / reach, np.ascontiguousarray(second.T)
    return _half_integer(np.ascontiguousarray(first), columns, kappa, 1 / days, polynomial)


@njit(cache=True, fastmath={"contract", "nnan", "nsz"})
def _half_integer(
    first: np.ndarray, second: np.ndarray, kappa: float, rate: float, polynomial: np.ndarray
) -> np.ndarray:
    values = np.empty((len(first), second.shape[1]))
    constant, linear, square = polynomial
    xs, ys, zs, days = second[0], second[1], second[2], second[3]
    for i in range(len(first)):
        x, y, z, day = first[i]
        row = values[i]
        for j in range(row.size):
            t = kappa * np.sqrt((xs[j] - x) ** 2 + (ys[j] - y) ** 2 + (zs[j] - z) ** 2)
            t = min(t, 60.0)
            row[j] = (constant + t * (linear + t * square)) * _decay(t + rate * abs(days[j] - day))
    return values


@njit(cache=True, inline="always")
def _decay(t: float) -> float:
    """exp(−t) to 10⁻¹³. Unlike the C library's, this lets the compiler use vector instructions."""
    u = -min(t, 60.0) / 256
    value = 1 / 120 + u * (1 / 720 + u * (1 / 5040 + u * (1 / 40320)))
    value = 1 + u * (1 + u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * value))))
    for _ in range(8):
        value *= value
    return value


@cache
def _bessel_table() -> np.ndarray:
    """The value and slope at each step."""
    roots = np.linspace(0, _TABLE_END, _TABLE_STEPS + 1)[1:]
    values = np.concatenate([[1.0], roots**2 * k1(roots**2)])
    return np.column_stack([values, np.append(np.diff(values), 0.0)])


@njit(cache=True)
def _looked_up(distance: np.ndarray, kappa: float, table: np.ndarray) -> np.ndarray:
    values = np.empty(distance.size)
    for i in range(distance.size):
        at = min(np.sqrt(kappa * distance[i]) * (_TABLE_STEPS / _TABLE_END), _TABLE_STEPS)
        step = np.uint32(at)
        values[i] = table[step, 0] + (at - step) * table[step, 1]
    return values
