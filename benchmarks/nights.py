"""Backfill simulated nights through faults, then again undisturbed, and compare the two.

For example: python -m benchmarks.nights --nights 30
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import suppress
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import psutil

from benchmarks.figures import read_provenance
from benchmarks.measure import COMMAND, OUT, kill_processes, record
from benchmarks.simulated_earthdata import SEARCH, Earthdata
from spatial_core import open_product
from spatial_core.simulation import Overpass, Sea, write_granule

FIRST_DAY = date(2024, 6, 1)
RECIPE = """\
version: 1
title: SIMULATED sea surface temperature
sources:
  - {name: first, cmr: {short_name: FIRST}}
  - {name: second, cmr: {short_name: SECOND}}
grid: {bbox: [-62.8, 37.9, -61.2, 39.1], resolution: 0.025, mask: none}
fit: {effort: quick}
operation: {checkpoint_seconds: 0.5}
"""
_BIAS_KELVIN = 0.4
_NIGHTS_BETWEEN_FLOW_KILLS, _NIGHTS_BETWEEN_WORKER_KILLS = 5, 3
_MOST_STARTS, _LONGEST_SECONDS = 30, 3600


def stock_archive(archive: Earthdata, nights: int, folder: Path, faults: Counter[str]) -> None:
    """Simulate each night's granules and add them to the archive, counting the faults planted.

    Some nights lack a sensor, and some have a third granule that is corrupt.
    """
    rng = np.random.default_rng(0)
    for night in range(nights):
        sea = Sea.around(-62, 38.5, rng)
        midnight = datetime.combine(FIRST_DAY + timedelta(days=night), datetime.min.time())
        for sensor, hour in (("FIRST", 6), ("SECOND", 13)):
            if night % 7 == (3 if sensor == "FIRST" else 6):
                faults["missing sensors"] += 1
                continue
            start, bias = midnight + timedelta(hours=hour), _BIAS_KELVIN * (sensor == "SECOND")
            overpass = Overpass(start, 10, (80, 80), 2.2, 0.4, f"SIMULATED_{sensor}", bias)
            write_granule(sea, overpass, folder / "made.nc", rng)
            archive.add(sensor, overpass.file_name, start, (folder / "made.nc").read_bytes())
        if night % 4 == 1:
            truncated = (folder / "made.nc").read_bytes()[:5000]
            archive.add("FIRST", f"corrupt-{night}.nc", midnight + timedelta(hours=9), truncated)
            faults["corrupt granules"] += 1


def plant_server_errors(archive: Earthdata, nights: int) -> None:
    """Make about 30% of the downloads fail once, and one search fail for each night."""
    rng = np.random.default_rng(1)
    for name in archive.records:
        if rng.random() < 0.3:
            archive.faults[name] = [[429, 500, 503, "short", "garbled"][rng.integers(5)]]
    for _ in range(nights):
        fault = [429, 504, "timed out", "short", "garbled"][rng.integers(5)]
        archive.faults[SEARCH] += [None] * int(rng.integers(2, 6)) + [fault]


class WatchedBackfill:
    """A `backfill` command whose peak memory is noted night by night.

    If `faults` is given, the command and its workers are killed on some nights, and the kills are
    counted there.
    """

    def __init__(self, folder: Path, root: str, nights: int, faults: Counter[str] | None) -> None:
        self.root, self._folder, self._faults = folder / root, folder, faults
        last = FIRST_DAY + timedelta(days=nights - 1)
        self._command = [COMMAND, "backfill", "sst.yaml", "--root", root]
        self._command += ["--start", str(FIRST_DAY), "--end", str(last), "--workers", "2"]
        self.peak_mib = np.zeros(nights + 1)
        self._nights_hit: set[int] = set()
        self._rng = np.random.default_rng(2)

    def run(self, environment: dict[str, str]) -> float:
        """Start the command again after each kill until it finishes, and return the seconds."""
        began = time.perf_counter()
        for _ in range(_MOST_STARTS):
            with (OUT / "last.log").open("a") as log:
                process = psutil.Popen(
                    self._command, cwd=self._folder, env=environment, stdout=log, stderr=log
                )
                self._watch(process, began + _LONGEST_SECONDS)
            if process.wait() == 0:
                return time.perf_counter() - began
            if process.returncode > 0:
                raise SystemExit(f"The backfill failed: see {OUT / 'last.log'}")
        raise SystemExit("The backfill never ended.")

    def _watch(self, process: psutil.Popen, deadline: float) -> None:
        night_began, night = time.perf_counter(), -1
        while process.poll() is None:
            time.sleep(0.1)
            done = len(list(self.root.glob("stac/sst/????-??-??.json")))
            if done != night:
                night_began, night, delay = time.perf_counter(), done, self._rng.uniform(0, 3)
            with suppress(psutil.NoSuchProcess):
                tree = [process, *process.children(recursive=True)]
                memory = sum(member.memory_info().rss for member in tree) / 2**20
                self.peak_mib[night] = max(self.peak_mib[night], memory)
                if time.perf_counter() > deadline:
                    kill_processes(tree)
                    raise SystemExit("The backfill took over an hour.")
                if night not in self._nights_hit and time.perf_counter() > night_began + delay:
                    self._kill_if_due(night, tree)

    def _kill_if_due(self, night: int, tree: list[psutil.Process]) -> None:
        """Kill the whole flow or one worker, if this night is due for either."""
        if self._faults is None or not night:
            return
        if night % _NIGHTS_BETWEEN_FLOW_KILLS == 2:
            kill_processes(tree)
            self._faults["killed flows"] += 1
            subprocess.run([COMMAND, "verify", self.root], check=True, capture_output=True)
        elif night % _NIGHTS_BETWEEN_WORKER_KILLS == 0:
            workers = [each for each in tree if "dask_worker" in " ".join(each.cmdline())]
            if not workers:
                return
            kill_processes(workers[-1:])
            self._faults["killed workers"] += 1
        self._nights_hit.add(night)


def fitted_days(root: Path) -> list[dict]:
    """Return the provenance of each day that a root has published."""
    stores = sorted(root.glob("products/sst/*.zarr"))
    provenances = map(read_provenance, stores)
    return [day for provenance in provenances for day in provenance["days"].values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, default=30)
    nights, faults = parser.parse_args().nights, Counter[str]()
    OUT.mkdir(exist_ok=True)
    (OUT / "last.log").write_text("")
    with tempfile.TemporaryDirectory() as scratch, Earthdata() as archive:
        folder = Path(scratch)
        environment = os.environ | archive.environment | {"TMPDIR": scratch}
        (folder / "sst.yaml").write_text(RECIPE)
        stock_archive(archive, nights, folder, faults)
        plant_server_errors(archive, nights)

        def pending_errors() -> int:
            return sum(fault is not None for each in archive.faults.values() for fault in each)

        before, disturbed = pending_errors(), WatchedBackfill(folder, "disturbed", nights, faults)
        seconds = disturbed.run(environment)
        faults["server errors"] = before - pending_errors()
        archive.faults.clear()
        undisturbed = WatchedBackfill(folder, "undisturbed", nights, None)
        undisturbed_seconds = undisturbed.run(environment)

        verdict = subprocess.run(
            [COMMAND, "verify", disturbed.root], capture_output=True, text=True
        )
        first, second = (open_product(each.root, "sst").load() for each in (disturbed, undisturbed))
        days = fitted_days(disturbed.root)
        sources = [source for day in days for source in day["parameters"]["sources"].items()]
        biases = [fitted["bias"] for name, fitted in sources if name.startswith("second")]
        third = nights // 3

        def peaks_by_third(backfill: WatchedBackfill) -> list[int]:
            peaks = backfill.peak_mib[1:nights]
            return [round(peaks[start : start + third].max()) for start in (0, third, 2 * third)]

        record(
            {
                "case": "simulated-nights",
                "nights": nights,
                "faults": dict(faults),
                "resumed": sum("resumed_after_sweeps" in day["timings"] for day in days),
                "verify": verdict.stdout.strip(),
                "same_bits": first.equals(second),
                "bias_range": [round(edge(biases), 3) for edge in (min, max)],
                "seconds": [round(seconds), round(undisturbed_seconds)],
                "peak_mib_by_thirds": [peaks_by_third(disturbed), peaks_by_third(undisturbed)],
            }
        )


if __name__ == "__main__":
    main()
