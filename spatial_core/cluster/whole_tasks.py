"""What runs on a Dask worker as an ordinary task, with that worker's own threads and memory."""

import gc
import pickle
import threading
from concurrent.futures import CancelledError

import dask
from distributed import get_worker

from spatial_core.cluster.allocator import return_freed_memory
from spatial_core.cluster.machine import memory_bytes
from spatial_core.cluster.memory import TASKS_SHARE_OF_LIMIT
from spatial_core.cluster.workers import InProcessWorkers

# A task counts on all its process's memory, and catches all its warnings.
_one_at_a_time = threading.Lock()


class _TaskWorkers(InProcessWorkers):
    """The threads and the memory of the worker that runs the present task."""

    def __init__(self, neighbours: int) -> None:
        self._worker = get_worker()
        self._key = self._worker.get_current_task()
        limit = self._worker.memory_manager.memory_limit or memory_bytes() / neighbours
        super().__init__(self._worker.state.nthreads, TASKS_SHARE_OF_LIMIT * limit)

    def check(self) -> None:
        # Dask cannot stop a task that has begun.
        task = self._worker.state.tasks.get(self._key)
        if task is None or task.state == "cancelled":
            raise CancelledError


def run_whole(message: bytes, neighbours: int) -> bytes:
    """Call a pickled function on an item and on workers of this process, and pickle the result.

    A worker with no limit shares its machine's memory among so many `neighbours`.
    """
    function, item = pickle.loads(message)
    # Else a lazy array would be sent to the cluster, whose threads may all be in such tasks.
    with _one_at_a_time, dask.config.set(scheduler="synchronous"):
        result = pickle.dumps(function(item, _TaskWorkers(neighbours)), protocol=5)
        # A Dask worker seldom looks for garbage, and each day leaves some megabytes of it.
        gc.collect()
        return_freed_memory()
    return result
