"""Nights of operation on a real Prefect server, with simulated granules in a simulated CMR."""

import json
import shutil
from datetime import UTC, datetime

import numpy as np
import pytest
import xarray as xr

from benchmarks.simulated_earthdata import SEARCH, TOKEN
from spatial_core import InputError, open_product
from spatial_core.simulation import Overpass, Sea, write_granule

RECIPE = """\
version: 1
sources:
  - {name: first, cmr: {short_name: FIRST}}
  - {name: second, cmr: {short_name: SECOND}}
grid: {bbox: [-62.4, 38.2, -61.6, 38.8], resolution: 0.04, mask: none}
fit: {effort: quick, model: {sweeps: 12}}
schedule: {revisit_days: 1}
"""
BIAS = 0.5
pytestmark = pytest.mark.usefixtures("one_quicklook")


@pytest.fixture(scope="module")
def sea():
    return Sea.around(-62, 38.5, np.random.default_rng(3))


@pytest.fixture
def observe(earthdata, sea, tmp_path):
    """List a granule, and give its name. The second sensor reads BIAS too high."""

    def add(sensor, day, hour=6, minute=0, clouds=0.3, seed=0):
        start, bias = datetime(2024, 6, day, hour, minute), BIAS * (sensor == "SECOND")
        overpass = Overpass(start, 10, (36, 36), 2.5, clouds, f"SIMULATED_{sensor}", bias)
        rng = np.random.default_rng([day, hour, seed, len(sensor)])
        write_granule(sea, overpass, tmp_path / "made.nc", rng)
        earthdata.add(sensor, overpass.file_name, start, (tmp_path / "made.nc").read_bytes())
        return overpass.file_name

    return add


@pytest.fixture
def recipe(tmp_path):
    (tmp_path / "sst.yaml").write_text(RECIPE)
    return tmp_path / "sst.yaml"


@pytest.fixture
def root(tmp_path):
    return tmp_path / "root"


@pytest.fixture
def run(server, command, recipe, root):
    def run_day(day, status=0):
        result = command("run", recipe, "--root", root, "--date", f"2024-06-0{day}", "--workers", 0)
        assert result.status == status, result.err
        return result

    return run_day


@pytest.fixture
def night(server, recipe, root, monkeypatch):
    """Run the flow as if scheduled on this morning, and give each day's status."""

    def run_night(day):
        from prefect.runtime import flow_run
        from spatial_core.flows.orchestration.flows import nightly_products

        morning = datetime(2024, 6, day, 6, tzinfo=UTC)
        monkeypatch.setitem(flow_run.FIELDS, "scheduled_start_time", lambda: morning)
        outcomes = nightly_products(str(recipe), str(root), workers=0)
        return {outcome.day.day: outcome.status for outcome in outcomes}

    return run_night


@pytest.mark.slow
def test_nights_make_new_changed_and_missed_days_and_nothing_else(
    night, observe, earthdata, root, product
):
    for day in range(1, 7):
        observe("FIRST", day), observe("SECOND", day)
    early = next(name for name in earthdata.records if "SECOND" in name)
    earthdata.faults[early] = [404] * 2
    assert night(3) == {1: "made", 2: "made"}
    observe("FIRST", 2, hour=17)
    assert night(4) == {1: "up to date", 2: "made", 3: "made"}
    assert night(8) == {1: "made", 4: "made", 5: "made", 6: "made", 7: "no data"}

    earthdata.records.clear()  # The archive lets old granules expire.
    before = {
        path: path.stat().st_mtime_ns for path in root.rglob("*.*") if "work" not in path.parts
    }
    assert night(8) == {6: "up to date", 7: "no data"}
    assert all(path.stat().st_mtime_ns == time for path, time in before.items())
    assert earthdata.downloads() == 15
    assert [product(root, day)[1]["started_from"] for day in (1, 5)] == [None, "2024-06-04"]
    assert open_product(root, "sst").sizes["time"] == 6
    with pytest.raises(InputError, match="No source has a usable granule from 2024-06-07"):
        night(10)


