"""Ingest on real Dask workers, from folders and from a simulated CMR on loopback."""

import errno
import json
import os
import signal
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import WorkerPlugin
from spatial_core.flows.days import dispatch, granule_job
from spatial_core.flows.days.discovery import Discovery
from spatial_core.flows.days.intake import Intake
from spatial_core.flows.orchestration import runner

from benchmarks.simulated_earthdata import PASSWORD, TOKEN, USERNAME
from spatial_core import SpatialCoreWarning
from spatial_core.cluster import futures, roster
from spatial_core.cluster.connect import open_workers
from spatial_core.cluster.default import DefaultWorkers
from spatial_core.cluster.memory import GIB, Memory
from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.disk_space import DiskFull
from spatial_core.errors import Unavailable
from spatial_core.ingest.discovery import downloads, retries
from spatial_core.ingest.discovery.earthdata import Credentials
from spatial_core.location import Location
from tests.flows.days.archive import ALONE, GRID, june

CMR, FOLDER = "[{name: a, cmr: [{short_name: A}]}]", "[{name: a, inputs: A}]"
_patch = pytest.MonkeyPatch()  # A worker's own, which lasts for one test.


def set_up_worker(environment):
    _patch.undo()
    _patch.setattr(retries, "FIRST_WAIT_SECONDS", 0.0)
    for name, value in environment.items():
        _patch.setenv(name, value)


def refuse_writes(patch, code):
    write = Location.write

    def refusing(place, content):
        if "/observations/" in place.path:
            raise DiskFull("No room.") if code == errno.ENOSPC else OSError(code, os.strerror(code))
        write(place, content)

    patch.setattr(Location, "write", refusing)


def hinder_worker(how):
    """Make this worker behave as one on another machine might."""

    def no_answer(*_):
        raise retries.Transient("no answer")

    def other_file(path, listed=granule_job.local_candidate):
        return listed(Path(__file__))

    if how == "another root":
        _patch.setattr(Location, "read", lambda _: None)
    elif how == "other files":
        _patch.setattr(granule_job, "local_candidate", other_file)
    elif how == "no network":
        _patch.setattr(downloads, "_over_http", no_answer)
    else:
        refuse_writes(_patch, errno.EROFS if how == "read-only root" else errno.ENOSPC)


def die_on_reading(lives):
    """Have this worker die of each file that has a mark left in the folder `lives`."""
    read = granule_job.read_granule

    def dying(path, *arguments, **options):
        for mark in lives.glob(f"{path.name}.*"):
            mark.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return read(path, *arguments, **options)

    granule_job.read_granule = dying


@pytest.fixture(scope="module")
def _cluster():
    with open_workers(2) as started:
        yield started


@pytest.fixture
def workers(_cluster, earthdata):
    _cluster.memory()  # It waits for them.
    _cluster._client.run(set_up_worker, earthdata.environment)
    return _cluster


@pytest.fixture
def read_here(monkeypatch):
    """The names of the files that the driver reads."""
    names, read = [], granule_job.read_granule

    def noting(path, *arguments, **options):
        names.append(path.name)
        return read(path, *arguments, **options)

    monkeypatch.setattr(granule_job, "read_granule", noting)
    return names


def ingest(archive, recipe, workers, root="root", login=None, chosen=True):
    home, login = Location.parse(archive.folder / root), login or Credentials(TOKEN)
    intake = Intake(recipe, home, login, lambda: workers, chosen)
    return intake.ingest(Discovery(recipe).listings(june(1)), june(1), lambda _: None)


def observe(archive, where, count):
    return [archive.observe(where, 1, hour) for hour in range(count)]


def stored(root):
    files = (root / "observations").rglob("*")
    return {path.relative_to(root): path.read_bytes() for path in files if path.is_file()}


def outline(granules):
    ingested = [(each.entry, each.source, each.filed_under) for each in granules.ingested]
    return ingested, [(each.name, repr(each.error)) for each in granules.set_aside]


