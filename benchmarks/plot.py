"""Draw docs/benchmarks.png from the latest result of each system on each case."""

import argparse
import json

from matplotlib.figure import Figure

from benchmarks.measure import OUT, ROOT
from benchmarks.revisions import WORKING_TREE


def _is_standard_run(row: dict[str, object]) -> bool:
    """Tell whether a result is a scored run of the working tree with a case's own arguments."""
    is_current = row.get("revision", WORKING_TREE.name) == WORKING_TREE.name
    return is_current and row.keys() >= {"system", "seconds", "crps"} and "options" not in row


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    latest: dict[str, dict[str, tuple[float, float]]] = {}
    for row in map(json.loads, (OUT / "results.jsonl").read_text().splitlines()):
        if _is_standard_run(row):
            latest.setdefault(row["case"], {})[row["system"]] = row["seconds"], row["crps"]
    compared = {case: systems for case, systems in latest.items() if "gpboost" in systems}
    figure = Figure(figsize=(3.8 * len(compared), 3.4), layout="constrained")
    panels = figure.subplots(1, len(compared), squeeze=False)[0]
    names = sorted({name for systems in compared.values() for name in systems})
    handles = {}
    for axes, (case, systems) in zip(panels, compared.items(), strict=True):
        for name, point in systems.items():
            style = "osD^vP*"[names.index(name)]
            (handles[name],) = axes.plot(*point, style, color=f"C{names.index(name)}")
        axes.margins(0.2)
        axes.set(title=case, xlabel="wall time (s)", ylabel="CRPS (lower is better)")
        axes.set_xlim(left=0)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=len(handles))
    figure.savefig(ROOT / "docs" / "benchmarks.png", dpi=90)


if __name__ == "__main__":
    main()
