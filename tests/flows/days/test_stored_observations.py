"""What recipes store of simulated granules, and for how long."""

import itertools
import json
import os
from datetime import date, datetime, timedelta

import numpy as np
import pytest
import xarray as xr
from pyproj import CRS
from spatial_core.flows.days import granule_job
from spatial_core.flows.days.discovery import Discovery
from spatial_core.flows.days.expiry import expire_observations
from spatial_core.flows.days.intake import Intake
from spatial_core.flows.recipes.loading import load_recipe

from spatial_core import SpatialCoreWarning
from spatial_core.ingest.store.observations import Damaged, ObservationStore
from spatial_core.location import Location
from spatial_core.products.archive.root import product_store, work_folder

SMALL, LARGE = [-62.2, 38.3, -61.8, 38.7], [-63.5, 37.5, -60.5, 39.5]
LATER = date(2024, 12, 1)
pytestmark = pytest.mark.filterwarnings("ignore:.*has no quality field")


def june(day):
    return date(2024, 6, day)


class Site:
    """A folder of granules, a root, and the names of the files that have been read."""

    def __init__(self, folder):
        self.folder, self.root, self.read = folder, Location.parse(folder / "root"), []

    def observe(self, day, hours=(6,), level=290.0, name=None):
        axes = {"lat": np.arange(36, 41, 0.25), "lon": np.arange(-65, -59, 0.25)}
        field = xr.DataArray(level + day + np.zeros((20, 24)), axes, attrs={"units": "K"})
        if hours:
            times = [datetime(2024, 6, day, 0, 7) + timedelta(hours=hour) for hour in hours]
            field = field.expand_dims(time=times)
        path = self.folder / "in" / f"{june(day)}" / (name or "sst.nc")
        path.parent.mkdir(parents=True, exist_ok=True)
        field.to_dataset(name="sst").to_netcdf(path)
        return path

    def recipe(self, name="sst", bbox=SMALL, resolution=0.05, window=None, like=None, **operation):
        keys = {
            "version": 1,
            "sources": [{"name": "a", "inputs": "in/{date:%Y-%m-%d}"}],
            "grid": {"bbox": bbox, "resolution": resolution, "like": like},
            "schedule": {"revisit_days": 1, "catch_up_days": 5},
            "window": window,
            "operation": operation,
        }
        (self.folder / f"{name}.yaml").write_text(json.dumps(keys))
        return load_recipe(str(self.folder / f"{name}.yaml"))

    def ingest(self, recipe, day, intake=None, inputs=None):
        """Return a day's granules, and note only this call's reads."""
        self.read.clear()
        listings = Discovery(recipe, inputs).listings(june(day))
        intake = intake or Intake(recipe, self.root, None)
        return intake.ingest(listings, june(day), lambda _: None)

    def publish(self, recipe, day, granules, **more):
        """Write as much of a product as ingest and expiry read."""
        inputs = [
            {"name": g.entry.name, "sha256": g.granule.sha256, "observations": g.entry.key}
            | {"ledger": g.ledger}
            for g in granules.covering(june(day))
        ]
        more |= {key: {} for key in ("settings", "engine", "convergence", "days")}
        group = {
            "attributes": {"format_version": 1, "provenance": json.dumps({"inputs": inputs} | more)}
        }
        store = product_store(self.root, recipe.name, june(day))
        (store / "zarr.json").write(json.dumps(group).encode())

    @property
    def days_stored(self):
        """The days of June that have any file in the store."""
        paths = (path.split("/") for path in (self.root / "observations").files())
        return sorted({int(path[1][-2:]) for path in paths if path[0] != "_ledger"})


@pytest.fixture
def site(tmp_path, monkeypatch):
    site, read = Site(tmp_path), granule_job.read_granule

    def noting(path, *arguments, **options):
        site.read.append(path.parent.name)
        return read(path, *arguments, **options)

    monkeypatch.setattr(granule_job, "read_granule", noting)
    return site


def pixels(granules):
    return sum(c.load().value.size for each in granules.ingested for c in each.granule.chunks)


