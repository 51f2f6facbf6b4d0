"""The results of `inspect`, `verify`, `validate` and `matchup` as text."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from spatial_core.products.archive.verification import Finding
from spatial_core.validation.baseline import BASELINE
from spatial_core.validation.reference import PATCH_SIDE, PIXEL_SETS, describe_verdict
from spatial_core.validation.scores import OVERALL

from ..terminal import print_result

_PATTERNS = {
    "other-day": "under other days' clouds",
    "shifted": "under the day's own clouds, shifted",
    "boxes": "in boxes",
    "pixels": "at random",
}
_COLUMNS = {
    "n": ("Pixels", ","),
    "mae": ("MAE", "#.3g"),
    "rmse": ("RMSE", "#.3g"),
    "crps": ("CRPS", "#.3g"),
    "interval_score": ("Interval", "#.3g"),
    "coverage": ("Coverage", ".1%"),
    "skill": ("Skill", ".0%"),
}
_SOURCE_COLUMNS = {"n": _COLUMNS["n"], "bias": ("Bias", "+.2g")} | {
    key: _COLUMNS[key] for key in ("rmse", "crps", "coverage", "skill")
}
_REFERENCE_COLUMNS = {key: _SOURCE_COLUMNS[key] for key in ("n", "bias", "rmse")} | {
    "noise_sd": ("Noise", "#.3g"),
    "patch_rmse": ("Patch RMSE", "#.3g"),
    "patch_sd": ("Allowed", "#.3g"),
    "patch_coverage": ("Patch coverage", ".1%"),
}
_STEEPNESS_COLUMNS = {key: _COLUMNS[key] for key in ("n", "rmse", "crps")} | {
    "coverage_50": ("50%", ".1%"),
    "coverage": ("95%", ".1%"),
    "coverage_99": ("99%", ".1%"),
}
_MATCHUP_COLUMNS = {
    "n": ("Pairs", ","),
    **{key: _SOURCE_COLUMNS[key] for key in ("bias", "rmse")},
    "expected_rmse": ("Expected", "#.3g"),
    **{key: _COLUMNS[key] for key in ("crps", "coverage")},
}
_LABELS = {
    "band": "Steepness",
    "cells": "Cells",
    "station": "Station",
    "engine": "Engine",
    "stratum": "Distance",
    "source": "Source",
    "time_of_day": "Time",
    "pixels": "Its pixels",
}


def describe_granule(path: Path, summary: Mapping[str, Any]) -> str:
    units, mean, bounds = summary["units"], summary["mean_valid"], summary["bounds"]
    rows = {
        "reader": summary["reader"],
        "variable": summary["variable"] + (f" ({units})" if units else ""),
        "valid": f"{summary['n_valid']:,} pixels" + ("" if mean is None else f", mean {mean:.6g}"),
        "kept": f"{summary['n_kept']:,} pixels",
        "dropped": ", ".join(f"{why} {count:,}" for why, count in summary["dropped"].items()),
        "bounds": bounds and "west {:g}, south {:g}, east {:g}, north {:g}".format(*bounds),
        "time": summary["time_start"] and f"{summary['time_start']} to {summary['time_end']}",
    }
    return "\n".join([str(path), *(f"  {name:10}{text or 'none'}" for name, text in rows.items())])


def print_findings(findings: Iterable[Finding]) -> bool:
    """Print each finding as it comes, then a verdict, and return whether nothing is damaged."""
    whole = damaged = 0
    for finding in findings:
        for fault in finding.faults:
            print_result(f"DAMAGED {finding.place}: {fault}")
        for remark in finding.remarks:
            print_result(f"Note: {finding.place}: {remark}")
        damaged += bool(finding.faults)
        whole += finding.is_product and not finding.faults
    verdict = f"{whole} product{' is' if whole == 1 else 's are'} whole."
    if damaged:
        verdict += f" Damaged: {damaged}. Delete what is damaged, and run or backfill its day."
    print_result(verdict)
    return not damaged


def describe_validation(validation: Mapping[str, Any]) -> str:
    rows, days = validation["rows"], validation["days"]
    overall = [row for row in rows if row["stratum"] == OVERALL]
    bands = sorted((r for r in rows if r["stratum"] != OVERALL), key=lambda r: r["distance_from"])
    how = " or ".join(_PATTERNS[name] for name in validation["holdout"].split(", "))
    when = days[0] if len(days) == 1 else f"{len(days)} days"
    units = f" Errors are in {validation['units']}." if validation["units"] not in ("", "1") else ""
    histograms = [[row["engine"], *(f"{n / row['n']:.0%}" for n in row["pit"])] for row in overall]
    lines = [
        f"Withheld {validation['share']:.0%} of the observed cells of {when}, {how}.{units}",
        "",
        *_scores(overall, ["engine"]),
        "",
        "By distance from the nearest observation that day:",
        *_scores(bands, ["stratum", "engine"]),
        "",
        "By how steep the map is, with the coverage of three intervals:",
        *_scores(_by_steepness(overall), ["engine", "band"], _STEEPNESS_COLUMNS),
        "",
        *_by_source(overall),
        *_against_reference(overall),
        "PIT histogram, flat at 10% if the predicted distributions are right:",
        *_table(histograms, 1),
        "",
        f"`{BASELINE}` copies the nearest observed cell. Skill is the share of its CRPS saved.",
        "Lower errors and interval scores are better, and coverage should be near 95%.",
    ]
    lines += [
        f"The fit of {engine} has NOT converged. Try a higher --effort."
        for engine, fit in validation["fits"].items()
        if not fit["converged"]
    ]
    return "\n".join(lines + reference_verdicts(validation))


def describe_matchup(rows: Sequence[Mapping[Any, Any]], units: str) -> str:
    def table(group: tuple[str, ...], key: str) -> list[str]:
        own = [{**row, key: " ".join(row["name"].split())} for row in rows if row["group"] in group]
        return _scores(own, [key], _MATCHUP_COLUMNS)

    in_units = f" Errors are in {units}." if units not in ("", "1") else ""
    return "\n".join(
        [
            f"{rows[0]['n']:,} pairs of a station's day and its cell.{in_units}",
            "",
            *table(("all", "cells"), "cells"),
            "",
            *table(("station",), "station"),
            "",
            "Bias is the map less the reading. If the SDs are right, RMSE is near Expected, and",
            "coverage near 95%.",
        ]
    )


def reference_verdicts(validation: Mapping[str, Any], only_failures: bool = False) -> list[str]:
    """Say whether each engine's map follows the reference."""
    words = {True: "PASSED", None: "NOT JUDGED", False: "FAILED"}
    return [
        f"{words[fit['passed']]} ({row['engine']}): {describe_verdict(fit)}"
        for row in validation["rows"]
        if (fit := row.get("reference")) and (fit["passed"] is False or not only_failures)
    ]


