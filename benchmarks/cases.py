"""Run systems back to back on the cases with withheld pixels, each as a whole process.

For example: python -m benchmarks.cases heaton-satellite --systems default gpboost
"""

import argparse
import json
import subprocess
import sys
from typing import Any

import pandas as pd

from benchmarks.measure import COMMAND, DATA, OUT, ROOT, measure, record, sampler_figures
from spatial_core.validation.scores import gaussian_scores

CASES = ("heaton-satellite", "heaton-simulated", "viirs-swath", "amsr2-swath", "viirs-tile")
VARIANTS = {
    "default": [],
    "one-worker": ["--workers", "1"],
    "coarse-only": ["--model", "coarse_only=true"],
    "stationary": ["--model", "stationary=true"],
    "isotropic": ["--model", "anisotropy=false"],
    "no-interweaving": ["--model", "interweave=false"],
}


def run_case(case: str, system: str, cap_seconds: float) -> dict[str, Any]:
    folder = DATA / "cases" / case
    arguments = json.loads((DATA / "cases" / "cases.json").read_text())[case]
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
    scores = json.loads(subprocess.check_output(scorer))
    return scores | cost | sampler_figures(out, cost["seconds"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    systems = [*VARIANTS, "gpboost"]
    parser.add_argument("--systems", nargs="+", choices=systems, default=["default", "gpboost"])
    parser.add_argument("--cap", type=float, default=2400, help="seconds allowed for each run")
    given = parser.parse_args()
    for case in given.cases:
        for system in given.systems:
            record({"case": case, "system": system} | run_case(case, system, given.cap))


if __name__ == "__main__":
    main()
