"""A run's summary for Prefect's pages."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from spatial_core.products.archive.opening import stored_array
from spatial_core.products.archive.reading import read_provenance
from spatial_core.products.archive.revisions import DamagedProduct, ReplacedProduct, Revision
from spatial_core.products.report.day import count_cells
from spatial_core.products.report.trust import judge_day
from spatial_core.redaction import redact
from spatial_core.validation.thresholds import FLAGGED, overall_scores

from ..days.outcomes import DayOutcome, quality_remarks

_RUN_COLUMNS = ("Day", "Result", "Granules", "Set aside")
_FIT_COLUMNS = ("Pixels", "Verdict", "Converged", "ESS", "R-hat", "Skill", "Coverage")
_MOST_REMARKS = 200


def artifact_key(name: str) -> str:
    return "spatial-core-" + re.sub(r"[^a-z0-9]+", "-", name.lower())


def run_summary(name: str, outcomes: Sequence[DayOutcome]) -> str:
    columns = _RUN_COLUMNS + _FIT_COLUMNS
    rows = [columns, ("---",) * len(columns), *map(_row, outcomes)]
    remarks = [f"- {each.day}: {_escape(text)}" for each in outcomes for text in _remarks(each)]
    if len(remarks) > _MOST_REMARKS:
        remarks[_MOST_REMARKS:] = [f"- and {len(remarks) - _MOST_REMARKS} more"]
    table = [f"| {' | '.join(map(str, row))} |" for row in rows]
    return "\n".join([f"# {_escape(name)}", "", *table, "", *remarks])


def _row(outcome: DayOutcome) -> tuple[object, ...]:
    granules = sum(source["granules"] for source in outcome.input_report.get("sources", []))
    provenance = read_provenance(outcome.store) if outcome.store else {}
    flagged = provenance.get("quality", {}).get("status") == FLAGGED
    words = outcome.status, provenance.get("window", {}).get("stage"), FLAGGED * flagged
    result = ", ".join(filter(None, words))
    counts = outcome.day, result, granules, len(_set_aside(outcome))
    if not provenance:
        return *counts, *[""] * len(_FIT_COLUMNS)
    fitted = provenance["days"][str(outcome.day)]
    convergence = fitted["convergence"]
    field = convergence.get("field", {})
    converged = "yes" if convergence["converged"] else "NO"
    ess, rhat = field.get("ess_median"), field.get("rhat_95th_percentile")
    scores = overall_scores(provenance.get("validation", {}))
    figures = ess and round(ess), rhat, scores.get("skill"), scores.get("coverage")
    shown = ("" if figure is None else round(figure, 3) for figure in figures)
    return *counts, f"{fitted['n_obs']:,}", _verdict(outcome, provenance), converged, *shown


def _verdict(outcome: DayOutcome, provenance: Mapping[str, Any]) -> str:
    assert outcome.store is not None
    try:
        observed, inside = count_cells(stored_array(Revision.of(outcome.store), "mask"))
    except (DamagedProduct, ReplacedProduct):
        return "unreadable"
    share = observed[-1] / max(inside[-1], 1)
    trust = judge_day(provenance, outcome.day, share, outcome.status == "held back")
    return _escape(", ".join([trust.badge.text, *map(str.lower, trust.labels)]))


def _remarks(outcome: DayOutcome) -> list[str]:
    report = outcome.input_report
    remarks = quality_remarks(outcome) if outcome.error is None else [str(outcome.error)]
    remarks += [fault for source in report.get("sources", []) for fault in source["faults"]]
    absent = report.get("absent_sources", [])
    remarks += [f"{name} has no granule." for name in absent]
    parts = (each for each in report.get("absent_parts", []) if each["source"] not in absent)
    remarks += [f"{each['source']} has no granule from {each['part']}." for each in parts]
    remarks += [each["reason"] for each in _set_aside(outcome)]
    remarks += read_provenance(outcome.store).get("doubts", []) if outcome.store else []
    return list(dict.fromkeys(remarks))


def _set_aside(outcome: DayOutcome) -> list[dict[str, str]]:
    """List the granules that could not be read, and then those in which the fit found garbage."""
    stored = read_provenance(outcome.store).get("set_aside", []) if outcome.store else []
    garbage = [each for each in stored if "date" in each]
    return [*outcome.input_report.get("set_aside", []), *garbage]


def _escape(words: str) -> str:
    """Hide secrets and escape Markdown, so that a file's name makes no link, tag or table cell."""
    return re.sub(r"([\\`*_{}\[\]()<>#!|&~:@$])", r"\\\1", " ".join(redact(words).split()))
