"""The Convergence section of a day's page: the verdict in words, then traces and other evidence."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from spatial_core.products.report import charts
from spatial_core.products.report.blocks import (
    Gallery,
    Notice,
    PageBlock,
    Picture,
    Section,
    TableBlock,
    Text,
    Tone,
)
from spatial_core.products.report.day import ReportedDay
from spatial_core.products.report.parameters import coarse_traces, units_of
from spatial_core.products.report.trust import were_parameters_moving
from spatial_core.products.report.wording import counted, number, span
from spatial_core.validation.convergence import ADEQUATE

_SAMPLED = (
    "This engine draws many plausible maps, each from the one before, and averages them. "
    "Successive draws are alike, so they are worth fewer independent ones: the effective draws. "
    "R-hat compares parts of the run, and is 1 when they agree. The map needs at least "
    f"{ADEQUATE.ess} effective draws and an R-hat of at most {ADEQUATE.rhat}."
)
_METHODS = {
    "multiscale": _SAMPLED,
    "shrinkage": _SAMPLED,
    "spacetime": "This engine runs no chain, so it has no traces. It solves for the map step by "
    "step, and has converged when the error left is small beside the map's SD.",
    "mra": "This engine runs no chain, so it has no traces. It tries several sets of parameters "
    "and weighs each by how well it fits, and has converged if no few take all the weight.",
    "local": "This engine draws nothing, so it has no traces. It fits a model in each small "
    "region, and has converged when nearly all of those have found their best fit.",
    "diurnal": "This engine draws nothing, so it has no traces. It improves the map step by step, "
    "and has converged when a step no longer changes it.",
}
_CAVEAT = "Convergence is about the computation. Only validation shows whether the model is right."
_TRACES = (
    "A healthy trace is a level, fuzzy band. One that drifts, or stays put for long, has not "
    "settled. Parameters often settle more slowly than the map, which can be sound all the same."
)
_PARTS = {
    "field": "The map",
    "deepest_gaps": "Its deepest gaps",
    "coarser_scales": "Its coarser scales, where it was observed",
    "coarse_parameters": "Coarse parameters",
    "parameters": "Parameter maps",
}
_MOST_OF_A_KIND = 3


def convergence_section(day: ReportedDay) -> Section:
    verdict = day.record["convergence"]
    blocks: list[PageBlock] = [
        _notice(day.record),
        Text(f"{_METHODS.get(day.engine, '')} {_CAVEAT}".strip()),
    ]
    if rows := list(_mixing_rows(verdict)):
        headings = "Of", "Effective draws (median)", "R-hat (95th percentile)"
        blocks.append(TableBlock(headings, rows))
    traces = [_trace_picture(*each) for each in _traces(day) if each[1].notnull().any()]
    if traces:
        blocks.append(Text(_TRACES))
    if pictures := traces + list(_diagnostic_charts(day.diagnostics)):
        blocks.append(Gallery(pictures))
    return Section("Convergence", blocks)


def _notice(record: dict[str, Any]) -> Notice:
    """State the engine's verdict. It is never green: that is for the verdict on the whole map."""
    verdict = record["convergence"]
    tone: Tone = "warning" if were_parameters_moving(verdict) else "plain"
    empty = "" if record["n_obs"] else " That is of the calculation alone: this day has no pixel."
    return Notice(verdict["summary"] + empty, tone if verdict["converged"] else "bad")


def _mixing_rows(verdict: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    for key, name in _PARTS.items():
        if (figures := verdict.get(key)) and figures["ess_median"] is not None:
            yield name, f"{figures['ess_median']:,.0f}", number(figures["rhat_95th_percentile"])


def _traces(day: ReportedDay) -> Iterator[tuple[str, xr.DataArray, str]]:
    """Yield the title, draws of shape (chain, step) and units of each trace to show."""
    diagnostics, units = day.diagnostics, day.fitted_units
    for name, title in coarse_traces(day).items():
        yield title, diagnostics[name], units_of(name, day)
    if "coefficient" in diagnostics:
        terms = [str(term) for term in diagnostics.term.values if not str(term).startswith("(")]
        for term in terms[:_MOST_OF_A_KIND]:
            yield f"Effect of {term}", diagnostics.coefficient.sel(term=term), units
    if "source_bias" in diagnostics:
        for k, source in list(enumerate(diagnostics.source_name.values))[1 : 1 + _MOST_OF_A_KIND]:
            yield f"Bias of {source}", diagnostics.source_bias.isel(source=k), units
    if "trace_noise_sd" in diagnostics and not day.is_probability:
        yield "Noise: SD", diagnostics.trace_noise_sd, units
    if "trace_coefficient_sd" in diagnostics:
        levels = diagnostics.trace_coefficient_sd.dropna("level", how="all")
        for k in sorted({0, levels.sizes["level"] - 1}):
            yield f"Level {k + 1}: SD", levels.isel(level=k), units


def _trace_picture(title: str, draws: xr.DataArray, units: str) -> Picture:
    for dim in draws.dims:  # Drop the padding left where another day ran longer.
        draws = draws.dropna(dim, how="all")
    chains, steps = draws.shape
    values = span(float(draws.min()), float(draws.max()), units)
    alt = f"{title}: trace of {counted(chains, 'chain')} of {steps:,} steps, from {values}."
    caption = "Each colour is a chain. They should overlap." if chains > 1 else ""
    return Picture(charts.traces(draws.to_numpy(), units), title, alt, caption)


def _diagnostic_charts(diagnostics: xr.Dataset) -> Iterator[Picture]:
    def known(name: str) -> np.ndarray:
        values = diagnostics[name].to_numpy() if name in diagnostics else np.empty(0)
        return values[np.isfinite(values)]

    if (sizes := known("field_ess")).size:
        yield Picture(
            charts.histogram(sizes, "Effective draws", "Cells", ADEQUATE.ess),
            "Effective draws across the map",
            f"Histogram of the effective draws in {sizes.size} cells.",
            "Most of the cells that were watched should lie right of the line.",
        )
    if (iterations := known("solve_iterations")).size:
        yield Picture(
            charts.bars(iterations, "Solve", "Steps"),
            "Steps of the solver",
            f"Chart of {counted(iterations.size, 'solve')} of up to {iterations.max():.0f} steps.",
            "Each solve stops when its error is small enough.",
        )
    if (weights := known("importance_weights")).size > 1:
        yield Picture(
            charts.bars(np.sort(weights)[::-1], "Set of parameters, heaviest first", "Weight"),
            "Weights of the parameters' draws",
            f"Chart of {weights.size} weights, the largest {weights.max():.2g}.",
            "The more even, the better.",
        )
    if (scores := known("smoothing_log_cpo")).size > 1:
        levels = [str(level) for level in diagnostics.smoothing_level.values[: scores.size]]
        yield Picture(
            charts.by_category(levels, {"": scores}, "Level of smoothing", "Mean log CPO"),
            "Choice of smoothing",
            f"Chart of the score of {scores.size} levels, highest at {levels[scores.argmax()]}.",
            "How well each level predicts an observation from the others. Higher is better.",
        )
