"""Scores of predictions against withheld values, overall, by distance and by steepness.

Intervals are central, and of 95% unless their names say otherwise.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

Family = Literal["normal", "lognormal", "binary"]

OVERALL = "all"  # The name of the stratum that holds every pixel.

_TAIL = 0.025
_Z_975 = ndtri(1 - _TAIL)
_PIT_BINS = 10
_OTHER_INTERVALS = {"coverage_50": 0.25, "coverage_99": 0.495}  # Half of each one's probability.
_STEEPNESS_BANDS = {"flattest 30%": (0, 0.3), "middle 60%": (0.3, 0.9), "steepest 10%": (0.9, 1)}
_EDGES_IN_CELLS = (1.5, 5, 15, 50, 150)  # The first band touches the observations.


class PixelScores(NamedTuple):
    error: np.ndarray  # The predicted mean minus the truth.
    crps: np.ndarray
    interval_score: np.ndarray
    covered: np.ndarray
    pit: np.ndarray  # The predicted probability of a lower value.

    def select(self, index: np.ndarray) -> "PixelScores":
        return PixelScores(*(each[index] for each in self))

    def means(self) -> dict[str, float]:
        return {
            "mae": float(np.abs(self.error).mean()),
            "rmse": float(np.sqrt(np.mean(self.error**2))),
            "bias": float(self.error.mean()),
            "crps": float(self.crps.mean()),
            "interval_score": float(self.interval_score.mean()),
            "coverage": float(self.covered.mean()),
        }


def gaussian_scores(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> dict[str, float]:
    return score_pixels(truth, mean, sd).means()


def score_pixels(
    truth: np.ndarray, mean: np.ndarray, sd: np.ndarray, family: Family = "normal"
) -> PixelScores:
    """Score each pixel under the distribution in `family` that has this mean and SD."""
    truth, mean, sd = (np.asarray(each, float) for each in (truth, mean, sd))
    describe = {"normal": _normal, "lognormal": _lognormal, "binary": _binary}[family]
    crps, lower, upper, pit = describe(truth, mean, np.maximum(sd, 1e-30))
    outside = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    # An interval for a 0 or a 1 mostly holds both, and would cover more than it claims.
    covered = np.abs(pit - 0.5) <= 0.5 - _TAIL if family == "binary" else outside == 0
    return PixelScores(mean - truth, crps, upper - lower + outside / _TAIL, covered, pit)


def _normal(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, ...]:
    z = (truth - mean) / sd
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    crps = sd * (z * (2 * ndtr(z) - 1) + 2 * density - 1 / np.sqrt(np.pi))
    return crps, mean - _Z_975 * sd, mean + _Z_975 * sd, ndtr(z)


def _lognormal(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, ...]:
    spread = np.sqrt(np.log1p((sd / mean) ** 2))
    centre = np.log(mean) - spread**2 / 2
    z = (np.log(np.maximum(truth, 1e-300)) - centre) / spread
    crps = truth * (2 * ndtr(z) - 1) - 2 * mean * (ndtr(z - spread) - ndtr(-spread / np.sqrt(2)))
    return crps, np.exp(centre - _Z_975 * spread), np.exp(centre + _Z_975 * spread), ndtr(z)


def _binary(truth: np.ndarray, chance: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, ...]:
    """Score a 0 or 1: the CRPS is the Brier score, and the PIT is randomised within the outcome."""
    within = np.random.default_rng(0).random(truth.shape)
    pit = np.where(truth > 0.5, 1 - chance * within, (1 - chance) * within)
    return (chance - truth) ** 2, 1.0 * (chance > 1 - _TAIL), 1.0 * (chance > _TAIL), pit


class Stratum(NamedTuple):
    name: str
    nearest: float
    farthest: float | None
    members: np.ndarray


def by_distance(distance: np.ndarray, cell_size: float, units: str) -> Iterator[Stratum]:
    """Yield a stratum of all pixels, then each non-empty band of distance from the observations."""
    yield Stratum(OVERALL, 0.0, None, np.ones(distance.size, bool))
    edges = [0.0, *(float(f"{cells * cell_size:.2g}") for cells in _EDGES_IN_CELLS), np.inf]
    for low, high in pairwise(edges):
        members = (distance >= low) & (distance < high)
        if members.any():
            name, top = (f"{low:g}-{high:g}", high) if high < np.inf else (f"over {low:g}", None)
            yield Stratum(f"{name} {units}".strip(), low, top, members)


def by_steepness(steepness: np.ndarray) -> dict[str, np.ndarray]:
    """Return the members of each non-empty band, by the pixels' ranks."""
    rank = (np.argsort(np.argsort(steepness, kind="stable")) + 0.5) / steepness.size
    bands = {name: (low <= rank) & (rank < high) for name, (low, high) in _STEEPNESS_BANDS.items()}
    return {name: members for name, members in bands.items() if members.any()}


def summarise(stratum: Stratum, scores: PixelScores, baseline: PixelScores) -> dict[str, Any]:
    """Return a stratum's row of scores."""
    return {
        "stratum": stratum.name,
        "distance_from": stratum.nearest,
        "distance_to": stratum.farthest,
        **scores_among(stratum.members, scores, baseline),
    }


def scores_among(members: np.ndarray, scores: PixelScores, baseline: PixelScores) -> dict[str, Any]:
    """Sum up some pixels' scores. Skill is the share of the baseline's CRPS that is saved."""
    own, reference = scores.select(members).means(), baseline.crps[members].mean()
    off = np.abs(scores.pit[members] - 0.5)
    counts, _ = np.histogram(scores.pit[members], _PIT_BINS, (0, 1))
    return {
        "n": int(members.sum()),
        **rounded(own),
        **{key: round(float(np.mean(off <= half)), 6) for key, half in _OTHER_INTERVALS.items()},
        "skill": round(float(1 - own["crps"] / reference), 4) if reference else None,
        "pit": counts.tolist(),
    }


def rounded(figures: Mapping[str, float]) -> dict[str, float]:
    return {name: float(f"{value:.6g}") for name, value in figures.items()}
