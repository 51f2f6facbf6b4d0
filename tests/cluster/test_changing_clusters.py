"""Dask clusters that start empty, grow and shrink. Workers are threads of the test's process."""

import operator
import os
import signal
import threading
import time
from concurrent.futures import CancelledError
from urllib.request import urlopen

import dask
import pytest
from distributed import Client, LocalCluster

from spatial_core import InputError
from spatial_core.cluster import futures, residents, roster
from spatial_core.cluster.connect import open_workers
from spatial_core.cluster.memory import GIB, Demand
from spatial_core.cluster.workers import ResidentCall

NEEDS_THREE = Demand(1e6, 1e9)


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr(roster, "_POLL_SECONDS", 0.05)
    # Each worker would take the whole of this process's memory for its own.
    unwatched = {f"distributed.worker.memory.{key}": False for key in ("target", "spill", "pause")}
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with (
        dask.config.set(unwatched),
        LocalCluster(n_workers=0, threads_per_worker=1, memory_limit=GIB, **where) as started,
    ):
        yield started


def until(condition):
    deadline = time.monotonic() + 120  # Only so that a hang ends.
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def resize(cluster, count):
    cluster.scale(count)
    until(lambda: len(cluster.scheduler.workers) == count)
    time.sleep(0.1)  # Past the next poll.


def test_only_the_residents_that_must_move_are_built_again(cluster):
    built = []
    calls = [ResidentCall(n, 1, lambda n=n: built.append(n) or n, (1,)) for n in range(12)]
    resize(cluster, 2)
    with open_workers(scheduler=cluster.scheduler_address) as workers:
        for count, moved in ((2, 12), (3, 4), (3, 0), (2, 4)):
            resize(cluster, count)
            built.clear()
            assert workers.run(operator.add, calls) == list(range(1, 13))
            assert len(built) == moved
            if count == 3:
                assert residents.count_held() == 12
        workers.release()


def test_an_adaptive_cluster_grows_from_nothing_to_the_memory_needed_and_shrinks_after(cluster):
    cluster.adapt(minimum=0, maximum=4, interval="50ms")
    with open_workers(scheduler=cluster.scheduler_address) as workers:
        memory = workers.memory()
        assert memory.processes == 1 and memory.capacity(NEEDS_THREE) < 1
        memory.grown_for(NEEDS_THREE).require(NEEDS_THREE, "This map", "")
        first = set(cluster.scheduler.workers)
        time.sleep(1)  # Many of its polls, in which the workers are idle.
        assert len(first) == 3 and set(cluster.scheduler.workers) == first
    until(lambda: not cluster.scheduler.workers and not cluster.scheduler.tasks)


def test_an_adaptive_cluster_that_has_a_worker_grows_for_a_round(cluster):
    adaptive = cluster.adapt(minimum=1, maximum=3, interval="50ms")
    until(lambda: cluster.scheduler.workers and adaptive.log)
    calls = [ResidentCall(n, 1, int, (n,)) for n in range(6)]
    with Client(cluster, set_as_default=False) as client, open_workers(client=client) as workers:
        until(lambda: workers.run(operator.add, calls) == [*range(6)] and workers.count == 3)
        workers.release()


def test_a_fixed_cluster_that_is_too_small_is_refused_without_a_wait(cluster, monkeypatch):
    resize(cluster, 1)
    with open_workers(scheduler=cluster.scheduler_address) as workers:
        memory = workers.memory()
        assert memory.grow is None
        with pytest.raises(InputError, match=r"limit of 1.0 GiB.*limit 3GiB, or have 3 such"):
            memory.grown_for(NEEDS_THREE).require(NEEDS_THREE, "This map", "")


def test_the_wait_for_workers_is_a_setting(cluster):
    with (
        open_workers(None, cluster.scheduler_address, None, 0.002) as workers,
        pytest.raises(RuntimeError, match=r"in 0.002 minutes.*--worker-wait"),
    ):
        workers.memory()
    with pytest.raises(InputError, match="0 or more minutes"), open_workers(0, None, None, -1):
        pass


_begun, _abandoned = threading.Event(), threading.Event()


def wait_until_abandoned(item, own):
    own.check()
    _begun.set()
    with pytest.raises(CancelledError):
        until(own.check)
    _abandoned.set()


def test_a_task_learns_that_nobody_waits_for_it(cluster):
    def one_and_then_an_error():
        yield "one"
        until(_begun.is_set)
        raise KeyError

    resize(cluster, 1)
    with open_workers(scheduler=cluster.scheduler_address) as workers, pytest.raises(KeyError):
        workers.follow(wait_until_abandoned, one_and_then_an_error(), lambda *_: None)
    until(_abandoned.is_set)


def count_down_and_die_once(item, own):
    folder, chain, left = item
    if left == 1 and chain == "a" and not (folder / "killed").exists():
        (folder / "killed").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return left, own.memory().driver, dask.delayed(os.getpid)().compute() == os.getpid()


@pytest.mark.slow
def test_chains_of_tasks_outlive_a_worker_and_the_dashboard_answers(tmp_path, monkeypatch):
    monkeypatch.setattr(futures, "_CHECK_SECONDS", 1)
    said, seen = [], {"a": [], "b": []}

    def then(item, result):
        seen[item[1]].append(result[0])
        assert result[1] < workers.memory().driver / 2 and result[2]
        return (*item[:2], item[2] - 1) if item[2] else None

    with open_workers(2, None, None, None, said.append) as workers:
        workers.follow(count_down_and_die_once, [(tmp_path, "a", 2), (tmp_path, "b", 3)], then)
        address = said[0].removeprefix("Dask's dashboard: ")
        assert address.startswith("http://127.0.0.1:")
        with urlopen(address) as page:
            assert b"Bokeh.embed" in page.read()
    assert seen == {"a": [2, 1, 0], "b": [3, 2, 1, 0]} and (tmp_path / "killed").exists()
