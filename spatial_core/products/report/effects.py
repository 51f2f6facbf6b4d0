"""The Covariates and Sources sections: coefficients, biases, outliers and steps at stations."""

import re
from collections import defaultdict
from typing import Any

import numpy as np

from spatial_core.problem import Z_95
from spatial_core.products.report import charts
from spatial_core.products.report.blocks import (
    Badge,
    Cell,
    Folded,
    Gallery,
    Heading,
    PageBlock,
    Picture,
    Section,
    TableBlock,
    Text,
    folded_if_long,
)
from spatial_core.products.report.day import ReportedDay
from spatial_core.products.report.wording import (
    MISSING,
    counted,
    digits_between,
    number,
    percent,
    span,
    with_time_of_day,
    with_units,
)
from spatial_core.sources import SourceRecord, read_sources

_CLASS = re.compile(r"(.*): (-?\d+) against (-?\d+)")
_MOST_ROWS_UNFOLDED = 12

Coefficients = dict[str, dict[str, Any]]


def covariates_section(day: ReportedDay) -> Section:
    terms: Coefficients = day.record.get("coefficients", {})
    trend = {name: each for name, each in terms.items() if name.startswith("(")}
    covariates = {name: each for name, each in terms.items() if name not in trend}
    blocks: list[PageBlock] = [Text("No covariates were used.")]
    if covariates:
        meaning = Text(
            "An effect is the change in the field for one unit of a covariate, or for a class "
            "against the reference class, with all else the same. It is unclear if its 95% "
            "interval includes zero."
        )
        label = f"{len(covariates)} effects in figures"
        blocks = [
            meaning,
            folded_if_long(label, _coefficient_table(covariates, day), _MOST_ROWS_UNFOLDED),
        ]
        if "panels" in day.record.get("settings", {}):
            blocks.insert(1, Text("Each panel has its own. These are the best observed panel's."))
        if pictures := _class_charts(covariates, day):
            blocks.append(Gallery(pictures))
    if trend:
        meaning = Text("The level at the centre, and slopes for one unit of the grid's axes.")
        blocks.append(Folded("The trend", [meaning, _coefficient_table(trend, day)]))
    return Section("Covariates", blocks if terms else [])


def _coefficient_table(terms: Coefficients, day: ReportedDay) -> TableBlock:
    rows = [
        (
            _term_name(name, day),
            number(each["mean"], "", digits_between(each["lower"], each["upper"])),
            span(each["lower"], each["upper"]),
            MISSING if name == "(intercept)" else _sign(each["lower"], each["upper"]),
        )
        for name, each in terms.items()
    ]
    return TableBlock(
        ("Term", with_units("Effect", day.fitted_units), "95% interval", "Sign"), rows
    )


def _term_name(name: str, day: ReportedDay) -> str:
    units = day.settings.get("covariates", {}).get(name, {}).get("units")
    return f"{name}, per {units}" if units and units != "1" else name


def _sign(lower: float | None, upper: float | None) -> Cell:
    if lower is None or upper is None or lower <= 0 <= upper:
        return "unclear"
    return Badge("raises" if lower > 0 else "lowers")


def _class_charts(terms: Coefficients, day: ReportedDay) -> list[Picture]:
    """Chart each categorical covariate apart, since only its own classes share their units."""
    groups: dict[tuple[str, str], dict[str, list[float]]] = defaultdict(dict)
    for name, each in terms.items():
        if found := _CLASS.fullmatch(name):
            ends = [each[key] for key in ("mean", "lower", "upper")]
            groups[found[1], found[3]][f"class {found[2]}"] = ends
    x_label = with_units("Effect", day.fitted_units)
    return [
        Picture(
            charts.intervals(list(classes), np.array(list(classes.values()), float), x_label),
            f"{category}, against class {reference}",
            f"Chart of the effects of {len(classes)} classes of {category}, as in the table.",
            "Lines are 95% intervals.",
        )
        for (category, reference), classes in groups.items()
        if len(classes) > 1
    ]


def sources_section(day: ReportedDay) -> Section:
    records = read_sources(day.parameters.get("sources", {}))
    blocks: list[PageBlock] = []
    if len(records) > 1:
        units = day.fitted_units
        headings = (
            "Source",
            with_units("Bias", units),
            "95% interval",
            with_units("Noise SD", units),
        )
        blocks += [
            Text(
                "A bias is how much higher a source reads, on average, than the reference and "
                "the map."
            ),
            TableBlock(headings, [_source_row(name, each, day) for name, each in records.items()]),
        ]
    if (shared := day.parameters.get("systematic")) and shared["sd"]:
        blocks.append(
            Text(
                f"The sources' systematic errors add an SD of "
                f"{number(shared['sd'], day.fitted_units)} to the whole map's level, which they "
                f"move by {number(-shared['mean'] or 0, day.fitted_units)}."
            )
        )
    if outliers := day.parameters.get("outliers"):
        rows = [_outlier_row(name, counts) for name, counts in outliers.items()]
        blocks += [Heading("Outliers"), TableBlock(("Source", "Values", "Left out", "Share"), rows)]
    if steps := day.parameters.get("steps"):
        blocks += _steps(steps, day.fitted_units)
    return Section("Sources", blocks)


def _source_row(name: str, record: SourceRecord, day: ReportedDay) -> tuple[str, ...]:
    traits = day.settings.get("sources", {}).get(name, {})
    name = with_time_of_day(name, traits.get("time_of_day", "any"))
    name += "" if record.present else " (absent this day)"
    bias = _with_interval(record.bias, record.bias_sd)
    return name, *(("reference", MISSING) if record.reference else bias), number(record.noise_sd)


def _outlier_row(name: str, counts: dict[str, int]) -> tuple[str, ...]:
    values, left_out = counts.get("pixels", 0), counts.get("left_out", 0)
    return name, f"{values:,}", f"{left_out:,}", percent(left_out / max(values, 1))


def _steps(steps: list[dict[str, Any]], units: str) -> list[PageBlock]:
    rows = [(str(s["station"]), str(s["date"]), *_with_interval(s["mean"], s["sd"])) for s in steps]
    table = TableBlock(("Station", "From", with_units("Step", units), "95% interval"), rows)
    return [
        Heading("Steps at stations"),
        Text("How much higher a station reads after a break than before it."),
        folded_if_long(counted(len(rows), "step"), table, _MOST_ROWS_UNFOLDED),
    ]


def _with_interval(mean: float | None, sd: float | None) -> tuple[str, str]:
    if mean is None or sd is None:
        return number(mean), MISSING
    ends = mean - Z_95 * sd, mean + Z_95 * sd
    return number(mean, "", digits_between(*ends)), span(*ends)