@pytest.mark.slow
def test_sources_get_a_bias_and_a_missing_sensor_leaves_a_wider_map_at_the_same_level(
    run, observe, earthdata, root, product, recipe
):
    # The level is drawn with the offset, so its Monte Carlo error must lie well below the limit.
    recipe.write_text(RECIPE.replace("sweeps: 12", "sweeps: 80"))
    first = [observe("FIRST", day) for day in (1, 2)]
    for day in (1, 2):
        observe("SECOND", day)
    late = earthdata.records.pop(first[1])
    run(1)
    fitted = product(root)[1]["days"]["2024-06-01"]["parameters"]["sources"]
    assert fitted["second/RADIOMETER-SIMULATED_SECOND"]["bias"] == pytest.approx(BIAS, abs=0.05)

    assert "first has no granule" in run(2).err
    alone, provenance = product(root, 2)
    assert provenance["absent_sources"] == ["first"]
    earthdata.records[first[1]] = late
    run(2)
    both, provenance = product(root, 2)
    assert provenance["absent_sources"] == []
    assert alone.posterior_sd.mean() > both.posterior_sd.mean()
    assert abs((alone.posterior_mean - both.posterior_mean).mean()) < 0.1


def test_bad_granules_are_set_aside_named_and_tried_again(
    run, observe, earthdata, root, product, server
):
    good, gone = observe("FIRST", 1), observe("FIRST", 1, hour=9)
    corrupt = "[a](b) <i>|.nc"
    earthdata.add("SECOND", corrupt, datetime(2024, 6, 1), earthdata.records[good].content[:9000])
    earthdata.faults[gone] = [404]
    assert "HTTP 404" in run(1).err
    _, provenance = product(root)
    assert {each["name"] for each in provenance["set_aside"]} == {gone, corrupt}
    assert [each["name"] for each in provenance["inputs"]] == [good]
    item = json.loads((root / "stac/sst/2024-06-01.json").read_text())
    lineage = [link["href"] for link in item["links"] if link["rel"] == "derived_from"]
    assert lineage == [f"{earthdata.archive}/files/{good}"]
    artifact = max(server.read_artifacts(), key=lambda each: each.created)
    assert artifact.key == "spatial-core-sst"
    assert (
        f"| 2024-06-01 | made | 1 | 2 | {provenance['days']['2024-06-01']['n_obs']} |"
        in artifact.data
    )
    assert r"\[a\]\(b\) \<i\>\|.nc" in artifact.data

    run(1)
    assert {each["name"] for each in product(root)[1]["inputs"]} == {good, gone}
    assert earthdata.downloads(good) == 1


def test_a_newer_revision_replaces_a_granule_and_an_excluded_one_is_withdrawn(
    run, observe, earthdata, root, product, recipe
):
    name, other = observe("FIRST", 1), observe("FIRST", 1, hour=9)
    run(1)
    before = product(root)[0].n_obs.sum()
    observe("FIRST", 1, seed=1)
    earthdata.faults[name] = [404]
    assert "Nothing to do" in run(1).out
    run(1)
    dataset, provenance = product(root)
    assert [each["revision"][0] for each in provenance["inputs"]] == ["2", "1"]
    assert abs(dataset.n_obs.sum() - before) < 0.1 * before

    refined = other.replace("fv01.0", "fv02.0")
    earthdata.add(
        "FIRST", refined, datetime(2024, 6, 1, 9), earthdata.records[other].content + b"\0"
    )
    recipe.write_text(RECIPE.replace("name: first,", "name: first, exclude: ['20240601060000*'],"))
    run(1)
    assert [each["name"] for each in product(root)[1]["inputs"]] == [refined]


def test_damaged_observations_are_ingested_afresh_and_lost_ones_thin_no_product(
    run, observe, earthdata, root, product
):
    first = observe("FIRST", 1)
    run(1)
    next(root.glob("observations/*/*/*.zarr/zarr.json")).write_bytes(b"")
    assert "Nothing to do" in run(1).out
    next(root.glob("observations/*/*/*.zarr/value/c/0")).unlink()
    observe("FIRST", 1, hour=9)
    assert "is damaged" in run(1, status=2).err
    assert "Wrote" in run(1).out

    shutil.rmtree(root / "observations")
    del earthdata.records[first]
    assert f"is kept, since {first}" in run(1).err
    assert len(product(root)[1]["inputs"]) == 2


def test_a_product_is_withdrawn_by_excluding_its_granules_and_deleting_it(
    command, run, observe, root, recipe
):
    observe("FIRST", 1), observe("FIRST", 2)
    run(1), run(2)
    recipe.write_text(RECIPE.replace("name: first,", "name: first, exclude: ['20240601*'],"))
    assert "to withdraw it, delete it" in run(1, status=2).err
    shutil.rmtree(root / "products/sst/2024-06-01.zarr")
    run(1, status=2)
    assert command("verify", root).out == "1 product is whole.\n"


