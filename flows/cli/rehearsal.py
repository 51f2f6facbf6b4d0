"""Small fits of a simulated field, which leave the default engines' kernels compiled."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from spatial_core.api.fill import fill
from spatial_core.errors import SpatialCoreWarning

_SIDE = 96  # Enough cells for several tiles.


def compile_kernels() -> None:
    """Fill a simulated sea off the North Cape: one day from two sources, and then three days."""
    rng = np.random.default_rng(0)
    axis, days = np.linspace(0, 2, _SIDE), pd.date_range("2025-06-01", periods=3)
    shape = days.size, _SIDE, _SIDE
    field = np.sin(4 * axis) * np.cos(3 * axis[:, None]) + rng.normal(size=(days.size, 1, 1))
    coordinates = {"time": days, "lat": 70.5 + axis, "lon": 23 + 3 * axis}
    first, second = (
        xr.DataArray(field + rng.normal(0, 0.1, shape), coordinates)
        .where(rng.random(shape) < 0.5)
        .to_dataset(name="simulated")
        .assign_attrs(sensor="SIMULATED", platform=platform)
        for platform in "AB"
    )
    rehearse = partial(fill, mask="sea", effort="quick", progress=False)
    with warnings.catch_warnings(action="ignore", category=SpatialCoreWarning):
        rehearse([first.isel(time=[0]), second.isel(time=[0])], model={"sweeps": 16})
        rehearse(first, draws=2)