def _by_steepness(overall: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    fitted = [row for row in overall if row["steepness"]]
    return [{**row, **own} for row in fitted for own in ({"band": OVERALL}, *row["steepness"])]


def _by_source(overall: Sequence[Mapping[str, Any]]) -> list[str]:
    if len(sources := overall[0]["sources"]) == 1:
        return []
    rows = [{**row, **row["sources"][index]} for index in range(len(sources)) for row in overall]
    timed = any(each["time_of_day"] != "any" for each in sources)
    keys = ["source", *["time_of_day"] * timed, "engine"]
    heading = "By source, each predicted with its own offset and noise:"
    return [heading, *_scores(rows, keys, _SOURCE_COLUMNS), ""]


def _against_reference(overall: Sequence[Mapping[str, Any]]) -> list[str]:
    lines = []
    for row in overall:
        if fit := row["reference"]:
            rows = [each | {"pixels": PIXEL_SETS[each["pixels"]]} for each in fit["rows"]]
            lines += [
                f"The map of {row['engine']} against the reference, {fit['source']}, in single "
                f"pixels and in patches of {PATCH_SIDE} by {PATCH_SIDE} cells:",
                *_scores(rows, ["pixels"], _REFERENCE_COLUMNS),
                "",
            ]
    return lines


def _scores(
    rows: Sequence[Mapping[str, Any]],
    keys: list[str],
    columns: Mapping[str, tuple[str, str]] = _COLUMNS,
) -> list[str]:
    head = [*(_LABELS[key] for key in keys), *(title for title, _ in columns.values())]
    body = [
        [row[key] for key in keys]
        + ["" if row[k] is None else format(row[k], form) for k, (_, form) in columns.items()]
        for row in rows
    ]
    return _table([head, *body], len(keys))


def _table(rows: Sequence[Sequence[str]], word_columns: int) -> list[str]:
    """Align the first `word_columns` to the left, and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = ["<" if index < word_columns else ">" for index in range(len(widths))]
    return [
        "  ".join(f"{cell:{side}{w}}" for cell, side, w in zip(row, sides, widths, strict=True))
        for row in rows
    ]
