"""What every engine is given and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Literal, Protocol

import numpy as np
import xarray as xr

from spatial_core.geometry.grid import Grid

Effort = Literal["quick", "standard", "thorough"]
Likelihood = Literal["gaussian", "probit"]

# Called with a stage's name and the share of the whole fit that is done, from 0 to 1.
Progress = Callable[[str, float], None]

DEFAULT_SEED = 0


@dataclass(frozen=True, eq=False)
class Pixels:
    """Screened observations in the output grid's coordinates and the product's units."""

    x: np.ndarray
    y: np.ndarray
    value: np.ndarray
    error: np.ndarray  # The producer's SD, NaN where none is stated.


# Loads up to a few million pixels. It is pickled and called on a worker.
PixelBatch = Callable[[], Pixels]


@dataclass(frozen=True, eq=False)
class Covariate:
    """A raster on the output grid: floats with NaN in its holes, whole numbers if categorical."""

    name: str
    values: np.ndarray
    categorical: bool = False


@dataclass(frozen=True, eq=False)
class Problem:
    """One day to fill. Pixels outside the grid or the mask are ignored."""

    grid: Grid
    mask: np.ndarray  # True in the cells to estimate.
    batches: Sequence[PixelBatch]  # Their order is part of the seed.
    barrier: bool = False  # Whether cells outside the mask block correlation, as land does at sea.
    covariates: Sequence[Covariate] = ()
    # Each batch's source, or none if there is only one. Each has its own bias and noise.
    batch_sources: Sequence[str] = ()
    # Biases are measured against the first of these that has pixels.
    references: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Period:
    """Days that differ in their batches alone. One with none is wholly cloudy."""

    problems: Mapping[date, Problem]
    wanted: Sequence[date]  # The days to map.
    # The next fit starts after this day, so what the days up to it show is handed on.
    leaving: date | None = None


class Checkpoints(Protocol):
    """Keeps the latest state of one fit."""

    def load(self) -> Mapping[str, np.ndarray] | None: ...

    def due(self) -> bool: ...

    def save(self, state: Mapping[str, np.ndarray]) -> None: ...


@dataclass(frozen=True)
class Continuity:
    """What a fit takes from earlier runs."""

    parameters: Mapping[str, Any] = field(default_factory=dict)  # An earlier day's, to start from.
    checkpoints: Checkpoints | None = None  # Resuming from one changes no result.
    carried: xr.Dataset | None = None  # An earlier `Estimate`'s, from days before this fit's.


@dataclass(frozen=True)
class FitOptions:
    engine: str | None = None  # By default, one to suit the number of days.
    effort: Effort = "standard"
    seed: int = DEFAULT_SEED
    model: Mapping[str, Any] = field(default_factory=dict)  # The engine's own settings.
    draws: int = 0  # Joint posterior draws to return.
    likelihood: Likelihood = "gaussian"  # With "probit", values are 0 or 1 and maps a probability.


@dataclass(frozen=True, eq=False)
class Estimate:
    """One day's result. Maps have the grid's shape; floats are NaN outside the mask."""

    mean: np.ndarray
    sd: np.ndarray
    noise_sd: np.ndarray
    n_obs: np.ndarray
    # Parameter maps on the dimensions ("y", "x"), which carry no coordinates, and traces on
    # dimensions whose lengths may differ from day to day.
    diagnostics: xr.Dataset
    # JSON-ready. Holds at least `converged` (bool) and `summary` (plain sentences).
    convergence: dict[str, Any]
    settings: dict[str, Any]  # JSON-ready: the meshes, priors and run length that were chosen.
    timings: dict[str, float]  # Seconds, but for the keys that say bytes.
    backend: str  # The Cholesky library.
    notes: tuple[str, ...] = ()  # Things done to the input that the user should be told.
    # JSON-ready: what `Continuity` hands to a later day, with each source's bias under "sources".
    parameters: dict[str, Any] = field(default_factory=dict)
    draws: np.ndarray | None = None  # Shape (draw, y, x). Days fitted together are drawn together.
    carried: xr.Dataset | None = None  # For `Continuity`. Its attribute `through` is its last day.
