"""Products whose posterior is a known Gaussian, so that every mean's SD is known."""

import json
from datetime import date, timedelta

import numpy as np
import pytest
import xarray as xr
from pyproj import CRS

from spatial_core.geometry.grid import Grid
from spatial_core.products.dataset.georeference import coordinates, dimensions

GRID = Grid(10.25 + 0.5 * np.arange(12), 69.5 - np.arange(10.0), CRS.from_epsg(4326))


class KnownPosterior:
    """Errors are correlated between cells, and by 0.8 between one day and the next."""

    def __init__(self, days=1, draws=0, seed=0, grid=GRID, fits=1):
        self.rng, self.grid = np.random.default_rng(seed), grid
        rows, columns = np.indices(grid.shape).reshape(2, -1)
        self.sd = 0.2 + 0.1 * columns
        apart = np.hypot(rows - rows[:, None], columns - columns[:, None])
        self.space = np.outer(self.sd, self.sd) * np.exp(-apart / 3)
        self.time = 0.8 ** np.abs(np.subtract.outer(*[np.arange(days)] * 2))
        self.mean = 280 + np.arange(days)[:, None] + 0.5 * rows + 0.1 * columns
        dates = [date(2024, 6, 3) + timedelta(n) for n in range(days)]  # From a Monday.
        dims, shape = ("time", *dimensions(grid)), (days, *grid.shape)
        maps = {
            "posterior_mean": self.mean,
            "posterior_sd": self.sd,
            "noise_sd": 0.3,
            "mask": np.where(columns < 4, 1, 2),
            "n_obs": 1 * (columns < 4),
        }
        records = {
            str(day): {"settings": {"drawn_with": n * fits // days}}
            for n, day in enumerate(dates, 0)
        }
        for record in records.values():
            record["settings"]["drawn_with"] = f"fit {record['settings']['drawn_with']}"
        self.dataset = xr.Dataset(
            {
                name: (
                    dims,
                    np.broadcast_to(own, self.mean.shape).reshape(shape).copy(),
                    {"units": "K"},
                )
                for name, own in maps.items()
            },
            {"time": np.array(dates, "M8[ns]"), **coordinates(grid)},
            {"provenance": json.dumps({"days": records})},
        )
        if draws:
            drawn = self.draw(draws).swapaxes(0, 1).reshape(days, draws, *grid.shape)
            self.dataset["posterior_draws"] = ("time", "draw", *dims[1:]), drawn

    def draw(self, count):
        """Return maps of shape (count, day, cell)."""
        noise = self.rng.normal(size=(count, *self.mean.shape))
        return self.mean + np.linalg.cholesky(self.time) @ noise @ np.linalg.cholesky(self.space).T


@pytest.fixture
def known():
    return KnownPosterior
