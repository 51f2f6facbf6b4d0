"""Which Dask workers there are, whether they can do the work, and asking for more."""

import math
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future

from spatial_core.errors import InputError, warn
from spatial_core.version import __version__

_POLL_SECONDS, _WARN_AFTER_SECONDS = 5, 30
_USUAL_WAIT_MINUTES = 10
_MOST_WORKERS = "spatial-core-most-workers"  # In the scheduler's metadata, if its owner knows.
_NO_SUCH_WORKER = "spatial-core-wants-more-workers"


class Roster:
    """The addresses of a client's workers, each checked for its version and Cholesky library.

    It first waits for `expected` workers, if that is known, and calls `check` at each poll, which
    raises if none can ever arrive. No wait lasts over `wait_minutes`.
    """

    def __init__(
        self,
        client: Client,
        expected: int | None,
        check: Callable[[], None],
        wait_minutes: float | None,
    ) -> None:
        self._client, self._expected, self._check = client, expected or 1, check
        self._wait_minutes = _USUAL_WAIT_MINUTES if wait_minutes is None else wait_minutes
        self.addresses: list[str] = []
        self.backend: str | None = None
        self._next_poll = 0.0
        self._requests: list[Future] = []
        self._is_users = expected is None
        self._most: float = expected or client.get_metadata([_MOST_WORKERS], math.inf)
        # A cluster that has no worker yet is in a queue, or waits to be given work.
        self.may_grow = self._is_users and (
            bool(wait_minutes) or not client.nthreads() or _is_adaptive(client)
        )

    def expire(self) -> None:
        self._next_poll = 0.0

    def check_present(self) -> None:
        """Check the workers that are here already, without waiting for any."""
        if addresses := sorted(self._client.nthreads()):
            self._check_workers(addresses)

    def refresh(self) -> list[str]:
        """Return the workers' addresses, polling if a poll is due and waiting if there are none."""
        if time.monotonic() >= self._next_poll:
            addresses = self._wait_for(self._expected, "Waiting for Dask workers to join.")
            if len(addresses) < self._expected:
                raise RuntimeError(
                    f"No Dask worker has joined in {self._wait_minutes:g} minutes. Start some with "
                    "`dask worker`, or if they are in a queue, give a longer --worker-wait."
                )
            if joined := sorted(set(addresses) - set(self.addresses)):
                self._check_workers(joined)
            self.addresses, self._expected = addresses, 1
            self._next_poll = time.monotonic() + _POLL_SECONDS
        return self.addresses

    def grow_to(self, count: int, warning: str) -> None:
        """Wait for so many workers, unless they are known not to come."""
        if count <= self._most and len(self._wait_for(count, warning)) < count:
            self._most = count - 1
        self.expire()

    def _wait_for(self, count: int, warning: str) -> list[str]:
        """Return the addresses once there are so many workers, or else when the wait is over."""
        began = time.monotonic()
        while True:
            self._check()
            threads, waited = self._client.nthreads(), time.monotonic() - began
            if len(threads) >= count or waited > 60 * self._wait_minutes:
                return sorted(threads)
            self.may_grow |= self._is_users and not threads
            self.ask_for(count * max(threads.values(), default=1))
            if waited > _WARN_AFTER_SECONDS and warning:
                warn(warning)
                warning = ""
            time.sleep(min(0.05 + waited / 100, _POLL_SECONDS))

    def ask_for(self, count: int) -> None:
        """Have an adaptive cluster grow to so many threads, and keep them until `withdraw`.

        It sizes itself by the tasks that wait, and a round has only one for each worker present.
        So the request is tasks that no worker may run, which take no thread from the real ones.
        """
        if not self.may_grow:
            return
        each, aim = (
            parse_timedelta(dask.config.get(f"distributed.{key}"))
            for key in ("scheduler.unknown-task-duration", "adaptive.target-duration")
        )
        self._requests = [request for request in self._requests if not request.done()]
        if (lacking := math.ceil(count * aim / each) - len(self._requests)) > 0:
            keys = [f"{_NO_SUCH_WORKER}-{uuid.uuid4().hex}" for _ in range(lacking)]
            self._requests += self._client.map(
                int, range(lacking), key=keys, workers=[_NO_SUCH_WORKER]
            )

    def withdraw(self) -> None:
        self._requests = []

    def _check_workers(self, addresses: list[str]) -> None:
        # Defined here so that it travels by value, to workers that may lack the package.
        def describe() -> tuple[str, str]:
            from spatial_core.linalg.backend import backend_name
            from spatial_core.version import __version__

            return __version__, backend_name()

        replies = self._client.run(describe, workers=addresses, on_error="return")
        for address, reply in replies.items():
            if isinstance(reply, OSError):  # It has just left.
                continue
            failed = isinstance(reply, BaseException)
            if failed or reply[0] != __version__:
                has = f"cannot load it ({reply})" if failed else f"has {reply[0]}"
                raise InputError(
                    f"This is spatial-core {__version__}, and the Dask worker {address} {has}. "
                    "Install the same version on every worker."
                )
            self.backend = self.backend or reply[1]
            if reply[1] != self.backend:
                raise InputError(
                    f"The Dask worker {address} uses {reply[1]} and others use {self.backend}, so "
                    "a seed would not repeat. Install the `cholmod` extra on every worker."
                )


def _is_adaptive(client: Client) -> bool:
    """Tell whether anything has been asking the scheduler how many workers it wants."""

    def is_asked(dask_scheduler: Any) -> bool:
        return any("adaptive_target" in calls for calls in dask_scheduler.counters["op"].components)

    with suppress(Exception):  # Dask does not promise its counters.
        return bool(client.run_on_scheduler(is_asked))
    return False
