"""A day's page: its order of sections, its verdict and figures, its maps and the other days."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.colors import ListedColormap, Normalize

from spatial_core.problem import ICE_FRACTION
from spatial_core.products.archive.quicklook import (
    DERIVED_TITLES,
    MEAN_COLOURS,
    SD_COLOURS,
    colour_scale,
    derived_scales,
    sd_scale,
)
from spatial_core.products.dataset.reference import stands_for
from spatial_core.products.dataset.schema import (
    FILLED,
    OBSERVATION_MEAN,
    OBSERVED,
    STAGE,
)
from spatial_core.products.report import charts, effects
from spatial_core.products.report.blocks import (
    Figures,
    Folded,
    Gallery,
    Notice,
    Page,
    PageBlock,
    Picture,
    Section,
    TableBlock,
    Text,
)
from spatial_core.products.report.convergence import convergence_section
from spatial_core.products.report.day import ReportedDay
from spatial_core.products.report.maps import Basemap, describe_map
from spatial_core.products.report.offsets import offsets_section
from spatial_core.products.report.parameters import parameters_section, scales_section
from spatial_core.products.report.provenance import provenance_section
from spatial_core.products.report.validation import validation_section
from spatial_core.products.report.wording import counted, number, percent, with_units
from spatial_core.validation.thresholds import overall_scores

_MOST_DAYS_UNFOLDED = 14
_OBSERVED_COLOUR = "#0072b2"
_DERIVED_MEANINGS = {
    "anomaly": "The mean less the climatology. Its SD is the map's.",
    "gradient": "Fronts are bright. Under cloud they are blurred over where they may lie.",
    "gradient_sd": "Where it is large, a front may lie unseen.",
}


def day_page(
    day: ReportedDay, series: Sequence[PageBlock] = (), notices: Sequence[Notice] = ()
) -> Page:
    basemap, attributes = Basemap.of(day), day.maps.attrs
    name = day.provenance.get("recipe", {}).get("name", day.name)
    details = (str(day.date), name, f"engine {day.engine}", attributes.get(STAGE))
    sections = [
        _maps_section(day, basemap),
        Section("Time series", series),
        _days_section(day),
        validation_section(day),
        scales_section(day, basemap),
        parameters_section(day, basemap),
        effects.covariates_section(day),
        effects.sources_section(day),
        offsets_section(day, basemap),
        convergence_section(day),
        provenance_section(day),
    ]
    title, subtitle = str(attributes.get("title", name)), " · ".join(filter(None, details))
    return Page(title, subtitle, [*_lead(day), *notices], sections)


def _lead(day: ReportedDay) -> list[PageBlock]:
    in_gaps = day.maps.posterior_sd.to_numpy()[day.maps["mask"].to_numpy() == FILLED]
    figures = {
        "of cells observed": percent(day.observed_shares[day.date]),
        "observations used": f"{day.record['n_obs']:,}",
    }
    if in_gaps.size:
        figures["median SD in the gaps"] = number(float(np.median(in_gaps)), day.units, 2)
    if scores := overall_scores(day.provenance.get("validation", {})):
        figures["RMSE on withheld data"] = number(scores["rmse"], day.units, 2)
    trust = day.trust_on(day.date)
    blocks: list[PageBlock] = [trust.notice(), Figures(figures)]
    if words := stands_for(day.settings):
        subject = "the field" if words.startswith("by ") else "the field as seen by"
        blocks.insert(0, Text(f"The map stands for {subject} {words}."))
    if trust.remarks:
        blocks.append(Notice("Good to know:", "plain", trust.remarks))
    return blocks


def _maps_section(day: ReportedDay, basemap: Basemap) -> Section:
    scale = Normalize(0, 1) if day.is_probability else colour_scale(day.maps)
    mean, sd = day.maps.posterior_mean.to_numpy(), day.maps.posterior_sd.to_numpy()
    title, meaning = "Mean", "The best estimate of the field, without the observations' noise."
    if day.is_probability:
        title, meaning = "Probability", "The estimated probability of a 1."
    sd_meaning = "How far off the estimate may be."
    if not day.fitted_scale:
        sd_meaning += " The field lies within two SDs of it about 95% of the time."
    pictures = [
        _observations_map(day, basemap, scale),
        basemap.picture(title, mean, day.units, meaning, MEAN_COLOURS, scale),
        basemap.picture("SD", sd, day.units, sd_meaning, SD_COLOURS, sd_scale(sd, scale)),
        *_optional_maps(day, basemap, scale),
        *_derived_maps(day, basemap),
    ]
    return Section("Maps", [Gallery(pictures), _legend(day, basemap)])


def _observations_map(day: ReportedDay, basemap: Basemap, scale: Normalize) -> Picture:
    if OBSERVATION_MEAN not in day.diagnostics:
        seen = np.where(day.maps["mask"] == OBSERVED, 1.0, np.nan)
        image = basemap.draw(seen, ListedColormap([_OBSERVED_COLOUR]), Normalize(), None, day.dots)
        alt = f"Map of the {percent(day.observed_shares[day.date])} of cells that were observed."
        caption = "Blue cells were observed. This product does not hold the observed values."
        return Picture(image, "Observed cells", alt, caption)
    values = day.diagnostics[OBSERVATION_MEAN].to_numpy()
    caption = "Each cell's average, in the same colours as the estimate. Gaps are white."
    if not day.observed_shares[day.date]:
        caption = "No cell was observed on this day."
    return Picture(
        basemap.draw(values, MEAN_COLOURS, scale, day.units, day.dots),
        with_units("Observations", day.units),
        describe_map("Observations", values if day.dots is None else day.dots[2], day.units),
        caption,
    )


def _optional_maps(day: ReportedDay, basemap: Basemap, scale: Normalize) -> Iterator[Picture]:
    maps = {name: array.to_numpy() for name, array in day.maps.data_vars.items()}
    for name, title, meaning in (
        ("posterior_median", "Median", "The typical value. A skewed field's mean differs from it."),
        ("posterior_q025", "Lower end", "Of the field's 95% interval."),
        ("posterior_q975", "Upper end", "Of the field's 95% interval."),
    ):
        if name in maps:
            yield basemap.picture(title, maps[name], day.units, meaning, MEAN_COLOURS, scale)
    for name, title, meaning, colours in (
        ("range_mean", "Diurnal range", "The day's maximum less its minimum.", MEAN_COLOURS),
        ("range_sd", "SD of the diurnal range", "How far off the range may be.", SD_COLOURS),
    ):
        if name in maps:
            yield basemap.picture(title, maps[name], day.units, meaning, colours)
    if "outlier_probability" in maps:
        title = "Outlier probability"
        values = np.where(maps["mask"] == OBSERVED, maps["outlier_probability"], np.nan)
        meaning = "Dark cells hold an observation that looks like cloud or another outlier."
        yield basemap.picture(title, values, "", meaning, "viridis_r", Normalize(0, 1))
    if ICE_FRACTION in maps:
        values, meaning = maps[ICE_FRACTION], "The share of each cell that ice covers."
        yield basemap.picture("Sea ice", values, "", meaning, "viridis", Normalize(0, 1))


def _derived_maps(day: ReportedDay, basemap: Basemap) -> Iterator[Picture]:
    for name, scale in derived_scales(day.maps).items():
        own, meaning = day.maps[name], _DERIVED_MEANINGS[name]
        units = day.units if name == "anomaly" else f"{day.units} per {day.length_units}".strip()
        title = DERIVED_TITLES[name]
        norm = Normalize(*scale.get_clim())
        yield basemap.picture(title, own.to_numpy(), units, meaning, scale.get_cmap(), norm)


def _legend(day: ReportedDay, basemap: Basemap) -> Text:
    sentences = []
    if np.isfinite(basemap.outside).any():
        sentences.append("Grey cells lie outside the domain.")
    if basemap.land is not None:
        sentences.append("The dark line is the coast, without lakes.")
    if day.grid.crs is None:
        sentences.append("The grid has no CRS, so no coast is drawn.")
    if (shown := day.maps["mask"].shape) != day.grid.shape:
        sentences.append(
            "The grid of {:,} × {:,} cells is thinned to {} × {} here.".format(
                *day.grid.shape, *shown
            )
        )
    return Text(" ".join([*sentences, "A pointed end of a colour bar stands for all beyond it."]))


def _days_section(day: ReportedDay) -> Section:
    shares, records = day.observed_shares, day.provenance["days"]
    if len(shares) == 1:
        return Section("Days", [])
    verdicts = {date: day.trust_on(date) for date in shares}
    rows = [
        (
            f"{date}{' (shown)' if date == day.date else ''}",
            percent(share),
            f"{records[str(date)]['n_obs']:,}",
            verdicts[date].badge,
            "; ".join(verdicts[date].labels),
        )
        for date, share in shares.items()
    ]
    table = TableBlock(("Day", "Observed", "Values", "Verdict", "Why"), rows)
    counts = Counter(trust.badge.text for trust in verdicts.values())
    text = Text(
        f"This product has {len(shares):,} days: "
        f"{', '.join(f'{count:,} {verdict}' for verdict, count in counts.most_common())}. "
        f"This page shows {day.date}; give --date for another."
    )
    if len(shares) <= _MOST_DAYS_UNFOLDED:
        return Section("Days", [text, table])
    chart = Picture(
        charts.over_time(shares, "Cells observed"),
        "Share observed",
        f"Chart of the share of cells observed on each of {len(shares):,} days.",
    )
    return Section("Days", [text, Gallery([chart]), Folded(counted(len(rows), "day"), [table])])