def test_a_file_that_is_overwritten_daily_keeps_its_days_and_the_record_its_units(
    run, recipe, root, tmp_path
):
    recipe.write_text("version: 1\nsources: [{inputs: latest.nc}]\nfit: {model: {sweeps: 12}}")
    for day, level, units in ((1, 290, "K"), (2, 17, "degC")):
        axes = {"time": [datetime(2024, 6, day)], "lat": np.arange(8.0), "lon": np.arange(8.0)}
        values = level + np.random.default_rng(day).normal(size=(1, 8, 8))
        xr.DataArray(values, axes, name="t", attrs={"units": units}).to_netcdf(
            tmp_path / "latest.nc"
        )
        run(day)
    assert "Nothing to do" in run(1).out
    means = open_product(root, "sst").posterior_mean.mean(["lat", "lon"])
    np.testing.assert_allclose(means, 290, atol=1)


def test_a_wrong_password_is_not_tried_again_and_again(run, observe, earthdata, monkeypatch):
    for hour in range(8):
        observe("FIRST" if hour % 2 else "SECOND", 1, hour)
    monkeypatch.delenv("EARTHDATA_TOKEN")
    monkeypatch.setenv("EARTHDATA_USERNAME", "me")
    monkeypatch.setenv("EARTHDATA_PASSWORD", "wrong")
    assert "Earthdata refuses" in run(1, status=1).err
    assert 1 <= sum(server == "login" for server, *_ in earthdata.requests) <= 3


def test_a_granule_across_midnight_serves_both_days_and_is_fetched_once(
    run, observe, earthdata, root, product
):
    observe("FIRST", 1, hour=23, minute=59, clouds=0.1)
    observe("FIRST", 2)
    run(1), run(2)
    assert len(product(root, 2)[1]["inputs"]) == 2
    assert earthdata.downloads() == 2


def test_an_outage_is_a_failure_and_harms_no_product_but_an_empty_day_follows_the_policy(
    command, run, observe, earthdata, root, recipe
):
    observe("FIRST", 1), observe("FIRST", 2, clouds=1), observe("FIRST", 3)
    run(1)
    earthdata.faults[SEARCH] = [503] * 100
    assert "Nothing to do" in run(1).out
    assert "HTTP 503" in run(3, status=1).err
    earthdata.faults.clear()

    backfill = ("backfill", recipe, "--root", root, "--start", "2024-06-01", "--end", "2024-06-03")
    result = command(*backfill, "--workers", 0)
    assert (result.status, result.out.count("Wrote")) == (0, 1)
    assert "No product for 2024-06-02" in result.err
    recipe.write_text(RECIPE + "operation: {no_data: fail}")
    assert command(*backfill).status == 2
    assert command("verify", root).out == "2 products are whole.\n"
    (root / "products/sst/2024-06-03.zarr/n_obs/c/0/0/0").unlink()
    result = command("verify", root)
    assert result.status == 1 and "n_obs/c/0/0/0 is missing" in result.out
    assert command("export", root, "--out", root / "a.nc", "--date", "2024-06-01").status == 0
    assert xr.load_dataset(root / "a.nc").sizes["time"] == 1


def test_a_prefect_secret_serves_as_the_login_and_is_written_nowhere(
    run, observe, root, recipe, server, monkeypatch
):
    from prefect.blocks.system import Secret

    observe("FIRST", 1)
    monkeypatch.delenv("EARTHDATA_TOKEN")
    assert "Set EARTHDATA_TOKEN" in run(1, status=1).err
    recipe.write_text(RECIPE + "search: {secret: earthdata}")
    assert "no Secret block named earthdata" in run(1, status=2).err
    Secret(value=TOKEN).save("earthdata")
    result = run(1)
    kept = [path.read_bytes().decode("latin-1") for path in root.rglob("*") if path.is_file()]
    kept += [
        each.model_dump_json() for each in (*server.read_flow_runs(), *server.read_artifacts())
    ]
    assert not any(TOKEN in text or "signature" in text for text in (*kept, result.out, result.err))


@pytest.mark.slow
def test_prefect_sees_as_many_tasks_however_long_the_fit(run, observe, recipe, monkeypatch):
    from prefect.task_engine import SyncTaskRunEngine

    started, start = [], SyncTaskRunEngine.begin_run
    monkeypatch.setattr(
        SyncTaskRunEngine,
        "begin_run",
        lambda engine: started.append(engine.task.name) or start(engine),
    )
    observe("FIRST", 1)
    for sweeps in (20, 200):
        recipe.write_text(RECIPE.replace("sweeps: 12", f"sweeps: {sweeps}, tile_vertices: 200"))
        run(1)
    assert started == ["discover", "ingest", "fit", "publish"] * 2


