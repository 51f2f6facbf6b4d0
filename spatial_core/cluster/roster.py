"""Which Dask workers there are, and whether they can do the work."""

import time
from collections.abc import Callable

from distributed import Client

from spatial_core.errors import InputError, warn
from spatial_core.version import __version__

_POLL_SECONDS = 5
_WARN_AFTER_SECONDS, _LONGEST_WAIT_SECONDS = 30, 600


class Roster:
    """The addresses of a client's workers, each checked for its version and Cholesky library.

    It first waits for `expected` workers, and calls `check` at each poll, which raises if none
    can ever arrive.
    """

    def __init__(self, client: Client, expected: int, check: Callable[[], None]) -> None:
        self._client, self._expected, self._check = client, expected, check
        self.addresses: list[str] = []
        self.backend: str | None = None
        self._next_poll = 0.0

    def expire(self) -> None:
        self._next_poll = 0.0

    def check_present(self) -> None:
        """Check the workers that are here already, without waiting for any."""
        if addresses := sorted(self._client.nthreads()):
            self._check_workers(addresses)

    def refresh(self) -> list[str]:
        """Return the workers' addresses, polling if a poll is due and waiting if there are none."""
        if time.monotonic() >= self._next_poll:
            self._check()
            addresses = sorted(self._client.nthreads())
            if len(addresses) < self._expected:
                addresses = self._wait()
            if joined := sorted(set(addresses) - set(self.addresses)):
                self._check_workers(joined)
            self.addresses, self._expected = addresses, 1
            self._next_poll = time.monotonic() + _POLL_SECONDS
        return self.addresses

    def _wait(self) -> list[str]:
        # An adaptive cluster starts workers only when a task is waiting.
        waiting = self._client.submit(int, pure=False)
        began, warned = time.monotonic(), False
        while len(addresses := sorted(self._client.nthreads())) < self._expected:
            self._check()
            waited = time.monotonic() - began
            if waited > _LONGEST_WAIT_SECONDS:
                raise RuntimeError(
                    f"The Dask scheduler has had no worker for {waited:.0f} s. "
                    "Start some with `dask worker`, and run again."
                )
            if waited > _WARN_AFTER_SECONDS and not warned:
                warn("Waiting for Dask workers to join.")
                warned = True
            time.sleep(0.05)
        waiting.release()
        return addresses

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
