"""The bulk effective sample size of Vehtari et al. (2021), for many quantities at once."""

import numpy as np
from scipy import fft
from scipy.special import ndtri


def bulk_ess(chains: np.ndarray) -> np.ndarray:
    """Return the ESS of each quantity, given split chains of shape (chain, draw, ...)."""
    count, length = chains.shape[:2]
    total = count * length
    values = np.ascontiguousarray(chains.reshape(total, -1).T)
    scores = _normal_scores(values).reshape(-1, count, length)
    with np.errstate(divide="ignore", invalid="ignore"):
        time = _integrated_time(_autocorrelations(scores))
    # Antithetic chains may beat independent draws, but not without limit.
    ess = total / np.maximum(time, 1 / np.log10(total))
    return np.where(np.isnan(values).any(axis=1), np.nan, ess).reshape(chains.shape[2:])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Replace each row's values by the normal quantiles of their ranks, which ties share."""
    order, total = np.argsort(values, axis=1), values.shape[1]
    rises = np.diff(np.take_along_axis(values, order, axis=1), axis=1) != 0
    places = np.arange(total)
    first = np.maximum.accumulate(np.pad(rises, ((0, 0), (1, 0))) * places, axis=1)
    from_end = np.maximum.accumulate(np.pad(rises[:, ::-1], ((0, 0), (1, 0))) * places, axis=1)
    ranks = 1 + np.arange(2 * total - 1) / 2
    quantiles, scores = ndtri((ranks - 3 / 8) / (total + 1 / 4)), np.empty(values.shape)
    np.put_along_axis(scores, order, quantiles[first + total - 1 - from_end[:, ::-1]], axis=1)
    return scores


def _autocorrelations(scores: np.ndarray) -> np.ndarray:
    """Pool the chains' autocorrelations by lag. A difference between chains raises them all."""
    length, means = scores.shape[2], scores.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    power = np.abs(fft.rfft(scores - means, padded)) ** 2
    covariances = fft.irfft(power.mean(axis=1), padded)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[:, :1] + means.var(axis=1, ddof=1))
    correlations[:, 0] = 1
    return correlations


def _integrated_time(correlations: np.ndarray) -> np.ndarray:
    """Sum autocorrelations by Geyer's rule: in pairs that may only fall, while positive."""
    last = max((correlations.shape[1] - 3) // 2, 0)
    even, odd = correlations[:, : 2 * last + 1 : 2], correlations[:, 1 : 2 * last + 2 : 2]
    pairs = even + odd
    summed = np.logical_and.accumulate(pairs > 0, axis=1)
    summed[:, last] = False
    stop = np.arange(len(pairs)), summed.sum(axis=1)
    # The next even lag counts once, which steadies the estimate for antithetic chains.
    tail = np.where(pairs[stop] >= 0, even[stop], np.maximum(even[stop], 0))
    return 2 * np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=summed) - 1 + tail
