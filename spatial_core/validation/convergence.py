"""The verdict on a fit's convergence, and the R-hat and effective sample sizes behind it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from spatial_core.validation.effective_draws import bulk_ess

_MONITORED_CELLS = 300
# Below this many draws a chain's halves are too short for either figure to mean anything.
_FEWEST_DRAWS = 4


@dataclass(frozen=True)
class Verdict:
    """Whether a fit has converged, in the words that every engine uses."""

    converged: bool
    evidence: str  # A clause with the figures that decide it.
    remedy: str  # Sentences for the user, if it has not converged.
    figures: Mapping[str, Any] = field(default_factory=dict)  # The engine's own, JSON-ready.
    caveat: str = ""  # Sentences for the user either way.

    @property
    def summary(self) -> str:
        outcome = f"converged ({self.evidence})."
        outcome = outcome if self.converged else f"NOT {outcome} {self.remedy}"
        return f"The map has {outcome} {self.caveat}".strip()

    def record(self) -> dict[str, Any]:
        """Return the verdict as the provenance stores it."""
        return {"converged": bool(self.converged), "summary": self.summary, **self.figures}


@dataclass(frozen=True, eq=False)
class Mixing:
    """The split R-hat and bulk ESS of each monitored quantity; NaN with too few draws."""

    rhat: np.ndarray
    ess: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray) -> "Mixing":
        """Measure the mixing of draws of shape (chain, draw, ...)."""
        if draws.shape[1] < _FEWEST_DRAWS or not draws.size:
            return cls(*np.full((2, *draws.shape[2:]), np.nan))
        half = draws.shape[1] // 2
        halves = np.concatenate([draws[:, :half], draws[:, -half:]])
        within = halves.var(axis=1, ddof=1).mean(axis=0)
        between = halves.mean(axis=1).var(axis=0, ddof=1)
        stuck = np.ptp(halves, axis=1).max(axis=0) == 0
        with np.errstate(divide="ignore", invalid="ignore"):
            rhat = np.sqrt((half - 1) / half + between / within)
        return cls(np.where(stuck, np.inf, rhat), np.where(stuck, 1.0, bulk_ess(halves)))

    def __getitem__(self, index: np.ndarray) -> "Mixing":
        return Mixing(self.rhat[index], self.ess[index])

    def summary(self) -> dict[str, float | None]:
        """Return quantiles of both figures for JSON, with None where one cannot be given."""
        figures = {
            "ess_median": (self.ess, 0.5),
            "ess_min": (self.ess, 0.0),
            "rhat_median": (self.rhat, 0.5),
            "rhat_95th_percentile": (self.rhat, 0.95),
        }
        found = {
            name: np.quantile(values, share, method="nearest") if values.size else np.nan
            for name, (values, share) in figures.items()
        }
        return {k: round(float(v), 3) if np.isfinite(v) else None for k, v in found.items()}


@dataclass(frozen=True)
class MixingTarget:
    """The least median ESS overall and in deep gaps, and an R-hat that 95% of each must meet."""

    ess: float
    deep_ess: float
    rhat: float

    def met(self, field: Mixing, deep: np.ndarray) -> bool:
        return all(
            np.median(part.ess) >= ess and np.mean(part.rhat <= self.rhat) >= 0.95
            for part, ess in ((field[~deep], self.ess), (field[deep], self.deep_ess))
            if part.ess.size
        )


# At an ESS of 50 the Monte Carlo error is 14% of the SD in the mean, and 10% in the SD.
ADEQUATE = MixingTarget(ess=50, deep_ess=50, rhat=1.1)
# A chain that only drifts from its start has two to four, however long it runs.
LEAST_SCALES_ESS = 12


class Monitors(NamedTuple):
    """The cells that are traced, numbered among the mask's."""

    cells: np.ndarray  # Some spread over the mask, and as many over the deepest fifth of the gaps.
    deep: np.ndarray  # Flags the latter.
    observed: np.ndarray  # Others, which have pixels or else are nearest to some.


def is_stuck(coarser: Mixing) -> bool:
    """Tell whether the pixels pin the scales to each other, from the coarser ones' traces there.

    The map itself may then mix well in every cell, round a wrong division between the scales.
    """
    return bool(np.median(coarser.ess) < LEAST_SCALES_ESS)


def monitored_cells(
    mask: np.ndarray, n_obs: np.ndarray, judged: np.ndarray | None = None
) -> Monitors:
    """Pick cells to trace, from among the `judged` if those are given."""
    rng = np.random.default_rng(0)
    depth = ndimage.distance_transform_edt(n_obs == 0)[mask]
    cells = np.arange(depth.size) if judged is None else np.flatnonzero(judged[mask])
    gaps = cells[depth[cells] > 0]
    deepest = gaps[np.argsort(-depth[gaps], kind="stable")[: (gaps.size + 4) // 5]]
    spread, deep, observed = (
        np.sort(rng.choice(pool, min(pool.size, _MONITORED_CELLS), replace=False))
        for pool in (cells, deepest, cells[depth[cells] == depth[cells].min(initial=np.inf)])
    )
    is_deep = np.repeat([False, True], [spread.size, deep.size])
    return Monitors(np.concatenate([spread, deep]), is_deep, observed)
