"""Running a stage's tasks, side by side if there are processes that can reach their files."""

import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from spatial_core.cluster.workers import Processes, Workers
from spatial_core.errors import InputError, warn
from spatial_core.location import Location
from spatial_core.problem import Progress

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


@dataclass(eq=False)
class Stages:
    """Where a panelled fit's tasks run, and how long each has taken."""

    workers: Workers
    processes: Processes | None
    progress: Progress
    # By stage, its own and its tasks', in the order in which they were handed out.
    seconds: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def on(
        cls, workers: Workers, progress: Progress, folder: Location, inputs: Sequence[str]
    ) -> "Stages":
        """Use the workers' processes, unless one cannot see the `folder` or the `inputs`."""
        if (processes := workers.in_processes()) is not None:
            mark = folder / f"reach-{uuid.uuid4().hex}"
            mark.write(b"")
            paths = [path for path in inputs if _exists(path)]
            probe = cls(workers, processes, lambda stage, share: None)
            found = probe.run("", partial(_unreachable, mark), [paths] * workers.count, (0, 0))
            mark.remove()
            if unreachable := next(filter(None, found), None):
                warn(
                    f"The workers cannot see {unreachable}, so the panels are fitted one at a time "
                    "from here. Put it on storage that they share, under the same path."
                )
                processes = None
        return cls(workers, processes, progress)

    def run(
        self,
        stage: str,
        function: Callable[[_Task, Workers], _Result],
        tasks: Sequence[_Task],
        span: tuple[float, float],
        costs: Sequence[float] | None = None,
    ) -> list[_Result]:
        """Return each task's result. The costliest start first, so that none is left to the end."""
        costs = [1.0] * len(tasks) if costs is None else costs
        order, timed = sorted(range(len(tasks)), key=lambda k: -costs[k]), partial(_timed, function)
        done: dict[int, tuple[_Result, float]] = {}

        total, share = sum(costs) or 1, 0.0

        def take(item: tuple[int, Any], result: tuple[_Result, float] | None) -> None:
            if result is None:
                raise InputError(
                    f"A task of the stage '{stage}' keeps killing its worker, most likely for lack "
                    "of memory. Give each worker more, or give a smaller --panel-size."
                )
            nonlocal share
            done[item[0]], share = result, min(share + costs[item[0]] / total, 1)
            self.progress(stage, span[0] + share * (span[1] - span[0]))

        began = time.perf_counter()
        self.progress(stage, span[0])
        if self.processes is None:
            for number in order:
                take((number, None), timed((number, tasks[number]), self.workers))
        else:
            self.processes.follow(timed, ((number, tasks[number]) for number in order), take)
        self.seconds[stage] = {
            "in_all": round(time.perf_counter() - began, 2),
            "tasks": [round(done[number][1], 2) for number in order],
        }
        return [done[number][0] for number in range(len(tasks))]


def _timed(
    function: Callable[[_Task, Workers], _Result], item: tuple[int, _Task], workers: Workers
) -> tuple[_Result, float]:
    began = time.perf_counter()
    return function(item[1], workers), time.perf_counter() - began


def _exists(path: str) -> bool:
    return Path(path).exists() or any(Path("/").glob(path.lstrip("/")))


def _unreachable(mark: Location, paths: Sequence[str], workers: Workers) -> str | None:
    """Name the first of the driver's places that this worker cannot see."""
    try:
        sees_folder = mark.read() is not None
    except Exception:  # Such as for want of credentials.
        sees_folder = False
    return next((p for p in paths if not _exists(p)), None) if sees_folder else str(mark.parent)
