"""The Provenance section of a day's page: what went into the product, and what made it."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from spatial_core.products.report.blocks import (
    Facts,
    Folded,
    Notice,
    PageBlock,
    Section,
    TableBlock,
    Text,
)
from spatial_core.products.report.day import ReportedDay
from spatial_core.products.report.wording import MISSING, counted, number, printable

_MOST_ROWS, _LONGEST_VALUE = 500, 2000


def provenance_section(day: ReportedDay) -> Section:
    record = day.provenance
    blocks: list[PageBlock] = [Facts(_outline(day))]
    if absent := record.get("absent_sources"):
        blocks.append(Notice("These sources gave no granule:", "warning", absent))
    if faults := [str(f) for source in record.get("sources", []) for f in source.get("faults", [])]:
        blocks.append(Notice("These searches failed:", "warning", faults[:_MOST_ROWS]))
    if aside := record.get("set_aside"):
        reasons = [f"{each['name']}: {each['reason']}" for each in aside[:_MOST_ROWS]]
        label = f"{counted(len(aside), 'file')} could not be used"
        blocks.append(
            Folded(label, [Notice("Set aside:", "warning", reasons), *_overflow_note(aside)])
        )
    if doubts := record.get("doubts"):
        blocks.append(Notice("These were used, and may be wrong:", "warning", doubts[:_MOST_ROWS]))
    inputs = record["inputs"]
    table = TableBlock(
        ("File", "Source", "Valid", "Kept", "SHA-256"), list(map(_input_row, inputs[:_MOST_ROWS]))
    )
    blocks.append(
        Folded(
            counted(len(inputs), "input"), [table, *_overflow_note(inputs), *_dropped_note(inputs)]
        )
    )
    attributes = {key: text for key, text in day.maps.attrs.items() if key != "provenance"}
    for label, values in (
        ("Settings", day.settings),
        ("Settings that the engine chose", day.record.get("settings", {})),
        ("Software", record["software"]),
        ("Attributes", attributes),
    ):
        if facts := dict(_flattened(values)):
            blocks.append(Folded(label, [Facts(facts)]))
    return Section("Provenance", blocks)


def _outline(day: ReportedDay) -> dict[str, str]:
    record, grid, recipe = day.provenance, day.grid, day.provenance.get("recipe", {})
    window, times = record.get("window"), record["timings"].items()
    facts = {
        "Product": day.place,
        "Made": f"{day.maps.attrs.get('date_created', MISSING)} by spatial-core "
        f"{record['software'].get('spatial-core', '')}",
        "Recipe": recipe and f"{recipe['name']}, version {recipe.get('version', MISSING)}",
        "Sources": day.maps.attrs.get("source"),
        "Engine": f"{day.engine}, effort {day.settings.get('effort')}, seed {record['seed']}",
        "Grid": f"{grid.shape[0]:,} × {grid.shape[1]:,} cells, {day.cells:,} in the domain",
        "Panels": _panels(day.record.get("settings", {}).get("panels")),
        "Cell size": _cell_size(day),
        "CRS": _crs_name(day),
        "Window": window and f"{window['before']} days before, {window['after']} after",
        "Started from": record.get("started_from"),
        "Time": ", ".join(f"{stage} {number(seconds, 's')}" for stage, seconds in times),
    }
    return {label: str(text) for label, text in facts.items() if text}


def _panels(panels: Mapping[str, Any] | None) -> str | None:
    if not panels:
        return None
    (west, east), (first, last) = (map(number, panels["shown"][axis]) for axis in "xy")
    return (
        f"{counted(panels['count'], 'panel')} of up to {panels['size']} cells, of which "
        f"{panels['fitted']:,} had enough pixels to be fitted. The effects, traces and single "
        f"parameters here are those of one, from x {west} to {east} and y {first} to {last}."
    )


def _cell_size(day: ReportedDay) -> str:
    crs, sides = day.grid.crs, (abs(day.grid.dy), abs(day.grid.dx))
    return " × ".join(map(number, sides)) + (f" {crs.axis_info[0].unit_name}" if crs else "")


def _crs_name(day: ReportedDay) -> str:
    if (crs := day.grid.crs) is None:
        return "none"
    method = crs.coordinate_operation
    return method.method_name if method and crs.name in ("unknown", "unnamed") else crs.name


def _input_row(granule: Mapping[str, Any]) -> tuple[str, ...]:
    counts = (f"{granule[key]:,}" if key in granule else MISSING for key in ("n_valid", "n_kept"))
    return granule["name"], granule.get("source", ""), *counts, granule.get("sha256") or MISSING


def _dropped_note(inputs: Sequence[Mapping[str, Any]]) -> list[Text]:
    totals = sum((Counter(granule.get("dropped", {})) for granule in inputs), Counter[str]())
    reasons = "; ".join(f"{reason}: {count:,}" for reason, count in totals.most_common())
    return [Text(f"Values dropped, by reason. {reasons}.")] if totals else []


def _overflow_note(entries: Sequence[Any]) -> list[Text]:
    more = len(entries) - _MOST_ROWS
    return [Text(f"{more:,} more are in the product's attribute provenance.")] if more > 0 else []


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            text = value if isinstance(value, str) else _as_json(value)
            text = printable(text)  # Redact first: a secret that is cut in two could be missed.
            yield f"{prefix}{key}", text[:_LONGEST_VALUE] + "…" * (len(text) > _LONGEST_VALUE)


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)
