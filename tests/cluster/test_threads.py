"""Rounds on threads, and the default workers that start processes only when they must."""

import operator
import os
import signal
import subprocess
import sys
import threading
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info

from spatial_core.cluster import connect, machine
from spatial_core.cluster.connect import open_workers
from spatial_core.cluster.workers import InProcessWorkers, ResidentCall

PATIENCE = 30  # Seconds, so that a deadlock fails in place of hanging.


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.setattr(connect, "default_worker_count", lambda: 3)


@given(st.integers(0, 4), st.lists(st.floats(0, 9), max_size=12))
def test_results_come_in_order_and_residents_are_kept_until_released(threads, costs):
    workers = InProcessWorkers(threads)
    calls = [ResidentCall(k, cost, partial(list, [k]), (-k,)) for k, cost in enumerate(costs)]

    def append(resident, value):
        resident.append(value)
        return list(resident)

    keys = range(len(costs))
    assert workers.run(append, calls) == [[k, -k] for k in keys]
    assert workers.run(append, calls) == [[k, -k, -k] for k in keys]
    workers.release()
    assert workers.run(append, calls) == [[k, -k] for k in keys]
    assert list(workers.map(str, costs)) == workers.spread(str, costs) == list(map(str, costs))


def test_the_largest_calls_start_first():
    started = []
    calls = [ResidentCall(cost, cost, partial(int, cost), ()) for cost in (2, 9, 5)]
    InProcessWorkers(1).run(started.append, calls)
    assert started == [9, 5, 2]


def test_residents_are_built_side_by_side_with_blas_on_one_thread():
    meeting = threading.Barrier(3, timeout=PATIENCE)

    def blas_threads(_):
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    calls = [ResidentCall(key, 1, meeting.wait, ()) for key in range(3)]
    assert InProcessWorkers(3).run(blas_threads, calls) == [{1}] * 3


def test_a_call_may_spread_its_own_work_and_keeps_the_callers_error_handling():
    workers = InProcessWorkers(3)
    with np.errstate(divide="ignore"):
        inner = partial(workers.spread, lambda _: np.geterr()["divide"])
        assert workers.spread(inner, [range(5)] * 8) == [["ignore"] * 5] * 8


def test_a_task_runs_beside_a_block():
    workers, meeting = InProcessWorkers(2), threading.Barrier(2, timeout=30)
    with workers.beside(meeting.wait):
        meeting.wait()
    assert not meeting.broken


@pytest.mark.parametrize("threads", [0, 2])
def test_the_failure_of_a_task_beside_a_block_is_raised_after_it(threads):
    workers, done = InProcessWorkers(threads), []
    with pytest.raises(ZeroDivisionError), workers.beside(lambda: 1 / 0):
        done.append(True)
    assert done


def test_a_map_takes_few_items_ahead():
    items = iter(range(100))
    assert next(InProcessWorkers(2).map(abs, items)) == 0
    assert next(items) <= 4


def test_the_first_failure_in_order_is_raised_and_the_pool_goes_on():
    workers, second_failed = InProcessWorkers(2), threading.Event()

    def fail(number):
        if number == 0:
            second_failed.wait(PATIENCE)
        second_failed.set()
        raise ValueError(f"item {number}")

    with pytest.raises(ValueError, match="item 0"):
        workers.spread(fail, range(6))
    assert workers.spread(abs, [-1, -2]) == [1, 2]


def test_an_interrupt_does_not_wait_for_running_calls():
    meeting, finish, finished = threading.Barrier(2, timeout=PATIENCE), threading.Event(), []

    def work(number):
        meeting.wait()
        if threading.current_thread() is threading.main_thread():
            signal.raise_signal(signal.SIGINT)
        finish.wait(PATIENCE)
        finished.append(number)

    with pytest.raises(KeyboardInterrupt):
        InProcessWorkers(2).spread(work, range(9))
    assert finished == []
    finish.set()


def test_no_workers_means_the_calling_thread_alone(three_cores):
    with open_workers(0) as workers:
        assert workers.in_threads() is workers
        assert set(workers.spread(lambda _: threading.get_ident(), range(50))) == {
            threading.get_ident()
        }


def test_the_default_workers_count_and_release_their_threads(three_cores):
    with open_workers() as workers:
        threads, calls = workers.in_threads(), [ResidentCall(0, 1, object, ())]
        first = threads.run(lambda resident: resident, calls)
        assert (threads.count, threads.memory().processes) == (3, 0)
        assert workers.usage == threads.usage
        assert workers.usage.busy_seconds > 0
        workers.release()
        assert threads.run(lambda resident: resident, calls) != first


def test_rounds_on_threads_never_import_dask():
    script = """
import sys
from spatial_core.cluster.connect import open_workers
with open_workers() as workers:
    workers.memory(), workers.backends(), workers.check(), workers.count
    assert list(workers.in_threads().map(abs, [-1])) == [1]
    workers.release()
assert "dask" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.slow
def test_the_default_workers_start_processes_for_other_rounds(monkeypatch):
    monkeypatch.setattr(connect, "default_worker_count", lambda: 2)
    with open_workers() as workers:
        calls = [ResidentCall(key, 1, lambda: os.getpid, ()) for key in range(2)]
        assert len(set(workers.run(operator.call, calls)) - {os.getpid()}) == 2


@pytest.mark.parametrize(
    ("files", "cores", "memory"),
    [
        ({"cpu.max": "50000 100000", "memory.max": "4096", "memory.high": "max"}, 1, 4096),
        (
            {
                "cpu/cpu.cfs_quota_us": "250000",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "8192",
            },
            3,
            8192,
        ),
        ({"cpu.max": "max 100000", "memory.high": "2048"}, 8, 2048),
    ],
)
def test_a_containers_limits_are_heeded(files, cores, memory, tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (machine.default_worker_count(), machine.memory_bytes()) == (cores, memory)
