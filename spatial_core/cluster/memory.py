"""The memory guard: refuse a fit that is too large, before anything large is allocated."""

import math
from collections.abc import Callable
from typing import NamedTuple

from spatial_core.errors import InputError

GIB = 2**30
PROCESS_BYTES = 300e6  # What a process holds once its libraries are loaded.
# Dask pauses a worker at 80% of its limit, and residents cannot be spilled to bring it back.
USABLE_SHARE_OF_LIMIT = 0.6
TASKS_SHARE_OF_LIMIT = 0.9  # A whole task frees its memory. A nanny kills its worker at 95%.


class Demand(NamedTuple):
    """The bytes that a job is forecast to need at its peak."""

    driver: float  # This and `workers` grow in proportion to the job.
    workers: float = 0.0
    fixed: float = PROCESS_BYTES  # On the driver, whatever the job's size.
    usable: float = 1.0  # The share of the driver's machine that the job may fill.


class Memory(NamedTuple):
    """The bytes on the driver's machine, and those that the worker `processes` have in all."""

    driver: float
    processes: int
    workers: float = math.inf
    shared: bool = True  # Whether the workers are on the driver's machine.
    # If more workers may come: waits for so many in all, and returns the memory that there is then.
    grow: Callable[[int], "Memory"] | None = None

    def grown_for(self, demand: Demand) -> "Memory":
        """Wait for more workers, if they may come and are all that the job lacks."""
        if self.grow is not None and (count := self._workers_needed(demand)):
            return self.grow(count)
        return self

    def for_a_task(self) -> tuple[float, float]:
        """Return the bytes that one whole task may use, and its worker's limit if it has one."""
        count = max(self.processes, 1)
        if math.isinf(self.workers):
            return self.driver / (count if self.shared else 1), math.inf
        limit = self.workers / count / USABLE_SHARE_OF_LIMIT
        return TASKS_SHARE_OF_LIMIT * limit, limit

    def spare_on_workers(self, demand: Demand) -> float:
        """Return the bytes that the workers have left beside the job; negative if short."""
        room = self.workers
        if self.shared:
            room = min(room, self._room_on_driver(demand) - demand.driver)
        return room - self.processes * PROCESS_BYTES - demand.workers

    def capacity(self, demand: Demand) -> float:
        """Return the size of the largest such job that fits, as a multiple of this one's."""
        own, overhead = self._room_on_driver(demand), self.processes * PROCESS_BYTES
        limits = [own / demand.driver if demand.driver else math.inf]
        if demand.workers:
            limits.append((self.workers - overhead) / demand.workers)
            if self.shared:
                limits.append((own - overhead) / (demand.driver + demand.workers))
        return min(limits)

    def require(self, demand: Demand, job: str, remedy: str) -> None:
        """Raise an InputError that names the `job` and the `remedy`, unless the job fits."""
        if self.capacity(demand) >= 1:
            return
        if self._lacks_only_workers(demand):
            raise InputError(f"{job} would not fit in the workers' memory. {self._advice(demand)}")
        needs = f"{driver_gib(demand)} GiB on this machine, which has {self.driver / GIB:.1f}"
        if demand.workers:
            more = math.ceil((demand.workers + self.processes * PROCESS_BYTES) / GIB)
            needs += f", and {more} more on the workers"
            if math.isfinite(self.workers):
                needs += f", which may use {self.workers / GIB:.1f}"
        raise InputError(f"{job} would not fit in memory, needing {needs}. {remedy}")

    def _lacks_only_workers(self, demand: Demand) -> bool:
        unlimited = self._replace(workers=math.inf)
        return self.processes > 0 and self.capacity(demand) < 1 <= unlimited.capacity(demand)

    def _workers_needed(self, demand: Demand) -> int | None:
        """Return how many such workers would hold the job, if they are all that it lacks."""
        if not self._lacks_only_workers(demand):
            return None
        if (each := self.workers / self.processes - PROCESS_BYTES) <= 0:
            return None
        count = math.ceil(demand.workers / each)
        enough = self._replace(processes=count, workers=math.inf).capacity(demand) >= 1
        return count if enough else None

    def _advice(self, demand: Demand) -> str:
        to_limit = 1 / (USABLE_SHARE_OF_LIMIT * GIB)
        needed = math.ceil((demand.workers / self.processes + PROCESS_BYTES) * to_limit)
        count = self._workers_needed(demand)
        return (
            f"There {'is 1' if self.processes == 1 else f'are {self.processes}'}, with a memory "
            f"limit of {self.workers / self.processes * to_limit:.1f} GiB, of which a fit may use "
            f"{USABLE_SHARE_OF_LIMIT:.0%}. Give each --memory-limit {needed}GiB"
            + (f", or have {count} such workers." if count else ".")
        )

    def _room_on_driver(self, demand: Demand) -> float:
        return demand.usable * self.driver - demand.fixed


def driver_gib(demand: Demand) -> int:
    """Return the size of the smallest machine that could drive the job."""
    return math.ceil((demand.driver + demand.fixed) / demand.usable / GIB)