def test_a_region_is_read_again_when_it_grows_and_not_otherwise(site):
    site.observe(1)
    small = pixels(site.ingest(site.recipe(), 1))
    assert pixels(site.ingest(site.recipe(crop=False), 1)) == small < 50 and not site.read
    assert pixels(site.ingest(site.recipe(bbox=LARGE), 1)) > 4 * small and site.read
    assert pixels(site.ingest(site.recipe(), 1)) > 4 * small and not site.read
    assert pixels(site.ingest(site.recipe("other"), 1)) == small
    assert pixels(site.ingest(site.recipe(bbox=None), 1)) == 480


def test_whole_granules_serve_any_region_and_one_that_misses_it_is_read_once(site):
    site.observe(1)
    assert pixels(site.ingest(site.recipe(crop=False), 1)) == 480
    assert pixels(site.ingest(site.recipe(bbox=LARGE), 1)) == 480 and not site.read
    site.observe(3)
    for reads in (1, 0):
        granules = site.ingest(site.recipe(bbox=[10, 10, 11, 11]), 3)
        assert (len(granules.ingested), pixels(granules), len(site.read)) == (1, 0, reads)


def test_a_crop_that_is_too_small_is_never_used(site):
    file = site.observe(1)
    site.publish(site.recipe(), 1, site.ingest(site.recipe(), 1))
    file.unlink()
    assert site.ingest(site.recipe(), 1).ingested
    granules = site.ingest(site.recipe(bbox=LARGE), 1)
    assert (granules.ingested, granules.lost) == ([], ["sst.nc"])
    assert "stored only for an earlier region" in str(granules.set_aside[0].error)


@pytest.mark.parametrize("like", [None, "tile.nc"])
def test_a_native_grid_widens_the_crop_of_the_other_granules(site, like):
    site.observe(1)
    recipe = site.recipe(bbox=[-62.2, 37, -61.8, 40], resolution=None)
    before = pixels(site.ingest(recipe, 1))
    axes = {"y": 4.2e6 + 1e3 * np.arange(4), "x": -5.4e6 + 1e3 * np.arange(4)}
    tile = xr.DataArray(np.full((4, 4), 290.0), axes, attrs={"units": "K", "grid_mapping": "crs"})
    mapping = xr.DataArray(0, attrs=CRS("+proj=sinu +R=6371007.181").to_cf())
    xr.Dataset({"sst": tile, "crs": mapping}).to_netcdf(
        site.folder / (like or "in/2024-06-01/tile.nc")
    )
    recipe = site.recipe(bbox=recipe.grid.bbox, resolution=None, like=like)
    assert pixels(site.ingest(recipe, 1)) > 1.3 * before + 16
    assert site.ingest(recipe, 1).ingested and not site.read


def test_only_old_days_that_nothing_needs_expire(site):
    recipe = site.recipe(observation_days=0, window={"before": 1})
    for day in (2, 5, 8, 11, 12, 14, 15, 16, 17, 18, 19, 20):
        site.observe(day)
        more = {"absent_sources": ["b"]} if day in (12, 15) else {}
        site.publish(recipe, day, site.ingest(recipe, day), **more)
    expire_observations(site.recipe(), site.root, LATER)
    expire_observations(site.recipe(observation_days=18), site.root, june(20))
    assert len(site.days_stored) == 12
    (work_folder(site.root, "started", "sst") / "2024-06-06").write(b".")
    expire_observations(recipe, site.root, june(20), pending=[june(9)])
    # The windows of a running day, a pending one, an incomplete one and the revisited ones.
    assert site.days_stored == [5, 8, 14, 15, 18, 19, 20]
    expire_observations(recipe, site.root, LATER)
    assert site.days_stored == [5, 20]  # The record's next day needs its last.


def test_an_expired_granule_is_read_again_only_when_recalled(site):
    recipe, file = site.recipe(observation_days=1), site.observe(1)
    (before,) = site.ingest(recipe, 1).ingested
    for is_there in (True, False):
        expire_observations(recipe, site.root, LATER)
        intake = Intake(recipe, site.root, None)
        (expired,) = site.ingest(recipe, 1, intake).ingested
        assert expired.granule.pixels_sha256 == before.granule.pixels_sha256
        assert not site.read and not site.days_stored
        with pytest.raises(Damaged):
            expired.granule.chunks[0].load()
        assert intake.recall([expired])
        if is_there:
            assert pixels(site.ingest(recipe, 1, intake)) and not intake.recall([expired])
    file.unlink()
    granules = site.ingest(recipe, 1, intake)
    assert (granules.ingested, granules.lost) == ([], ["sst.nc"])
    assert "has expired" in str(granules.set_aside[0].error)


