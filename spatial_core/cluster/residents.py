"""What runs on a Dask worker: batches of calls, and the residents kept between them."""

import pickle
import time
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from distributed import Worker, get_worker

from spatial_core.cluster.workers import Usage
from spatial_core.linalg.backend import algebra_seconds, one_thread

_WATCH_SECONDS = 1.0


@dataclass(eq=False)
class _Held:
    residents: dict[Hashable, Any] = field(default_factory=dict)
    leases: tuple[str, ...] = ()


# By session and address, since workers may share a process.
_HELD: dict[tuple[str, str], _Held] = {}


def run_batch(message: bytes, lease: object) -> bytes:
    """Run a pickled batch of calls on this worker's residents, and pickle the results.

    Residents last while the driver holds the task whose result is `lease`. The scheduler drops a
    lost client's tasks, so even a killed driver leaves nothing behind.
    """
    began, algebra = time.perf_counter(), algebra_seconds()
    session, lease_key, moved, function, entries = pickle.loads(message)
    worker = get_worker()
    held = _HELD.get((session, worker.address))
    if held is None:
        held = _HELD[session, worker.address] = _Held(leases=(lease_key,))
        worker.loop.add_callback(_watch_leases, worker, session, held)
    elif lease_key not in held.leases:
        held.leases += (lease_key,)
    for key in moved:
        held.residents.pop(key, None)
    done = {}
    with one_thread():
        for number, key, resident, arguments in entries:
            if resident is not None:
                held.residents[key] = resident
            if key in held.residents:
                done[number] = function(held.residents[key], *arguments)
    usage = Usage(0.0, time.perf_counter() - began, algebra_seconds() - algebra)
    return pickle.dumps((worker.address, done, usage), protocol=5)


def forget(session: str) -> None:
    for key in list(_HELD):
        if key[0] == session and (held := _HELD.pop(key, None)):
            held.residents = {}


def count_held() -> int:
    return sum(len(held.residents) for held in _HELD.values())


def _watch_leases(worker: Worker, session: str, held: _Held) -> None:
    if _HELD.get((session, worker.address)) is not held:
        return
    if any(lease in worker.data for lease in held.leases):
        worker.loop.call_later(_WATCH_SECONDS, _watch_leases, worker, session, held)
    else:
        _HELD.pop((session, worker.address), None)