@pytest.mark.parametrize("where", ["A", "A/"])
def test_workers_store_and_set_aside_what_the_driver_would(archive, workers, read_here, where):
    recipe = archive.write_recipe(CMR if where == "A" else FOLDER)
    bad, *good = observe(archive, where, 7)
    if where == "A":
        archive.earthdata.records[bad].content = b"<html>"
    else:
        (archive.folder / "A" / bad).write_bytes(b"<html>")
    there = ingest(archive, recipe, workers)
    assert set(read_here) <= {bad} and [each.name for each in there.set_aside] == [bad]
    assert where == "A/" or [archive.earthdata.downloads(name) for name in good] == [1] * 6
    assert outline(there) == outline(ingest(archive, recipe, InProcessWorkers(), "alone"))
    assert stored(archive.root) == stored(archive.folder / "alone")
    assert not list(archive.root.glob("work/started/sst/*"))


def test_the_workers_warnings_reach_the_driver_folded(archive, workers, read_here):
    recipe, axes = archive.write_recipe(FOLDER), {"lat": [38.2, 38.4], "lon": [-62.2, -62.0]}
    (archive.folder / "A").mkdir()
    for number in range(4):
        field = xr.DataArray(np.full((2, 2), 290.0 + number), axes, attrs={"units": "K"})
        dated = field.expand_dims(time=[np.datetime64("2024-06-01T06", "ns")])
        dated.to_dataset(name="sst").to_netcdf(archive.folder / f"A/{'abcd'[number] * 3}.nc")

    def said(*arguments):
        with pytest.warns(SpatialCoreWarning) as caught:
            ingest(archive, recipe, *arguments)
        return [str(each.message) for each in caught if each.category is SpatialCoreWarning]

    there = said(workers)
    assert not read_here and there == said(InProcessWorkers(), "alone")
    assert all("Likewise for 3 more files" in each for each in there)


def test_a_refused_password_is_tried_no_more_than_on_the_driver(archive, workers):
    recipe, names = archive.write_recipe(CMR), observe(archive, "A", 9)
    granules = ingest(archive, recipe, workers, login=Credentials(login=(USERNAME, "wrong")))
    assert all("Earthdata refuses" in str(each.error) for each in granules.set_aside)
    assert len(granules.set_aside) == len(names)
    assert 0 < sum(server == "login" for server, *_ in archive.earthdata.requests) <= 3
    right = Credentials(login=(USERNAME, PASSWORD))
    assert len(ingest(archive, recipe, workers, login=right).ingested) == len(names)


def test_a_collection_is_given_up_after_six_failures(archive, workers, capsys):
    recipe, names = archive.write_recipe(CMR), observe(archive, "A", 10)
    archive.earthdata.faults.update({name: [503] * 99 for name in names})
    granules = ingest(archive, recipe, workers)
    assert isinstance(granules.access_failure, Unavailable) and len(granules.set_aside) == 10
    assert sum("was not tried" in str(each.error) for each in granules.set_aside) == 4
    assert sum(bool(archive.earthdata.downloads(name)) for name in names) == 6
    assert "workers cannot" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("how", "where", "cause"),
    [
        ("another root", "A", "They do not see"),
        ("other files", "A/", "They do not see"),
        ("no network", "A", "no answer"),
        ("read-only root", "A/", "Read-only"),
        ("full disk", "A", "No room"),
    ],
)
def test_the_driver_ingests_what_workers_cannot(
    archive, workers, read_here, capsys, how, where, cause
):
    recipe, names = (
        archive.write_recipe(CMR if where == "A" else FOLDER),
        observe(archive, where, 8),
    )
    workers._client.run(hinder_worker, how)
    granules = ingest(archive, recipe, workers)
    assert len(granules.ingested) == 8 and not granules.set_aside and sorted(read_here) == names
    (remark,) = capsys.readouterr().err.splitlines()
    assert "so this process does" in remark and cause in remark


def test_a_full_root_stops_the_run_and_no_secret_is_left_with_dask(archive, workers, monkeypatch):
    recipe, client = archive.write_recipe(CMR), workers._client
    observe(archive, "A", 4)
    client.run(hinder_worker, "full disk")
    refuse_writes(monkeypatch, errno.ENOSPC)
    with pytest.raises(DiskFull):
        ingest(archive, recipe, workers)
    story = client.run_on_scheduler(lambda dask_scheduler: str(dask_scheduler.transition_log))
    shown = story, client.get_events(), client.get_scheduler_logs(), client.get_worker_logs()
    assert "run_whole" in story and "erred" not in story and TOKEN not in str(shown)


