"""The Scales and Parameters sections: each scale's share of the variance, and the fitted values."""

from collections.abc import Callable, Iterator
from itertools import count, takewhile
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Normalize

from spatial_core.products.report.blocks import (
    Bar,
    Cell,
    Gallery,
    PageBlock,
    Picture,
    Section,
    TableBlock,
    Text,
    folded_if_long,
)
from spatial_core.products.report.day import ReportedDay
from spatial_core.products.report.maps import Basemap
from spatial_core.products.report.wording import MISSING, number, span, with_units

_SHARES_NOTE = (
    "The map is a trend plus patterns on several scales. A share is the scale's part of their "
    "summed variance, from the fitted SDs: it tells how much the model expects each to vary, not "
    "what each added to this day's map."
)
_SHARES_CAVEATS = {
    "spacetime": "Changes of a whole day's level and slopes count as trend.",
    "shrinkage": "Here they are rough, since each rests on the typical prior SD of a kernel.",
    "diurnal": "These are for the daily mean, without each station's own offset.",
}
_RANGE_NOTE = "The range is the distance at which a pattern's correlation has all but gone."
_MOST_ROWS_UNFOLDED = 8
_CONSTANT_TOLERANCE = 1e-3  # A map that varies by a smaller share is shown as one number.
_SD, _RANGE = "How strongly it varies.", "How far its patterns reach."
_COARSE = {
    "sd_0": "Coarse scale: SD",
    "range_0": "Coarse scale: range",
    "oscillation_0": "Coarse scale: oscillation",
    "wavelength_0": "Coarse scale: wavelength",
}


class _Labels(NamedTuple):
    title: str
    units: str
    meaning: str


class ScaleSummary(NamedTuple):
    """The fitted variance and range of one spatial scale."""

    name: str
    variance: float | np.ndarray  # A map, if it varies by place.
    range: float | None = None
    is_fine: bool = False

    @property
    def mean_variance(self) -> float:
        return _over_finite(np.mean, self.variance)


def scales_section(day: ReportedDay, basemap: Basemap) -> Section:
    if day.engine == "mra":
        return Section("Scales", [Text("This engine fits one field, so all the variance is its.")])
    fitted = _BY_ENGINE[day.engine](day) if day.engine in _BY_ENGINE else []
    scales = [each for each in fitted if np.isfinite(each.mean_variance)]
    if not (total := sum(each.mean_variance for each in scales)):
        return Section("Scales", [])
    has_ranges = any(each.range for each in scales)
    headings = ("Scale", "Share", with_units("SD", day.fitted_units), f"Range ({day.length_units})")
    rows: list[tuple[Cell, ...]] = [
        (s.name, Bar(s.mean_variance / total), number(s.mean_variance**0.5), number(s.range))
        for s in scales
    ]
    kept = slice(None if has_ranges else -1)
    notes = _SHARES_NOTE, _SHARES_CAVEATS.get(day.engine), _RANGE_NOTE if has_ranges else None
    table = TableBlock(headings[kept], [row[kept] for row in rows])
    blocks: list[PageBlock] = [Text(" ".join(filter(None, notes))), table]
    fine = sum(each.variance for each in scales if each.is_fine)
    if np.ndim(fine) and not all(each.is_fine for each in scales):
        share = 100 * np.divide(fine, sum(each.variance for each in scales))
        meaning = (
            "Where it is high, small patterns rule, and observations reach less far into gaps."
        )
        title = "Share of the fine scales"
        picture = basemap.picture(title, share, "%", meaning, norm=Normalize(0, 100))
        blocks.append(Gallery([picture]))
    return Section("Scales", blocks)


def _fine_scales(diagnostics: xr.Dataset) -> list[int]:
    """List the numbers of the multiscale engine's fine scales, which count from 1."""
    return list(takewhile(lambda k: f"sd_{k}" in diagnostics, count(1)))


def _fine_scale_name(scale: int, diagnostics: xr.Dataset) -> str:
    return "Fine" if len(_fine_scales(diagnostics)) == 1 else f"Fine {scale}"


