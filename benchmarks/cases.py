"""Run systems back to back on the cases with withheld pixels, each as a whole process.

For example: python -m benchmarks.cases heaton-satellite --systems default gpboost
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import viirs_pair
from benchmarks.measure import (
    COMMAND,
    DATA,
    OUT,
    ROOT,
    engine_figures,
    measure,
    record,
    sampler_figures,
    solver_figures,
)
from spatial_core.validation.scores import gaussian_scores

CASES = ("heaton-satellite", "heaton-simulated", "viirs-swath", "amsr2-swath", "viirs-tile")
SEVERAL_DAYS = ("maharashtra", "alboran", "modis-month", "viirs-pair", "appeears")
OTHER_ENGINES = ("mra", "local", "shrinkage")
VARIANTS = {
    "default": [],
    "single-day": ["--engine", "multiscale"],
    "spacetime": ["--engine", "spacetime"],
    **{engine: ["--engine", engine] for engine in OTHER_ENGINES},
    "heat": ["--model", "dynamics=heat"],
    "one-worker": ["--workers", "1"],
    **{f"seed-{seed}": ["--seed", str(seed)] for seed in (1, 2)},
    "coarse-only": ["--model", "coarse_only=true"],
    "stationary": ["--model", "stationary=true"],
    "isotropic": ["--model", "anisotropy=false"],
    "no-interweaving": ["--model", "interweave=false"],
}


def prepare(case: str) -> tuple[Path, list[str]]:
    """The folder to run in, and `fill`'s arguments."""
    if case == "appeears":  # Nothing is withheld.
        return DATA / "granules" / "appeears", ["MYD11A1.061_1km_aid0001.nc"]
    if case == "viirs-pair":
        viirs_pair.write_case(OUT / case)
        return OUT / case, viirs_pair.ARGUMENTS
    return DATA / "cases" / case, json.loads((DATA / "cases" / "cases.json").read_text())[case]


def run_case(case: str, system: str, cap_seconds: float) -> dict[str, Any]:
    folder, arguments = prepare(case)
    if system == "gpboost":
        out = OUT / f"{case}-gpboost.csv"
        command = [sys.executable, "-m", "benchmarks.peer", folder, out, *arguments]
        cost = measure(command, ROOT, cap_seconds)
        if "seconds" not in cost:
            return cost
        truth, predicted = pd.read_csv(folder / "truth.csv.gz").value, pd.read_csv(out)
        scores = gaussian_scores(*(c.to_numpy() for c in (truth, predicted["mean"], predicted.sd)))
        return {name: round(value, 4) for name, value in scores.items()} | cost

    out = OUT / f"{case}-{system}.zarr"
    command = [COMMAND, "fill", *arguments, *VARIANTS[system], "--out", out]
    cost = measure(command, folder, cap_seconds)
    if "seconds" not in cost:
        return cost
    scorer = [sys.executable, DATA.parent / "tools" / "score.py", folder, out]
    scores = {} if case == "appeears" else json.loads(subprocess.check_output(scorer))
    if system in OTHER_ENGINES:
        return scores | cost | engine_figures(out)
    if system == "spacetime" or (case in SEVERAL_DAYS and system != "single-day"):
        return scores | cost | solver_figures(out)
    return scores | cost | ({} if case in SEVERAL_DAYS else sampler_figures(out, cost["seconds"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES + SEVERAL_DAYS)
    systems = [*VARIANTS, "gpboost"]
    parser.add_argument("--systems", nargs="+", choices=systems)
    parser.add_argument("--cap", type=float, default=3600, help="seconds allowed for each run")
    given = parser.parse_args()
    for case in given.cases:
        rival = {"appeears": []}.get(case, ["single-day" if case in SEVERAL_DAYS else "gpboost"])
        for system in given.systems or ["default", *rival]:
            record({"case": case, "system": system} | run_case(case, system, given.cap))


if __name__ == "__main__":
    main()
