"""Offsets between sources from night to night, on simulated granules of a sea that changes."""

import json
from datetime import date, datetime, time, timedelta

import numpy as np
import pytest

from spatial_core.location import Location
from spatial_core.products.archive.carried import read_carried
from spatial_core.products.archive.reading import open_store
from spatial_core.products.archive.root import published_stores
from spatial_core.simulation import Sea, write_l2p

RECIPE = """\
version: 1
name: sst
sources:
  - {name: first, inputs: in, accepts: "*-A"}
  - {name: second, inputs: in, accepts: ["*-B", "*-C"]}
grid: {bbox: [-63, 37.7, -61, 39.3], resolution: 0.1, mask: none}
"""
ENGINES = {
    "multiscale": "fit: {effort: quick, model: {sweeps: 20}}",
    "spacetime": "fit: {effort: quick}\nwindow: {before: 1}",
}
A, B, C = "first/RADIOMETER-A", "second/RADIOMETER-B", "second/RADIOMETER-C"
# How much higher each reads than A by night, in the middle and for each degree to the east.
OFFSETS = {"A": (0.0, 0.0), "B": (0.7, 0.5), "C": (-0.5, 0.0)}
AFTERNOON_WARMING = 1.0
LON, LAT = np.meshgrid(np.arange(-62.95, -61, 0.1), np.arange(37.75, 39.3, 0.1))
SEA = Sea.around(-62, 38.5, np.random.default_rng(0)).temperature_kelvin(LON, LAT)
pytestmark = pytest.mark.usefixtures("one_quicklook")


def day_of(night):
    return date(2024, 5, 31) + timedelta(night)


def truth(night):
    """The level changes daily, so that no earlier map can stand in for an offset."""
    return SEA + 0.5 * np.sin(2.0 * night)


class Record:
    """A recipe's root, and the simulated granules that arrive for it."""

    def __init__(self, folder, command, settings):
        self.folder, self.command, self.recipe = folder, command, folder / "sst.yaml"
        self.recipe.write_text(RECIPE + settings)
        (folder / "in").mkdir()

    def observe(self, night, sensors, hour=6):
        for sensor in sensors:
            rng = np.random.default_rng([night, hour, ord(sensor)])
            constant, slope = OFFSETS[sensor]
            sst = truth(night) + constant + slope * (LON + 62) + AFTERNOON_WARMING * (hour > 12)
            cloudy = np.hypot(LON - rng.choice(LON[0]), LAT - rng.choice(LAT[:, 0])) < 0.3
            start = datetime.combine(day_of(night), time(hour))
            path = self.folder / "in" / f"{start:%Y%m%d%H}-{sensor}.nc"
            noisy = sst + rng.normal(0, 0.15, sst.shape)
            write_l2p(path, start, LON, LAT, noisy, np.where(cloudy, 1, 5), sensor)

    def run(self, night, sensors=""):
        self.observe(night, sensors)
        root = "--root", self.folder / "root"
        result = self.command("run", self.recipe, *root, "--date", day_of(night), "--workers", 0)
        assert result.status == 0, result.err
        return result

    def open(self, night, group=None):
        stores = published_stores(Location.parse(self.folder / "root"), "sst")
        return open_store(stores[day_of(night)], group).load()

    def sources(self, night):
        days = json.loads(self.open(night).provenance)["days"]
        return days[str(day_of(night))]["parameters"]["sources"]

    def references(self, night):
        return [name for name, own in self.sources(night).items() if own["reference"]]

    def error(self, night):
        """Return the map's error and SD."""
        made = self.open(night).isel(time=0).sortby("lat")
        return made.posterior_mean.values - truth(night), made.posterior_sd.values

    def days_compared(self, night, source):
        """Return the most days whose differences are carried on in any cell."""
        stores = published_stores(Location.parse(self.folder / "root"), "sst")
        carried = read_carried(stores[day_of(night)]).set_index(offset_source="offset_name")
        return float(carried.offset_days.sel(offset_source=source).max())


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.slow
def test_offsets_hold_the_record_through_a_revisit_a_retirement_and_a_gap(
    server, command, tmp_path, engine
):
    record = Record(tmp_path, command, ENGINES[engine])
    record.run(1, "AB"), record.run(2, "AB")
    record.observe(2, "B", hour=17)
    assert "Wrote" in record.run(2).out
    afternoon = record.sources(2)[f"{B} (day)"]["bias"]
    assert afternoon == pytest.approx(OFFSETS["B"][0] + AFTERNOON_WARMING, abs=0.1)

    # A is retired. C joins, is measured through B, and after two months is all that is left.
    for night, sensors in ((3, "B"), (4, "BC"), (65, "C")):
        assert "never been compared" not in record.run(night, sensors).err
        error, sd = record.error(night)
        assert abs(error.mean()) < 0.2 and np.mean(np.abs(error) < 2 * sd) > 0.9
        assert abs(np.polyfit(LON.ravel(), error.ravel(), 1)[0]) < OFFSETS["B"][1] / 2
        assert sd.mean() > 1.5 * record.error(2)[1].mean()
        assert (record.open(night).reference_source, record.references(night)) == (A, [A])
        assert record.days_compared(night, B) == 2


@pytest.mark.slow
def test_a_reference_that_arrives_late_owes_nothing_to_those_that_stood_in(
    server, command, tmp_path
):
    record = Record(tmp_path, command, ENGINES["multiscale"])
    assert "never been compared" in record.run(1, "BC").err
    assert record.references(1) == ["first"]
    record.observe(2, "A", hour=17)
    record.run(2, "AB")
    assert set(record.sources(2)) >= {A, f"{A} (day)", B} and record.references(2) == [A]
    assert abs(record.error(2)[0].mean()) < 0.1
    assert f"{C} has never been compared" in record.run(3, "C").err
    error, sd = record.error(3)
    assert np.mean(np.abs(error) < 2 * sd) > 0.9
