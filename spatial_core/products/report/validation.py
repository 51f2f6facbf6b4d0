"""The Validation section: how well the map predicted observations that were withheld from it."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from spatial_core.products.report import charts
from spatial_core.products.report.blocks import (
    Badge,
    Cell,
    Facts,
    Folded,
    Gallery,
    Heading,
    Notice,
    PageBlock,
    Picture,
    Section,
    TableBlock,
    Text,
    Tone,
)
from spatial_core.products.report.day import ReportedDay
from spatial_core.products.report.wording import (
    MISSING,
    number,
    percent,
    shown_units,
    with_time_of_day,
    with_units,
)
from spatial_core.validation.baseline import BASELINE
from spatial_core.validation.reference import PATCH_SIDE, PIXEL_SETS, describe_verdict
from spatial_core.validation.scores import OVERALL
from spatial_core.validation.thresholds import overall_scores

NOMINAL_COVERAGE = 0.95
SKILL = (
    "The share of the error (CRPS) of copying the nearest observation that is saved. 0 is no "
    "better, and 100% is perfect."
)
COVERAGE = "The share of withheld values inside their 95% intervals. It should be near 95%."

_TITLE = "Validation"
# Withheld values come in patches, so coverage strays further than their count would suggest.
_LEAST_COVERAGE, _MOST_COVERAGE = 0.9, 0.99
_HOLDOUTS = {
    "other-day": "under another day's gaps",
    "shifted": "under a shifted copy of the gaps",
    "boxes": "in random boxes",
    "pixels": "as single cells",
}
_GLOSSARY = {
    "RMSE, MAE": "The root mean square and the mean absolute error. Lower is better.",
    "Bias": "The mean error.",
    "CRPS": "An error that judges the estimate and its SD together. Lower is better.",
    "Interval score": "The 95% interval's width, plus a penalty for each miss. Lower is better.",
    "Coverage": COVERAGE,
    "Skill": SKILL,
    BASELINE: "The baseline, which copies the nearest observation.",
}
_TONES: dict[bool | None, Tone] = {True: "good", None: "plain", False: "bad"}
_VERDICTS: dict[bool | None, Cell] = {
    True: Badge("passed", "good"),
    None: MISSING,
    False: Badge("failed", "bad"),
}

Row = dict[str, Any]


def validation_section(day: ReportedDay) -> Section:
    record = day.provenance.get("validation", {})
    if "skipped" in record:
        return Section(_TITLE, [Text(f"Validation was skipped: {record['skipped']}")])
    if not (scores := dict(overall_scores(record))):
        remedy = "To score it on withheld data, make it with spatial-core validate."
        return Section(_TITLE, [Text(f"This product was not validated. {remedy}")])
    rows, units = record["rows"], shown_units(record["units"])
    overall = [row for row in rows if row["stratum"] == OVERALL]
    banded = [row for row in rows if row["stratum"] != OVERALL]
    blocks: list[PageBlock] = [_verdict(scores, units), Text(_method(record, scores))]
    if fit := scores.get("reference"):
        blocks.insert(0, Notice(describe_verdict(fit), _TONES[fit["passed"]]))
    if unconverged := [name for name, own in record["fits"].items() if not own["converged"]]:
        names = ", ".join(unconverged)
        blocks.append(Notice(f"The fit for these scores did not converge: {names}.", "warning"))
    blocks.append(_table(overall, units, ("rmse", "coverage", "skill")))
    blocks.append(Gallery([*_by_distance(banded, units), *_calibration(scores)]))
    blocks += [
        *_by_steepness(overall, units),
        *_by_source(overall, units),
        *_against_reference(overall, units),
    ]
    every = ("n", "rmse", "mae", "bias", "crps", "interval_score", "coverage", "skill")
    seconds = {name: number(own["seconds"], "s") for name, own in record["fits"].items()}
    times = Text("Time to fit: " + ", ".join(map(" ".join, seconds.items())) + ".")
    blocks.append(Folded("All scores, by distance", [_table(rows, units, every), times]))
    return Section(_TITLE, [*blocks, Folded("What the scores mean", [Facts(_GLOSSARY)])])


def _verdict(scores: Row, units: str) -> Notice:
    skill, coverage, sound = scores["skill"], scores["coverage"], True
    sentences = [f"Withheld values were predicted with an RMSE of {number(scores['rmse'], units)}."]
    if (scores.get("reference") or {}).get("passed") is False:
        return Notice(f"{sentences[0]} Single pixels can hide how far the map is off.", "warning")
    if skill is not None:
        sound = skill > 0
        sentences.append(
            f"By CRPS the map is {percent(abs(skill))} {'better' if sound else 'worse'} than "
            "copying the nearest observation."
        )
    if coverage is not None:
        judgement = "about right"
        if not _LEAST_COVERAGE <= coverage <= _MOST_COVERAGE:
            judgement, sound = "too small" if coverage < _LEAST_COVERAGE else "too large", False
        sentences.append(
            f"Its 95% intervals held {percent(coverage)} of them, so its SDs are {judgement}."
        )
    return Notice(" ".join(sentences), "good" if sound else "warning")


def _method(record: dict[str, Any], scores: Row) -> str:
    how = " or ".join(_HOLDOUTS.get(kind, kind) for kind in record["holdout"].split(", "))
    days = record["days"]
    when = (
        f"on {days[0]}" if len(days) == 1 else f"on {len(days):,} days from {days[0]} to {days[-1]}"
    )
    return (
        f"{percent(record['share'])} of the observed cells {when} were withheld, {how}. The rest "
        f"were fitted at the effort {record['effort']}, and {scores['n']:,} values scored."
    )


def _by_steepness(overall: list[Row], units: str) -> list[PageBlock]:
    if not (engines := [row for row in overall if row.get("steepness")]):
        return []
    rows = [
        own | {"name": _named(own["band"].capitalize(), row, engines)}
        for row in engines
        for own in (row | {"band": OVERALL}, *row["steepness"])
    ]
    keys = ("n", "rmse", "coverage_50", "coverage", "coverage_99")
    meaning = (
        "Intervals can be right on average, yet too narrow at fronts and too wide elsewhere. The "
        "three coverages should be near 50%, 95% and 99% in each row."
    )
    table = _table(rows, units, keys, "Where the map is", itemgetter("name"))
    return [Heading("By steepness"), Text(meaning), table]


def _by_source(overall: list[Row], units: str) -> list[PageBlock]:
    if len(overall[0].get("sources", [])) < 2:
        return []
    engines = [row for row in overall if row["engine"] != BASELINE]
    rows = [
        own | {"name": _named(with_time_of_day(own["source"], own["time_of_day"]), row, engines)}
        for row in engines
        for own in row["sources"]
    ]
    keys = ("n", "rmse", "bias", "coverage", "skill")
    return [
        Heading("By source"),
        Text("Each source's withheld values are predicted with its own offset and noise."),
        _table(rows, units, keys, "Source", itemgetter("name")),
    ]


def _against_reference(overall: list[Row], units: str) -> list[PageBlock]:
    if not (engines := [row for row in overall if row.get("reference")]):
        return []
    rows = [
        own | {"name": _named(PIXEL_SETS[own["pixels"]].capitalize(), row, engines)}
        for row in engines
        for own in row["reference"]["rows"]
    ]
    keys = ("n", "rmse", "bias", "noise_sd", "patch_rmse", "patch_sd", "patch_coverage", "passed")
    source = engines[0]["reference"]["source"]
    meaning = (
        f"The map itself, with no offset added, is compared with {source}. Noise averages out in "
        f"patches of {PATCH_SIDE} × {PATCH_SIDE} cells, so what is left is the map's own error. "
        "It should be no more than the SDs allow."
    )
    table = _table(rows, units, keys, "Its values", itemgetter("name"))
    return [Heading("Against the reference"), Text(meaning), table]


def _named(name: str, row: Row, engines: list[Row]) -> str:
    return f"{name}, {row['engine']}" if len(engines) > 1 else name


def _engine_and_band(row: Row) -> str:
    return row["engine"] + ("" if row["stratum"] == OVERALL else f", {row['stratum']}")


def _table(
    rows: list[Row],
    units: str,
    keys: tuple[str, ...],
    heading: str = "Engine",
    name_of: Callable[[Row], str] = _engine_and_band,
) -> TableBlock:
    columns: dict[str, tuple[str, Callable[[Any], Cell]]] = {
        "n": ("Values", "{:,}".format),
        "rmse": (with_units("RMSE", units), number),
        "mae": ("MAE", number),
        "bias": ("Bias", number),
        "crps": ("CRPS", number),
        "interval_score": ("Interval score", number),
        "coverage": ("Coverage", percent),
        "coverage_50": ("Coverage of 50%", percent),
        "coverage_99": ("Coverage of 99%", percent),
        "skill": ("Skill", percent),
        "noise_sd": ("Noise SD", number),
        "patch_rmse": ("RMSE of patches", number),
        "patch_sd": ("Allowed", number),
        "patch_coverage": ("Coverage of patches", percent),
        "passed": ("Verdict", _VERDICTS.__getitem__),
    }
    cells = [(name_of(row), *(columns[key][1](row[key]) for key in keys)) for row in rows]
    return TableBlock((heading, *(columns[key][0] for key in keys)), cells)


def _by_distance(rows: list[Row], units: str) -> Iterator[Picture]:
    bands = list(dict.fromkeys(row["stratum"] for row in rows))
    if len(bands) < 2:
        return
    length = "km" if bands[0].endswith(" km") else ""
    ticks = [band.removesuffix(" km") for band in bands]
    x_label = with_units("Distance from an observation", length)
    for key, name, y_label, target, caption in (
        ("rmse", "Error", with_units("RMSE", units), None, "Lower is better."),
        ("coverage", "Coverage", "Coverage", NOMINAL_COVERAGE, "It should follow the dashed line."),
    ):
        series: dict[str, np.ndarray] = {}
        for row in rows:
            values = series.setdefault(row["engine"], np.full(len(bands), np.nan))
            values[bands.index(row["stratum"])] = row[key]
        alt = (
            f"Chart of {y_label} in {len(bands)} bands of distance, as in the table of all scores."
        )
        image = charts.by_category(ticks, series, x_label, y_label, target)
        yield Picture(image, f"{name} by depth of gap", alt, caption)


def _calibration(scores: Row) -> Iterator[Picture]:
    if sum(counts := scores["pit"]):
        yield Picture(
            charts.calibration(counts),
            "Where withheld values fell",
            f"Histogram of their percentiles, with the counts {', '.join(map(str, counts))}.",
            "Flat is ideal. A U means SDs too small, a hump SDs too large, and a slope a bias.",
        )
