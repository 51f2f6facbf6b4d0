import numpy as np
import pytest
import xarray as xr

import spatial_core

BRIEF = {"effort": "quick", "workers": 0, "date": "2024-06-01"}


def on_plane(values, name="value"):
    rows, columns = values.shape[-2:]
    return xr.DataArray(values, {"y": np.arange(rows), "x": np.arange(columns)}, name=name)


@pytest.fixture
def fill(one_quicklook):
    def fill(inputs, **options):
        return spatial_core.fill(inputs, **BRIEF | options)

    return fill
