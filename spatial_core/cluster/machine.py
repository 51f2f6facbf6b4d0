"""The cores and memory that this process may use, heeding a container's limits.

Dask knows them too, but takes half a second to import.
"""

import math
import os
from contextlib import suppress
from pathlib import Path

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
# Beyond this, rounds on one machine are bound by the driver. More can be asked for.
_MOST_DEFAULT_WORKERS = 16


def default_worker_count() -> int:
    """Return the number of cores at this process's disposal, up to 16."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, _MOST_DEFAULT_WORKERS]
    quotas = [_numbers(folder / "cpu.max") for folder in _own_cgroups()]
    for folder in (_CGROUPS / "cpu", _CGROUPS / "cpu,cpuacct", _CGROUPS / "cpuacct,cpu"):
        quotas.append(
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
    return min(limits + [math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2])


def memory_bytes() -> int:
    files = [folder / name for folder in _own_cgroups() for name in ("memory.max", "memory.high")]
    files += [_CGROUPS / "memory" / f"memory.{kind}limit_in_bytes" for kind in ("", "soft_")]
    limits = [limit for file in files for limit in _numbers(file)]
    if hasattr(psutil, "RLIMIT_RSS"):  # As a batch system may set it.
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_RSS)[1])
    return min([psutil.virtual_memory().total, *(limit for limit in limits if limit > 0)])


def _own_cgroups() -> list[Path]:
    """List the folders of this process's control group of version 2, and of those above it."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            if line.startswith("0::/"):
                own = Path(line.removeprefix("0::/"))
                return [_CGROUPS / each for each in (own, *own.parents)]
    return [_CGROUPS]


def _numbers(file: Path) -> list[int]:
    """Read a limit's positive numbers. An unlimited one says "max" or -1."""
    try:
        return [int(word) for word in file.read_text().split() if word.isdecimal() and int(word)]
    except OSError:
        return []
