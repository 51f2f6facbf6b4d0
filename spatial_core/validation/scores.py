"""Scores of Gaussian predictions against withheld values."""

import numpy as np
from scipy.special import ndtr, ndtri


def gaussian_scores(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> dict[str, float]:
    """MAE, RMSE and CRPS, with the score and coverage of the central 95% interval."""
    miss = np.abs(np.asarray(truth, float) - mean)
    z = miss / sd
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    reach = ndtri(0.975) * sd
    return {
        "mae": float(miss.mean()),
        "rmse": float(np.sqrt(np.mean(miss**2))),
        "crps": float(np.mean(miss * (2 * ndtr(z) - 1) + sd * (2 * density - 1 / np.sqrt(np.pi)))),
        "interval": float(np.mean(2 * reach + 2 / 0.05 * np.maximum(miss - reach, 0))),
        "coverage": float(np.mean(miss <= reach)),
    }
