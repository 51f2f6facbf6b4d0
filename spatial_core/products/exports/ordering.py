"""Putting a map's axes in order without loading it."""

from collections.abc import Hashable

import numpy as np
import xarray as xr


def sorted_along(maps: xr.Dataset, axis: Hashable, ascending: bool = True) -> xr.Dataset:
    """Sort a regular axis, which may wrap round once. Unlike `sortby`, this only takes slices."""
    sign = 1 if ascending else -1
    if sign * np.sign(np.diff(maps[axis].to_numpy())).sum() < 0:
        maps = maps.isel({axis: slice(None, None, -1)})
    first = int(np.argmin(sign * maps[axis].to_numpy()))
    return maps.roll({axis: -first}, roll_coords=True) if first else maps