WINDOWED = """\
version: 1
sources: [{name: first, cmr: {short_name: FIRST}}]
grid: {bbox: [-62.4, 38.2, -61.6, 38.8], resolution: 0.04, mask: none}
fit: {effort: quick, draws: 3}
window: {before: 1, after: 1}
schedule: {revisit_days: 0}
"""


@pytest.mark.slow
def test_a_window_gives_a_quick_map_then_a_final_one_and_carries_what_leaves_it(
    night, observe, recipe, root, product, command, earthdata
):
    recipe.write_text(WINDOWED)
    for day in (1, 2, 3, 4, 6):
        observe("FIRST", day, clouds=1.0 if day == 4 else 0.3)

    def state(day):
        dataset, provenance = product(root, day)
        settings = provenance["days"][f"2024-06-0{day}"]["settings"]
        used = [int(each[-1]) for each in settings["days_used"]]
        return dataset.analysis_stage, used, settings["carried_through"]

    assert night(3) == {1: "made", 2: "made"}
    assert state(2) == ("near-real-time", [1, 2], None)
    assert night(4) == {2: "made", 3: "made"}
    assert state(2) == ("final", [1, 2, 3], None)
    assert state(3) == ("near-real-time", [2, 3], "2024-06-01")
    assert night(6) == {3: "made", 4: "made", 5: "no data"}
    assert state(4) == ("near-real-time", [3], "2024-06-02")
    assert night(7) == {4: "made", 5: "made", 6: "made"}
    assert state(5) == ("final", [6], "2024-06-03")
    assert night(7) == {5: "up to date", 6: "up to date"}
    assert earthdata.downloads() == 5

    cube = open_product(root, "sst").load()
    assert cube.is_final.values.tolist() == [1, 1, 1, 1, 1, 0]
    assert not cube.n_obs[3:5].any()
    assert cube.posterior_sd[3].min() > cube.posterior_sd[2].median()
    item = json.loads((root / "stac/sst/2024-06-06.json").read_text())
    assert item["properties"]["spatial_core:analysis_stage"] == "near-real-time"
    store, _, group = item["assets"]["draws"]["href"].rpartition("/")
    assert xr.open_zarr(root / "stac/sst" / store, group=group).sizes["draw"] == 3
    assert command("verify", root).status == 0
    for kind, out in (
        ("netcdf", "all.nc"),
        ("zarr", "all.zarr"),
        ("cog", "tifs"),
        ("ghrsst", "l4"),
    ):
        assert command("export", root, "--format", kind, "--out", root.parent / out).status == 0
    assert xr.load_dataset(root.parent / "all.nc").is_final.values.tolist() == [1, 1, 1, 1, 1, 0]

    # A wider window holds days that the latest products carry, so it takes an earlier one's.
    recipe.write_text(WINDOWED.replace("before: 1", "before: 3"))
    night(7)
    assert state(6) == ("near-real-time", [3, 6], "2024-06-02")


@pytest.mark.slow
def test_skipped_days_and_a_wholly_cloudy_window_leave_no_hole_in_the_record(
    night, observe, recipe, root, product
):
    recipe.write_text(WINDOWED.replace("after: 1", "after: 0"))
    observe("FIRST", 1), observe("FIRST", 3)
    assert [night(2), night(3), night(4)] == [{1: "made"}, {2: "no data"}, {2: "made", 3: "made"}]
    assert [product(root, day)[1]["engine"] for day in (1, 2, 3)] == ["multiscale"] + [
        "spacetime"
    ] * 2
    dataset, provenance = product(root, 3)
    assert dataset.analysis_stage == "final"
    assert provenance["days"]["2024-06-03"]["settings"]["carried_through"] == "2024-06-01"

    observe("FIRST", 4, clouds=1.0), observe("FIRST", 5, clouds=1.0)
    assert night(6) == {2: "up to date", 4: "made", 5: "made"}
    overcast, provenance = product(root, 5)
    assert provenance["days"]["2024-06-05"]["settings"]["days_used"] == []
    assert np.abs(overcast.posterior_mean.values - dataset.posterior_mean.values).mean() < 0.15
    assert overcast.posterior_sd.min() > dataset.posterior_sd.median()