def _multiscale(day: ReportedDay) -> list[ScaleSummary]:
    stored = day.diagnostics

    def median_range(k: int) -> float | None:
        ranges = stored.get(f"range_{k}")
        return None if ranges is None else _over_finite(np.median, ranges.values)

    if "sd_0" not in stored:
        return []
    scales = [ScaleSummary("Coarse", _over_finite(np.mean, stored.sd_0.values**2), median_range(0))]
    for k in _fine_scales(stored):
        name, variance = _fine_scale_name(k, stored), stored[f"sd_{k}"].values ** 2
        scales.append(ScaleSummary(name, variance, median_range(k), is_fine=True))
    return scales


def _spacetime(day: ReportedDay) -> list[ScaleSummary]:
    values = {name: each["value"] for name, each in day.parameters.get("spacetime", {}).items()}
    # A few weeks of data identify only the sum of these three variances.
    lasting = [
        v for n, v in values.items() if n.startswith(("steady_sd", "slow_sd", "seasonal_sd"))
    ]
    scales = []
    if lasting:
        total = sum(v**2 for v in lasting)
        scales.append(ScaleSummary("Lasting, coarse", total, values.get("slow_range")))
    for key, name in (
        ("daily_coarse", "Daily, coarse"),
        ("persistent", "Lasting, fine"),
        ("daily_fine", "Daily, fine"),
    ):
        if f"{key}_sd" in values:
            variance = np.square(np.asarray(day.diagnostics.get(f"{key}_sd", values[f"{key}_sd"])))
            scales.append(
                ScaleSummary(name, variance, values.get(f"{key}_range"), key != "daily_coarse")
            )
    return scales


def _local(day: ReportedDay) -> list[ScaleSummary]:
    if not (fitted := day.parameters.get("local")) or "local_sd" not in day.diagnostics:
        return []
    maps = day.diagnostics
    local_range = _over_finite(np.median, maps.local_range.values)
    return [
        ScaleSummary("Broad", fitted["broad_sd"] ** 2),
        ScaleSummary("Regional", fitted["regional_sd"] ** 2, fitted["regional_range"]),
        ScaleSummary("Each region's level", fitted["region_sd"] ** 2),
        ScaleSummary("Local", maps.local_sd.values**2, local_range, is_fine=True),
    ]


def _shrinkage(day: ReportedDay) -> list[ScaleSummary]:
    if "trace_coefficient_sd" not in day.diagnostics:
        return []
    variances = (day.diagnostics.trace_coefficient_sd**2).mean(["chain", "cycle"]).dropna("level")
    ends = {variances.size: " (finest)", 1: " (coarsest)"}
    return [
        ScaleSummary(f"Level {k}{ends.get(k, '')}", v) for k, v in enumerate(variances.values, 1)
    ]


def _diurnal(day: ReportedDay) -> list[ScaleSummary]:
    fitted = day.parameters.get("diurnal", {})
    return [
        ScaleSummary(
            name.capitalize(), fitted[f"mean_{name}_sd"] ** 2, fitted[f"mean_{name}_range"]
        )
        for name in ("slow", "daily")
        if fitted
    ]


def _over_finite(summary: Callable[[np.ndarray], np.floating], values: float | np.ndarray) -> float:
    known = np.asarray(values, float)[np.isfinite(values)]
    return float(summary(known)) if known.size else np.nan


# Each lists an engine's scales from coarse to fine.
_BY_ENGINE = {
    "multiscale": _multiscale,
    "spacetime": _spacetime,
    "local": _local,
    "shrinkage": _shrinkage,
    "diurnal": _diurnal,
}


def parameters_section(day: ReportedDay, basemap: Basemap) -> Section:
    """Map the parameters that vary by place, and tabulate the others."""
    pictures, rows = [], []
    for name, described in _map_labels(day).items():
        array = day.maps.noise_sd if name == "noise_sd" else day.diagnostics.get(name)
        if array is None or array.dims != day.maps["mask"].dims or array.isnull().all():
            continue
        low, high = float(array.min()), float(array.max())
        if high - low > _CONSTANT_TOLERANCE * abs(high):
            pictures.append(_picture(name, described, array.to_numpy(), basemap))
        else:
            rows.append((f"{described.title}, everywhere", number(high, described.units), MISSING))
    rows += _estimate_rows(day)
    blocks: list[PageBlock] = [Gallery(pictures)] if pictures else []
    if rows:
        kept = slice(None if any(row[-1] != MISSING for row in rows) else -1)
        table = TableBlock(
            ("Parameter", "Value", "95% interval")[kept], [row[kept] for row in rows]
        )
        label = f"{len(rows)} parameters that are the same everywhere"
        blocks.append(folded_if_long(label, table, _MOST_ROWS_UNFOLDED))
    if blocks and day.record["convergence"].get("parameters_converged") is False:
        blocks.insert(0, Text("Take these as rough: the parameters had not settled."))
    if blocks and day.fitted_scale:
        blocks.insert(0, Text(f"The model works on the {day.fitted_scale} scale."))
    return Section("Parameters", blocks)


