import operator
import os
import signal

import pytest

from spatial_core.cluster import futures
from spatial_core.cluster.connect import open_workers
from spatial_core.cluster.workers import ResidentCall


@pytest.mark.slow
def test_a_killed_worker_is_replaced(monkeypatch):
    monkeypatch.setattr(futures, "_CHECK_SECONDS", 1)
    calls = [ResidentCall(0, 1, lambda: os.getpid, ())]
    with open_workers(1) as workers:
        assert workers.in_threads() is workers
        (first,) = workers.run(operator.call, calls)
        os.kill(first, signal.SIGKILL)
        assert workers.run(operator.call, calls)[0] not in (first, os.getpid())
