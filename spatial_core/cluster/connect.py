"""Choosing where the work runs: the user's Dask cluster, a local one, or this process."""

import logging
import math
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spatial_core.cluster.allocator import worker_tunables
from spatial_core.cluster.default import DefaultWorkers
from spatial_core.cluster.machine import default_worker_count
from spatial_core.cluster.processes import kill_process, stop_process
from spatial_core.cluster.workers import InProcessWorkers, Workers
from spatial_core.errors import InputError
from spatial_core.redaction import redact
from spatial_core.scratch import scratch_folder

if TYPE_CHECKING:
    from distributed import Client, Scheduler

_MOST_REPLACEMENTS = 20


@contextmanager
def open_workers(
    workers: int | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    wait_minutes: float | None = None,
    announce: Callable[[str], object] | None = None,
) -> Iterator[Workers]:
    """Yield workers on `client`, on `scheduler`, in local processes, or in this one if 0.

    With no choice made, local processes start only if a round needs them. `announce` is told the
    address of the dashboard of workers that the user chose.
    """
    check_where_to_run(workers, scheduler, client, wait_minutes)
    if workers == 0:
        yield InProcessWorkers()
        return

    cores = default_worker_count()
    with ExitStack() as stack:
        if client is None and scheduler is None:
            count = workers or cores

            def start() -> Workers:
                local = _local_cluster(count, min(count, cores), announce if workers else None)
                return stack.enter_context(local)

            yield start() if workers else DefaultWorkers(cores, start)
        else:
            from spatial_core.cluster.futures import DaskWorkers

            client = client or stack.enter_context(_connect(str(scheduler)))
            _announce_dashboard(client, announce)
            yield stack.enter_context(
                closing(DaskWorkers(client, cores, wait_minutes=wait_minutes))
            )


def check_where_to_run(
    workers: int | None,
    scheduler: str | None,
    client: "Client | None" = None,
    wait_minutes: float | None = None,
) -> None:
    if sum(choice is not None for choice in (workers, scheduler, client)) > 1:
        raise InputError("Give only one of workers, scheduler and client: each says where to run.")
    if workers is not None and workers < 0:
        raise InputError(f"workers is {workers}. Give 1 or more, or 0 to use this process alone.")
    if wait_minutes is not None and not 0 <= wait_minutes < math.inf:
        raise InputError(f"The wait for workers is {wait_minutes}. Give 0 or more minutes.")


def _announce_dashboard(client: "Client", announce: Callable[[str], object] | None) -> None:
    def has_dashboard(dask_scheduler: Any) -> bool:
        # Without Bokeh, or with --no-dashboard, a scheduler still has the address.
        served = dask_scheduler.http_application.applications
        return any("Bokeh" in type(each).__name__ for each in served)

    with suppress(Exception):  # No run should fail for lack of it.
        if announce is not None and client.run_on_scheduler(has_dashboard):
            announce(f"Dask's dashboard: {redact(client.dashboard_link)}")


def _connect(address: str) -> "Client":
    from distributed import Client

    try:
        return Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address.rpartition('@')[2]}. Start one with "
            "`dask scheduler` and give the address that it prints, or leave the option out."
        ) from error


@contextmanager
def _local_cluster(
    count: int, threads: int, announce: Callable[[str], object] | None
) -> Iterator[Workers]:
    """Start a scheduler in this process, and its workers as commands.

    Dask's own process workers import the caller's script again, which breaks any script that
    lacks a `__main__` guard.
    """
    from distributed import Client, LocalCluster

    from spatial_core.cluster.futures import DaskWorkers

    with ExitStack() as stack:
        scratch = stack.enter_context(scratch_folder(among_others=True))
        cluster = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": bool(announce)},
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        processes = _WorkerProcesses(cluster.scheduler_address, scratch)
        stack.callback(processes.stop)
        for _ in range(count):
            processes.add()
        client = stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))
        _send_at_once(cluster.scheduler, client)
        _announce_dashboard(client, announce)
        try:
            yield DaskWorkers(client, threads, count, processes.check)
        except BaseException:
            processes.kill()  # Asked to stop, a worker would first finish its task.
            raise


class _WorkerProcesses:
    """Local Dask workers, without the nannies that would double their time to start."""

    def __init__(self, scheduler: str, scratch: Path) -> None:
        self._command = [
            *(sys.executable, "-P", "-m", "distributed.cli.dask_worker", scheduler),
            *("--host", "127.0.0.1", "--no-nanny", "--nthreads", "1"),
            *("--memory-limit", "0", "--death-timeout", "30", "--local-directory", str(scratch)),
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        ]
        self._log = scratch / "workers.log"
        self._running: list[subprocess.Popen[bytes]] = []
        self._replaced = 0

    def add(self) -> None:
        environment = os.environ | {
            **dict.fromkeys(("OMP_THREAD_LIMIT", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
            "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
            "DASK_LOGGING__DISTRIBUTED": "critical",
            "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
            "GLIBC_TUNABLES": worker_tunables(),
        }
        with self._log.open("a") as log:
            nothing = subprocess.DEVNULL
            self._running.append(
                subprocess.Popen(
                    self._command, env=environment, stdin=nothing, stdout=nothing, stderr=log
                )
            )

    def check(self) -> None:
        """Replace the workers that were killed, as for lack of memory, and raise if one failed."""
        for process in [each for each in self._running if each.poll() is not None]:
            if process.returncode > 0 or self._replaced >= _MOST_REPLACEMENTS:
                output = self._log.read_text(errors="replace")[-2000:]
                raise RuntimeError(f"A local worker ended with {process.returncode}. {output}")
            self._running.remove(process)
            self._replaced += 1
            self.add()

    def stop(self) -> None:
        for process in self._running:
            process.terminate()
        for process in self._running:
            stop_process(process)

    def kill(self) -> None:
        for process in self._running:
            kill_process(process)


def _send_at_once(scheduler: "Scheduler", client: "Client") -> None:
    """Stop Dask batching messages for 5-10 ms, which is half the time of a round."""
    for stream in (client.scheduler_comm, *scheduler.client_comms.values()):
        stream.interval = 0