def _map_labels(day: ReportedDay) -> dict[str, _Labels]:
    sd, length = day.fitted_units, day.length_units
    labels: dict[str, _Labels] = {}
    for k in _fine_scales(day.diagnostics) or [1]:
        scale = f"{_fine_scale_name(k, day.diagnostics)} scale"
        labels |= {
            f"sd_{k}": _Labels(f"{scale}: SD", sd, _SD),
            f"range_{k}": _Labels(f"{scale}: range", length, _RANGE),
            f"axis_ratio_{k}": _Labels(
                f"{scale}: elongation", "", "Its longest range over its shortest. 1 is round."
            ),
            f"axis_angle_{k}": _Labels(
                f"{scale}: direction", "°", "Of its longest range, anticlockwise from east."
            ),
        }
    return labels | {
        "persistent_sd": _Labels("Lasting fine scale: SD", sd, _SD),
        "daily_fine_sd": _Labels("Daily fine scale: SD", sd, _SD),
        "daily_coarse_sd": _Labels("Daily coarse scale: SD", sd, _SD),
        "local_sd": _Labels("Local field: SD", sd, _SD),
        "local_range": _Labels("Local field: range", length, _RANGE),
        "local_share": _Labels(
            "Weight of the local models", "", "Where it is 0, the map is the regional trend alone."
        ),
        "partition_sd": _Labels(
            "SD between partitions", sd, "What the approximation and the parameters add to the SD."
        ),
        "resolution": _Labels(
            "Finest level in use", "", "1 is the coarsest level, and 0 is the trend alone."
        ),
        "noise_sd": _Labels("Noise: SD", day.units, "The error of a typical new observation."),
    }


def _picture(name: str, described: _Labels, values: np.ndarray, basemap: Basemap) -> Picture:
    colours, norm = colormaps["cividis"], None
    if name.startswith("axis_angle"):  # A direction wraps round, and so must its colours.
        colours, norm = colormaps["twilight_shifted"], Normalize(-90, 90)
    elif name == "local_share":
        norm = Normalize(0, 1)
    elif name == "resolution":
        finest = int(np.nanmax(values))
        colours, norm = colours.resampled(finest + 1), Normalize(-0.5, finest + 0.5)
    return basemap.picture(described.title, values, *described[1:], colours, norm)


def _estimate_rows(day: ReportedDay) -> Iterator[tuple[str, str, str]]:
    """Yield each scalar parameter's name, value and interval. Names follow the provenance."""
    for name, title in coarse_traces(day).items():
        lower, middle, upper = np.nanpercentile(day.diagnostics[name], [2.5, 50, 97.5]).tolist()
        yield title, number(middle, units_of(name, day)), span(lower, upper)
    fitted: dict[str, Any] = day.parameters.get(day.engine, {})
    for name, value in fitted.items():
        ends = value if isinstance(value, dict) else {"value": value}
        interval = span(ends.get("lower"), ends.get("upper"))
        yield name, number(ends["value"], units_of(name, day)), interval


def coarse_traces(day: ReportedDay) -> dict[str, str]:
    """Return the titles, by variable name, of the coarse scale's traces that the day has."""
    stored = day.diagnostics
    return {n: title for n, title in _COARSE.items() if n in stored and stored[n].notnull().any()}


def units_of(parameter: str, day: ReportedDay) -> str:
    kind = parameter.partition(":")[0].removesuffix("_0")
    if kind == "time_range":
        return "days"
    if kind.endswith(("range", "wavelength")):
        return day.length_units
    if kind.startswith("velocity"):
        return f"{day.length_units} a day"
    # The diurnal range's own fields are relative, so their SDs have no units.
    return day.fitted_units if kind.endswith("sd") and not kind.startswith("range_") else ""
