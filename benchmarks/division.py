"""How a fit's processor time divides among its stages, and how near each is to the kernel's limit.

    python -m benchmarks.division heaton-satellite maharashtra

The fit runs on one thread. A stage's limit is the time that its factorisations, solves and selected
inverses in lanes would take with every lane full, at the speed of `benchmarks.kernel` on a
64 × 64 tile, and with nothing else to do.
"""

import argparse
import contextlib
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
from spatial_core.flows.cli import main as command_line

from benchmarks import kernel
from benchmarks.cases import list_cases
from benchmarks.measure import OUT, record
from spatial_core.cluster.allocator import keep_freed_memory
from spatial_core.engines.shared.tracking import Tracker
from spatial_core.linalg.backend import algebra_seconds, one_thread
from spatial_core.linalg.lanes.factor import LaneFactor


class Meter:
    """Adds up each stage's seconds, those in factors and solves, and the least that those need."""

    def __init__(self, microseconds: dict[str, float]) -> None:
        self.stages: dict[str, Counter[str]] = defaultdict(Counter)
        self._rates, self._limit = microseconds, 0.0
        self._last = np.zeros(3)

    def watch(self, stack: contextlib.ExitStack) -> None:
        def after(owner: type, name: str, count: Callable[..., None]) -> None:
            original = getattr(owner, name)

            def wrapper(*arguments: Any, **options: Any) -> Any:
                result = original(*arguments, **options)
                count(*arguments, **options)
                return result

            stack.enter_context(patch.object(owner, name, wrapper))

        after(LaneFactor, "__init__", self._factorised)
        after(LaneFactor, "_substituted", self._solved)
        after(LaneFactor, "inverse", lambda factor: self._add("inverse", factor.filled))
        after(Tracker, "__init__", lambda *_: self._lap())
        after(Tracker, "lap", lambda _, stage: self.stages[stage].update(self._lap()))

    def _factorised(
        self, factor: Any, _: Any, values: np.ndarray, active: Any = None, *rest: Any, **more: Any
    ) -> None:
        factor.filled = factor.size * factor.lanes if active is None else np.count_nonzero(active)
        self._add("factorise", factor.filled)

    def _solved(self, factor: Any, b: np.ndarray, forward: bool, backward: bool) -> None:
        columns = b.size / (factor.size * factor.lanes)
        self._add("solve", factor.filled * columns * (forward + backward) / 2)

    def _add(self, operation: str, vertices: float) -> None:
        self._limit += 1e-6 * self._rates[operation] * vertices

    def _lap(self) -> dict[str, float]:
        now = np.array([time.perf_counter(), algebra_seconds(), self._limit])
        spent, self._last = now - self._last, now
        return dict(zip(("seconds", "in_algebra", "limit"), spent.tolist(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+")
    keep_freed_memory()
    with one_thread():
        rates = kernel.measure(64)
    for case in map(list_cases().__getitem__, parser.parse_args().cases):
        meter, out = Meter(rates), OUT / f"{case.name}-division.zarr"
        command = ["fill", *case.arguments, "--workers", "0", "--out", str(out)]
        with contextlib.ExitStack() as stack:
            meter.watch(stack)
            stack.enter_context(contextlib.chdir(case.folder))
            try:
                command_line(command)
            except SystemExit as end:
                if end.code:
                    raise
        stages = {
            stage: {name: round(value, 1) for name, value in own.items()}
            for stage, own in meter.stages.items()
        }
        record({"case": case.name, "division": stages})


if __name__ == "__main__":
    main()
