"""A recipe's choice of units and grid reaches the plan, and makes its days out of date."""

import datetime

import numpy as np
import pytest
import xarray as xr
from spatial_core.flows.days.day import ProductDay
from spatial_core.flows.days.discovery import Discovery
from spatial_core.flows.days.intake import Intake
from spatial_core.flows.days.record.view import Record
from spatial_core.flows.days.window import NeighbourDays
from spatial_core.flows.recipes.loading import load_recipe

from spatial_core.ingest.discovery.earthdata import Credentials
from spatial_core.location import Location

DAY = datetime.date(2024, 6, 1)
SOURCES = (
    "version: 1\nsources: [{name: fine, inputs: fine.nc}, {name: coarse, inputs: coarse.nc}]\n"
)


@pytest.mark.filterwarnings("ignore:.*has no quality field")
def test_units_and_grid_are_those_that_the_recipe_asks_for(tmp_path):
    for name, step in (("fine", 0.5), ("coarse", 1.0)):
        cells = np.arange(step / 2, 8, step)
        axes = {"time": [np.datetime64(DAY, "s")], "lat": cells, "lon": cells}
        values = np.random.default_rng(0).normal(290, 1, (1, cells.size, cells.size))
        xr.DataArray(values, axes, name="t", attrs={"units": "K"}).to_netcdf(
            tmp_path / f"{name}.nc"
        )

    def day_of(keys):
        (tmp_path / "r.yaml").write_text(SOURCES + keys)
        recipe, root = load_recipe(str(tmp_path / "r.yaml")), Location.parse(tmp_path / "root")
        listings = Discovery(recipe).listings(DAY)
        granules = Intake(recipe, root, Credentials()).ingest(listings, DAY, lambda _: None)
        return ProductDay(recipe, Record(root, recipe.name), DAY, granules, False, NeighbourDays())

    keys = "", "output_units: Celsius", "grid: {like: coarse}", "grid: {like: fine.nc}"
    days = [day_of(each) for each in (*keys, "implausible: keep")]
    assert len({day.identity.fingerprint for day in days}) == len(days)
    assert days[1].plan().units == "degC"
    assert [day.plan().grid.shape for day in days[2:4]] == [(8, 8), (16, 16)]