def test_nothing_is_fetched_for_a_product_that_cannot_be_made_again(site):
    recipe, file = site.recipe(observation_days=1), site.observe(1)
    site.observe(1, name="other.nc", level=280)
    site.publish(recipe, 1, site.ingest(recipe, 1))
    expire_observations(recipe, site.root, LATER)
    file.unlink()
    intake = Intake(recipe, site.root, None)
    assert intake.recall(site.ingest(recipe, 1, intake).ingested, june(1))
    assert site.ingest(recipe, 1, intake).lost == ["sst.nc"] and not site.read


@pytest.mark.parametrize("as_input", [False, True])
def test_a_shared_granule_goes_when_the_last_recipe_lets_it(site, as_input):
    file = site.observe(1)
    inputs = [str(file)] if as_input else None
    first, second = (site.recipe(name, observation_days=1) for name in ("first", "second"))
    for recipe in (first, second):
        site.publish(recipe, 1, site.ingest(recipe, 1, inputs=inputs))
    for _ in range(2):
        expire_observations(first, site.root, LATER)
        assert site.days_stored == [1]
    expire_observations(second, site.root, LATER)
    assert site.days_stored == []
    site.observe(1, name="late.nc", level=280)
    site.ingest(first, 1)
    expire_observations(first, site.root, LATER)
    assert site.days_stored == []


def test_granules_over_midnight_undated_and_replaced_expire_too(site):
    recipe = site.recipe(observation_days=1)
    for day, hours, level in ((3, (23, 25), 290), (6, (), 290), (8, (6,), 290), (8, (6,), 280)):
        site.observe(day, hours, level)
        site.ingest(recipe, day)
    expire_observations(recipe, site.root, LATER, pending=[june(4), june(6)])
    # The undated one is stored under 1 January 1970, and the replaced one may be another run's.
    assert site.days_stored == [1, 3, 4, 8]
    for path in (site.folder / "root").rglob("*"):
        os.utime(path, (0, 0))
    expire_observations(recipe, site.root, LATER)
    assert site.days_stored == []


def test_a_run_killed_at_any_step_leaves_a_granule_whole_or_expired(site, monkeypatch):
    recipe = site.recipe(observation_days=1)
    site.observe(1, (23, 25))
    for steps in itertools.count():
        site.root, calls = Location.parse(f"memory://{site.folder.name}-{steps}"), itertools.count()
        site.ingest(recipe, 1)
        with monkeypatch.context() as patch:
            for name, act in (("write", Location.write), ("remove", Location.remove)):

                def dying(*arguments, act=act, calls=calls, steps=steps):
                    if next(calls) == steps:
                        raise KeyboardInterrupt
                    act(*arguments)

                patch.setattr(Location, name, dying)
            try:
                expire_observations(recipe, site.root, LATER)
                break
            except KeyboardInterrupt:
                pass
        granules, store = site.ingest(recipe, 1), ObservationStore(f"{site.root}/observations")
        assert not site.read and (not store.granules() or pixels(granules))
        expire_observations(recipe, site.root, LATER)
        assert site.days_stored == []
    assert steps == 5


def test_observations_expire_on_an_object_store(site, bucket):
    site.root, recipe = Location.parse(bucket), site.recipe(observation_days=1)
    site.observe(1)
    site.ingest(recipe, 1)
    expire_observations(recipe, site.root, LATER)
    assert site.days_stored == [] and site.ingest(recipe, 1).ingested and not site.read


def test_nothing_is_deleted_while_another_recipes_claims_cannot_be_read(site):
    recipe = site.recipe(observation_days=1)
    site.observe(1)
    site.ingest(recipe, 1), site.ingest(site.recipe("other"), 1)
    (entry,) = site.folder.glob("root/observations/_ledger/other/*/*/*.json")
    entry.write_text('{"format_version": 99}')
    with pytest.warns(SpatialCoreWarning, match="could not all be deleted.*Upgrade"):
        expire_observations(recipe, site.root, LATER)
    assert site.days_stored == [1]
