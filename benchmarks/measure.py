"""Run a whole command under a time cap, measure what it costs, and record results."""

import json
import os
import re
import resource
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SPATIAL_CORE_DATA", ROOT.parent / "shared" / "data")).resolve()
OUT = ROOT / "benchmarks" / "out"
COMMAND = str(Path(sys.executable).with_name("spatial-core"))


def measure(
    command: Sequence[object],
    folder: Path,
    cap_seconds: float,
    every_seconds: float = 0.25,
    environment: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """Run a command in `folder`, and return its wall time, CPU time and peak resident memory.

    CPU time and memory are summed over all the command's processes, which are sampled at intervals
    of `every_seconds`. A command that outlasts its cap is killed, and its result has no `seconds`.
    One that fails ends the benchmark with its output. `seconds_by_stage` is how `spatial-core`
    says that its wall time divides, and `stolen_seconds` is the CPU time that a virtual machine's
    host gave to others meanwhile.
    """
    OUT.mkdir(exist_ok=True)
    log, peak_bytes, driver_bytes, cpu_by_pid = OUT / "last.log", 0, 0, {}
    began, cpu_before = time.perf_counter(), _cpu_seconds_of_ended_children()
    stolen_before = _stolen_seconds()
    with log.open("w") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=folder,
            env=dict(environment or os.environ, SPATIAL_CORE_TIMINGS="1"),
            stdout=output,
            stderr=output,
        )
        while process.poll() is None:
            tree, resident_bytes = process_tree(process.pid), 0
            for member in tree:
                with suppress(psutil.NoSuchProcess):
                    resident_bytes += (own_bytes := member.memory_info().rss)
                    driver_bytes = max(driver_bytes, own_bytes * (member.pid == process.pid))
                    times = member.cpu_times()
                    cpu_by_pid[member.pid] = times.user + times.system
            peak_bytes = max(peak_bytes, resident_bytes)
            if time.perf_counter() - began > cap_seconds:
                kill_processes(tree)
                process.wait()
                return {"unfinished_after_seconds": cap_seconds}
            with suppress(subprocess.TimeoutExpired):
                process.wait(every_seconds)
    if process.returncode:
        sys.exit(f"{command} failed:\n{log.read_text()}")
    # Each can only fall short: samples miss a process's last moments, and the kernel's total misses
    # any process whose parent did not wait for it.
    cpu_seconds = max(sum(cpu_by_pid.values()), _cpu_seconds_of_ended_children() - cpu_before)
    seconds = time.perf_counter() - began
    return {
        "seconds": round(seconds, 1),
        "cpu_seconds": round(cpu_seconds, 1),
        "stolen_seconds": round(_stolen_seconds() - stolen_before, 1),
        "peak_gib": round(peak_bytes / 2**30, 2),
        "driver_peak_gib": round(driver_bytes / 2**30, 2),
    } | _stages(log.read_text(errors="replace"), seconds)


def _stages(output: str, seconds: float) -> dict[str, Any]:
    """Return the stages that a command printed. The rest is mostly Python's own start and exit."""
    if not (found := re.search(r"^Seconds: (\{.*\})$", output, re.MULTILINE)):
        return {}
    stages = json.loads(found[1])
    return {"seconds_by_stage": stages | {"rest": round(seconds - sum(stages.values()), 2)}}


def _stolen_seconds() -> float:
    return getattr(psutil.cpu_times(), "steal", 0.0)


def _cpu_seconds_of_ended_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def process_tree(pid: int) -> list[psutil.Process]:
    """Return a process and all its descendants, or nothing if it has ended."""
    try:
        process = psutil.Process(pid)
        return [process, *process.children(recursive=True)]
    except psutil.NoSuchProcess:
        return []


def kill_processes(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def record(row: dict[str, Any]) -> None:
    """Print a result and add it to results.jsonl, with the working tree's commit and the cores."""
    commit = subprocess.run(
        ["git", "describe", "--always", "--dirty"], cwd=ROOT, capture_output=True, text=True
    )
    line = json.dumps(row | {"commit": commit.stdout.strip(), "cores": os.cpu_count()})
    print(line, flush=True)
    OUT.mkdir(exist_ok=True)
    with (OUT / "results.jsonl").open("a") as results:
        print(line, file=results)
