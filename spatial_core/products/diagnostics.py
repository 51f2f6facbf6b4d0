"""Stack each day's sampler diagnostics along time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from spatial_core.geometry.grid import Grid
from spatial_core.products.georeference import coordinates, dimensions
from spatial_core.products.schema import GRID_MAPPING


def stack_diagnostics(days: Sequence[xr.Dataset], time: xr.Variable, grid: Grid) -> xr.Dataset:
    """Join days whose traces differ in length or whose parameters differ, padding with NaN."""
    space = dimensions(grid)
    renames = dict(zip(("y", "x"), space, strict=True))
    labelled = []
    for day in days:
        day = day.rename({old: new for old, new in renames.items() if old in day.dims})
        # An outer join needs labels; plain positions pad a shorter trace at its end.
        unlabelled = set(day.dims) - set(day.indexes) - set(space)
        day = day.assign_coords({name: np.arange(day.sizes[name]) for name in unlabelled})
        labelled.append(day.reset_coords().expand_dims("time"))
    stacked = xr.concat(
        labelled, "time", data_vars="all", join="outer", combine_attrs="drop_conflicts"
    )
    stacked = stacked.assign_coords({"time": time, **coordinates(grid)})
    for name, variable in list(stacked.variables.items()):
        if variable.dtype.kind in "UO":
            # Zarr 3 specifies strings only at variable length, and they have no NaN.
            stacked[name] = stacked[name].fillna("").astype(object).variable
        elif variable.dtype.kind == "f" and name in stacked.data_vars:
            stacked[name] = variable.astype(np.float32)
    for array in stacked.data_vars.values():
        if grid.crs is not None and set(space) <= set(array.dims):
            array.attrs["grid_mapping"] = GRID_MAPPING
    return stacked
