"""Running a whole command under a time cap, and recording what it cost."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import xarray as xr

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SPATIAL_CORE_DATA", ROOT.parent / "shared" / "data")).resolve()
OUT = ROOT / "benchmarks" / "out"
COMMAND = str(Path(sys.executable).with_name("spatial-core"))


def measure(
    command: Sequence[object], folder: Path, cap_seconds: float, every_seconds: float = 0.25
) -> dict[str, Any]:
    """Wall time, and the peak of the resident memory summed over all the command's processes."""
    OUT.mkdir(exist_ok=True)
    log, peak, began = OUT / "last.log", 0, time.perf_counter()
    with log.open("w") as output:
        process = psutil.Popen(list(map(str, command)), cwd=folder, stdout=output, stderr=output)
        while process.poll() is None:
            family = [process]
            with suppress(psutil.NoSuchProcess):
                family += process.children(recursive=True)
                peak = max(peak, sum(member.memory_info().rss for member in family))
            if time.perf_counter() - began > cap_seconds:
                for member in family:
                    with suppress(psutil.NoSuchProcess):
                        member.kill()
                return {"unfinished_after_seconds": cap_seconds}
            time.sleep(every_seconds)
    if process.returncode:
        sys.exit(f"{command} failed:\n{log.read_text()}")
    return {"seconds": round(time.perf_counter() - began, 1), "peak_gib": round(peak / 2**30, 2)}


def sampler_figures(product: Path, seconds: float) -> dict[str, Any]:
    """Convergence and costs, from a one-day product's provenance."""
    provenance = json.loads(xr.open_zarr(product).attrs["provenance"])
    (day,) = provenance["days"].values()
    convergence, timings, settings = day["convergence"], day["timings"], day["settings"]
    sweeps, ess = settings["chains"] * settings["sweeps"], convergence["field"]["ess_median"]
    return {
        "observations": day["n_obs"],
        "vertices": [scale["vertices"] for scale in settings["scales"]],
        "nodes": settings["scales"][-1]["nodes"],
        "sweeps": sweeps,
        "ess": ess,
        "deep_ess": convergence["deepest_gaps"]["ess_median"],
        "rhat_95": convergence["field"]["rhat_95th_percentile"],
        "deep_rhat_95": convergence["deepest_gaps"]["rhat_95th_percentile"],
        "parameter_ess": convergence["parameters"]["ess_median"],
        "draws_per_second": round(ess / seconds, 2),
        "algebra_share": round(timings["workers_algebra"] / timings["workers_busy"], 2),
        "seconds_per_sweep": round(timings["sweeps"] / sweeps, 3),
        "serial_seconds_per_sweep": round(timings["sweeps_serial"] / sweeps, 3),
        "megabytes_per_sweep": round(timings["sweeps_bytes"] / sweeps / 1e6, 1),
        "stage_seconds": {k: round(v, 1) for k, v in timings.items() if "bytes" not in k},
        "ingest_seconds": provenance["timings"]["ingest"],
    }


def solver_figures(product: Path) -> dict[str, Any]:
    """The same for the space-time engine, from the product's last day."""
    *_, day = json.loads(xr.open_zarr(product).attrs["provenance"])["days"].values()
    iterations = xr.open_zarr(product, group="diagnostics").solve_iterations[-1].dropna("solve")
    return {
        "days_used": len(day["settings"]["days_used"]),
        "vertices": [scale["vertices"] for scale in day["settings"]["scales"]],
        "converged": day["convergence"]["converged"],
        "newton_steps": day["convergence"]["newton_steps"],
        "iterations": iterations.values.astype(int).tolist(),
        "stage_seconds": {k: round(v, 1) for k, v in day["timings"].items() if "bytes" not in k},
    }


def engine_figures(product: Path) -> dict[str, Any]:
    """What any engine chose and found, on the product's last day."""
    *_, day = json.loads(xr.open_zarr(product).attrs["provenance"])["days"].values()
    seconds = {k: round(v, 1) for k, v in day["timings"].items() if "bytes" not in k}
    found = {key: day[key] for key in ("settings", "convergence", "parameters")}
    return found | {"stage_seconds": seconds}


def record(row: dict[str, Any]) -> None:
    """Print a result and add it to results.jsonl."""
    commit = subprocess.run(
        ["git", "describe", "--always", "--dirty"], cwd=ROOT, capture_output=True, text=True
    )
    line = json.dumps(row | {"commit": commit.stdout.strip(), "cores": os.cpu_count()})
    print(line, flush=True)
    OUT.mkdir(exist_ok=True)
    with (OUT / "results.jsonl").open("a") as results:
        print(line, file=results)
