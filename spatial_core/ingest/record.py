"""The one record that every reader returns."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pyproj import CRS

from spatial_core.geometry.grid import Grid

Quantity = Literal["sst", "lst", "other"]


@dataclass(frozen=True, eq=False)
class Observations:
    """Screened, bias-corrected pixels as one-dimensional arrays of one length."""

    x: np.ndarray  # In the granule's CRS: longitude for swaths.
    y: np.ndarray
    time: np.ndarray  # UTC, datetime64[s].
    value: np.ndarray
    error: np.ndarray  # The producer's SD, NaN where none is stated.


@dataclass(frozen=True, eq=False)
class Granule:
    """One variable of one input: its observations, and what is known about them."""

    name: str
    sha256: str
    reader: str
    source: str  # Platform and instrument or product, safe as a folder name.
    variable: str
    units: str
    quantity: Quantity
    crs: CRS | None  # None on a plane.
    observations: Observations
    n_valid: int
    mean_valid: float | None
    dropped: dict[str, int]
    grid: Grid | None = None  # The input's own cells, if it is gridded.
    domain: np.ndarray | None = None  # On `grid`: cells that QC marks as retrieved or cloudy.
