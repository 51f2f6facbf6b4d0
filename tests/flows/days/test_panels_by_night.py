"""A record that is fitted in panels: what it carries, where it is stored, and how it resumes."""

import json
import os
import signal
from datetime import date, datetime

import numpy as np
import psutil
import pytest
import xarray as xr

from spatial_core.location import Location
from spatial_core.panels import fitting
from spatial_core.products.archive import shards
from spatial_core.products.archive.reading import open_store
from spatial_core.products.archive.root import published_stores
from spatial_core.simulation import write_l2p
from tests.engines.simulated_fields import cloudy_days

RECIPE = """\
version: 1
name: sst
sources: [{inputs: in}]
grid: {bbox: [-45, 30, -40, 31.5], resolution: 0.05}
"""
ALONE = "fit: {effort: quick, panel_size: 50, draws: 9, model: {sweeps: 24}}\n"
WINDOW = "fit: {effort: quick, panel_size: 50}\nwindow: {before: 1}\n"
LON, LAT = np.meshgrid(-45 + 0.05 * (np.arange(100) + 0.5), 30 + 0.05 * (np.arange(30) + 0.5))
TRUTH, SEEN = cloudy_days(LON.shape, 4, seed=1)

pytestmark = pytest.mark.usefixtures("one_quicklook")


@pytest.fixture
def run(tmp_path, command, server):
    (tmp_path / "in").mkdir()
    for day, sst in enumerate(SEEN[:3], 1):
        quality = np.where(np.isnan(sst), 1, 5)
        start, path = datetime(2024, 6, day, 3), tmp_path / "in" / f"2024060{day}.nc"
        write_l2p(path, start, LON, LAT, np.nan_to_num(sst, nan=280), quality)

    def run(settings, day=1, root=tmp_path / "root", where=("--workers", 0), status=0):
        (tmp_path / "sst.yaml").write_text(RECIPE + settings)
        when = "--date", date(2024, 6, day)
        result = command("run", tmp_path / "sst.yaml", "--root", root, *when, *where)
        assert result.status == status, result.err
        return result

    return run


def arrays(root, day=1):
    store = published_stores(Location.parse(root), "sst")[date(2024, 6, day)]
    groups = (open_store(store, group) for group in (None, "draws", "diagnostics"))
    return xr.merge(groups, compat="override").load().drop_attrs()


def test_each_panel_carries_its_fields_to_a_night_of_cloud(run, product, command, tmp_path):
    for day in (1, 2, 3):
        run(WINDOW, day)
    quality = np.where(LON < -44.5, 5, 1)
    for day in (4, 5):  # Only a strip of the western panel is seen in the last window.
        path = tmp_path / "in" / f"2024060{day}.nc"
        write_l2p(path, datetime(2024, 6, day, 3), LON, LAT, TRUTH[3], quality)
        run(WINDOW, day)
    dataset, provenance = product(tmp_path / "root", 5)
    assert provenance["days"]["2024-06-05"]["settings"]["carried_through"] == "2024-06-03"
    error = (dataset.posterior_mean.squeeze().sortby("lat") - TRUTH[3])[:, 60:]
    assert error.diff("lon").std() < 0.6 * np.diff(TRUTH[3]).std()
    assert not list((tmp_path / "root" / "work" / "panels").rglob("fit-*"))
    assert "5 products are whole" in command("verify", tmp_path / "root").out
    assert "is up to date" in run(WINDOW, 5).out
    # A fit in one piece cannot read what panels carry, and starts afresh.
    write_l2p(tmp_path / "in" / "20240606.nc", datetime(2024, 6, 6, 3), LON, LAT, TRUTH[0], quality)
    assert "fitted in panels" in run(WINDOW.replace(", panel_size: 50", ""), 6).err


def test_validation_the_report_and_exports_work(run, product, command, tmp_path):
    run(ALONE + "validation: {holdout: boxes, share: 0.2}\n")
    (engine, *_), root = product(tmp_path / "root")[1]["validation"]["rows"], tmp_path / "root"
    page = tmp_path / "report.html"
    assert engine["n"] > 200 and engine["skill"] > 0 and engine["coverage"] > 0.8
    assert command("report", root / "products/sst/2024-06-01.zarr", "--out", page).status == 0
    assert "2 panels" in page.read_text()
    assert command("export", root, "--out", tmp_path / "sst.nc").status == 0
    with xr.open_dataset(tmp_path / "sst.nc") as exported:
        np.testing.assert_array_equal(exported.posterior_sd, arrays(root).posterior_sd)


def test_a_failed_run_shows_nothing_and_redoes_only_what_it_lacks(run, tmp_path, monkeypatch):
    run(ALONE, root=tmp_path / "unbroken")
    with monkeypatch.context() as patch:
        patch.setattr(shards.ShardedStore, "write", lambda *_: 1 / 0)
        run(ALONE, status=1)
    assert not published_stores(Location.parse(tmp_path / "root"), "sst")
    (damaged,) = (tmp_path / "root").rglob("fit-0-1")
    damaged.write_bytes(damaged.read_bytes()[:-9000] + bytes(9000))
    fitted, fit_days = [], fitting._fit_days
    monkeypatch.setattr(
        fitting,
        "_fit_days",
        lambda t, *rest: fitted.append(t.scene.panel.name) or fit_days(t, *rest),
    )
    run(ALONE)
    assert fitted == ["0-1"]
    xr.testing.assert_equal(arrays(tmp_path / "root"), arrays(tmp_path / "unbroken"))


def test_an_object_store_gets_the_same_product(run, bucket, command, tmp_path):
    for root in (tmp_path / "root", bucket):
        for day in (1, 2):
            run(ALONE, day, root)
    xr.testing.assert_equal(arrays(bucket, 2), arrays(tmp_path / "root", 2))
    assert "2 products are whole" in command("verify", bucket).out
    assert not (Location.parse(bucket) / "work" / "panels").files()


@pytest.mark.slow
def test_killed_workers_and_a_killed_flow_leave_the_same_bits(run, spawn, eventually, tmp_path):
    settings = ALONE.replace("panel_size: 50", "panel_size: 32").replace("24", "200")
    run(settings, root=tmp_path / "unbroken")
    script = "from spatial_core.flows.cli import main; main()"
    arguments = "run", "sst.yaml", "--root", "root", "--date", "2024-06-01", "--workers"

    def fitted():
        return len(list((tmp_path / "root").rglob("fit-*")))

    def workers_of(flow):
        return [p for p in flow.children(recursive=True) if "dask_worker" in " ".join(p.cmdline())]

    flow = spawn("-c", script, *arguments, 2)
    eventually(fitted, flow)
    os.kill(workers_of(flow)[0].pid, signal.SIGKILL)  # Another is started in its place.
    eventually(lambda: fitted() >= 3, flow)
    family = [flow, *flow.children(recursive=True)]
    for process in family:
        process.kill()
    psutil.wait_procs(family, 30)
    assert not published_stores(Location.parse(tmp_path / "root"), "sst")
    again = spawn("-c", script, *arguments, 3)
    assert again.wait(300) == 0, again.said()
    xr.testing.assert_equal(arrays(tmp_path / "root"), arrays(tmp_path / "unbroken"))
    store = published_stores(Location.parse(tmp_path / "root"), "sst")[date(2024, 6, 1)]
    seconds = json.loads(open_store(store).provenance)["task_seconds"]["fitting panels"]["tasks"]
    assert len(seconds) == 5