def test_workers_write_to_a_bucket(archive, workers, bucket, read_here):
    recipe, names = archive.write_recipe(CMR), observe(archive, "A", 2)
    aws = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    workers._client.run(set_up_worker, archive.earthdata.environment | aws)
    intake = Intake(recipe, Location.parse(bucket), Credentials(TOKEN), lambda: workers, True)
    granules = intake.ingest(Discovery(recipe).listings(june(1)), june(1), lambda _: None)
    assert sorted(each.entry.name for each in granules.ingested) == names and not read_here
    assert all(each.granule.chunks[0].load().x.size for each in granules.ingested)


@pytest.mark.parametrize(
    ("cores", "files", "megabytes", "starts"),
    [(8, 8, 20, True), (8, 8, 15, False), (8, 3, 300, False), (3, 4, 300, False)],
)
def test_by_default_processes_start_only_for_work_that_pays_for_them(
    archive, workers, read_here, monkeypatch, cores, files, megabytes, starts
):
    recipe, started = archive.write_recipe(FOLDER), []
    size = (archive.folder / "A" / observe(archive, "A/", files)[0]).stat().st_size
    pace = dispatch._BYTES_A_SECOND * size / (megabytes * 1e6)
    monkeypatch.setattr(dispatch, "_BYTES_A_SECOND", pace)
    default = DefaultWorkers(cores, lambda: started.append(1) or workers)
    assert len(ingest(archive, recipe, default, chosen=False).ingested) == files
    assert bool(started) == starts != bool(read_here)


@pytest.mark.parametrize(("shared", "gib", "most"), [(True, 64, 32), (True, 9, 6), (False, 2, 32)])
def test_one_machine_reads_no_more_granules_at_once_than_it_can_hold(shared, gib, most):
    sixteen = InProcessWorkers(16)
    sixteen.memory = lambda: Memory(gib * GIB, 16, shared=shared)
    assert dispatch._most_at_once(sixteen) == most


def test_a_run_with_nothing_new_starts_no_workers(archive, monkeypatch):
    archive.write_recipe(FOLDER)
    bad, good = observe(archive, "A/", 2)
    (archive.folder / "A" / bad).write_bytes(b"<html>")
    assert archive.backfill(1, 1).made == [1]
    monkeypatch.setattr(runner, "open_workers", lambda *_: pytest.fail("They were started."))
    again = archive.backfill(1, 1, workers=2)
    assert not again.made and bad in again.err and good not in again.err


@pytest.mark.slow
def test_a_granule_that_keeps_killing_its_worker_is_alone_set_aside(
    archive, read_here, monkeypatch
):
    class Dying(WorkerPlugin):
        def setup(self, worker):
            die_on_reading(lives)

    monkeypatch.setattr(futures, "_CHECK_SECONDS", 0.2)
    monkeypatch.setattr(roster, "_POLL_SECONDS", 0.2)
    recipe, lives = archive.write_recipe(FOLDER), archive.folder / "lives"
    unlucky, *others, killer = observe(archive, "A/", 4)
    lives.mkdir()
    for mark in (f"{unlucky}.0", *(f"{killer}.{number}" for number in range(20))):
        (lives / mark).touch()
    with open_workers(1) as workers:
        workers._client.register_plugin(Dying())
        granules = ingest(archive, recipe, workers)
    assert sorted(each.entry.name for each in granules.ingested) == [unlucky, *others]
    (aside,) = granules.set_aside
    assert aside.name == killer and "each worker that tried it died" in str(aside.error)
    assert not read_here and not list(lives.glob(f"{unlucky}.*"))


@pytest.mark.slow
def test_a_command_s_workers_give_the_same_product_with_no_secret(
    server, command, earthdata, granules, product, read_here, tmp_path, one_quicklook
):
    for name in ("night.nc", "noon.nc"):
        earthdata.add("A", name, datetime(2024, 6, 1, 6), (granules / name).read_bytes())
    (tmp_path / "sst.yaml").write_text(f"version: 1\nsources: {CMR}\n{GRID}{ALONE}")
    run = "run", tmp_path / "sst.yaml", "--date", "2024-06-01", "--root"
    result = command(*run, tmp_path / "two", "--workers", 2)
    assert result.status == 0 and not read_here, result.err
    assert command(*run, tmp_path / "none", "--workers", 0).status == 0
    (there, provenance), (here, _) = product(tmp_path / "two"), product(tmp_path / "none")
    xr.testing.assert_equal(there, here)
    logs = [each.message for each in server.read_logs()]
    assert TOKEN not in json.dumps([provenance, logs, result.out, result.err])
