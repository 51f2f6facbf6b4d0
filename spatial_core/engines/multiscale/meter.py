"""Progress reports, and where the time and the bytes went."""

from collections import defaultdict
from time import perf_counter

from spatial_core.cluster.workers import Workers
from spatial_core.engines.interface import Progress
from spatial_core.engines.multiscale.schedule import Schedule

# Rough costs in sweeps.
_COSTS = {"start": 12, "warm-up": 40, "updates": 32, "sweeps": 1}
_LABELS = {"start": "finding the mode", "updates": "sampling", "sweeps": "sampling"}


class Meter:
    def __init__(self, progress: Progress, workers: Workers) -> None:
        self._progress, self._workers = progress, workers
        self._began = self._last = perf_counter()
        self._first_usage = self._last_usage = workers.usage
        self._totals: dict[str, float] = defaultdict(float)
        self._shown, self._remaining, self._labels = 0.0, 1.0, _LABELS
        progress("meshing", 0.0)

    def expect(self, schedule: Schedule, sweeps: int, chains_to_start: int) -> None:
        """Say what is still to come. The share done never goes back; its pace changes."""
        start = schedule.newton_steps * _COSTS["start"]
        start += schedule.warm_up_updates * _COSTS["warm-up"]
        each = _COSTS["sweeps"] + _COSTS["updates"] / schedule.sweeps_per_update
        self._remaining = chains_to_start * start + sweeps * each

    def prolonged(self) -> None:
        self._labels = _LABELS | dict.fromkeys(("updates", "sweeps"), "sampling on, to converge")

    def tick(self, stage: str) -> None:
        """One step of this stage has ended."""
        now, usage = perf_counter(), self._workers.usage
        self._totals[stage] += now - self._last
        if stage == "sweeps":
            used = usage - self._last_usage
            self._totals["sweeps_serial"] += now - self._last - used.waiting_seconds
            self._totals["sweeps_bytes"] += used.bytes_moved
        self._last, self._last_usage = now, usage
        cost = _COSTS.get(stage, 0)
        self._shown += (1 - self._shown) * cost / max(self._remaining, cost + 1)
        self._remaining -= cost
        self._progress(self._labels.get(stage, stage), self._shown)

    def note(self, name: str, value: float) -> None:
        self._totals[name] = value

    def finish(self) -> dict[str, float]:
        """Seconds by stage, and totals for the workers."""
        self._progress("done", 1.0)
        used, total = self._workers.usage - self._first_usage, perf_counter() - self._began
        return self._totals | {
            "total": total,
            "serial": total - used.waiting_seconds,
            "workers_busy": used.busy_seconds,
            "workers_algebra": used.algebra_seconds,
            "bytes_moved": used.bytes_moved,
        }
