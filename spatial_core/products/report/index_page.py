"""The index of a root: each product's nights, and how they have gone over time."""

import datetime
import json
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from statistics import median
from typing import Any

import dask

from spatial_core.location import Location
from spatial_core.products.archive.opening import open_any, stored_array
from spatial_core.products.archive.quicklook import thumbnail
from spatial_core.products.archive.reading import open_store, read_attributes
from spatial_core.products.archive.revisions import DamagedProduct, Revision
from spatial_core.products.archive.root import held_stores, published_stores, stac_folder
from spatial_core.products.dataset.schema import check_format
from spatial_core.products.report import charts
from spatial_core.products.report.blocks import (
    Badge,
    Card,
    Cards,
    Figures,
    Folded,
    Gallery,
    Heading,
    Image,
    Notice,
    Page,
    PageBlock,
    Picture,
    Section,
    TableBlock,
    Text,
)
from spatial_core.products.report.day import READ_ERRORS, count_cells
from spatial_core.products.report.pictures import small_image
from spatial_core.products.report.series import series_blocks
from spatial_core.products.report.trust import Concern, Trust, judge_day
from spatial_core.products.report.validation import COVERAGE, NOMINAL_COVERAGE, SKILL
from spatial_core.products.report.wording import counted, percent
from spatial_core.products.series.places import Places
from spatial_core.validation.thresholds import overall_scores

_THUMBNAIL_SIDE = 180
_REMOTE_READERS = 16
# The most thumbnails on a page, shared between its products. Older nights are rows of a table.
_MOST_PICTURES = 500
_MONTHS_UNFOLDED, _MOST_DATES_NAMED = 2, 8
_UNVALIDATED = (
    "No night has been validated, so there is no skill to chart. Add the key validation to the "
    "recipe to score each night on withheld data."
)
# For each of `Night.measures`, its chart's title, reference line and caption.
_MEASURES = {
    "Observed": ("Share observed", None, "The share of the domain's cells with an observation."),
    "Skill": ("Skill", 0.0, SKILL),
    "Coverage": ("Coverage", NOMINAL_COVERAGE, COVERAGE),
}


@dataclass(frozen=True)
class Night:
    """What the index shows of one day's product, read from little more than its metadata."""

    date: datetime.date
    store: Location
    is_held: bool
    title: str = ""
    stage: str | None = None
    trust: Trust = field(default_factory=lambda: Trust([]))
    observed: float | None = None  # The share of the domain that was observed.
    scores: Mapping[str, Any] = field(default_factory=dict)
    image: Image | None = None

    @property
    def badges(self) -> list[Badge]:
        held = [Badge("held back", "bad")] * self.is_held
        return [self.trust.badge, *held, *([Badge(self.stage)] if self.stage else [])]

    @property
    def measures(self) -> dict[str, float | None]:
        skill, coverage = self.scores.get("skill"), self.scores.get("coverage")
        return {"Observed": self.observed, "Skill": skill, "Coverage": coverage}


def index_page(root: Location, names: Sequence[str], places: Sequence[Places]) -> Page:
    most = _MOST_PICTURES // len(names)
    sections = [
        _product_section(name, _read_nights(root, name, most), most, _series(root, name, places))
        for name in names
    ]
    hint = Text("For a night's full page, run spatial-core report with --name and --date.")
    return Page("Nightly products", str(root), [hint], sections)


def _series(root: Location, name: str, places: Sequence[Places]) -> list[PageBlock]:
    if not published_stores(root, name):
        return []
    try:
        blocks = series_blocks(open_any(root, name), places)
    except DamagedProduct as error:
        blocks = [Notice(f"There is no time series. {error}", "warning")]
    return [Heading("Time series"), *blocks] if blocks else []


def _read_nights(root: Location, name: str, most_pictures: int) -> list[Night]:
    """Read a product's nights, newest first. A held revision precedes the published one."""
    nights = [
        Night(date, store, is_held)
        for is_held, stores in ((False, published_stores), (True, held_stores))
        for date, store in stores(root, name).items()
    ]
    nights.sort(key=lambda night: (night.date, night.is_held), reverse=True)
    pictured = [index < most_pictures for index in range(len(nights))]
    with (
        dask.config.set(scheduler="synchronous"),
        ThreadPoolExecutor(1 if root.is_local else _REMOTE_READERS) as pool,
    ):
        return list(pool.map(partial(_read_night, stac_folder(root) / name), nights, pictured))


def _read_night(catalog: Location, night: Night, pictured: bool) -> Night:
    """Fill in a night, or mark it unreadable so that the index still shows the others."""
    try:
        described = _with_metadata(night)
        return replace(described, image=_thumbnail(catalog, night)) if pictured else described
    except READ_ERRORS as error:
        damage = Concern("bad", "Unreadable", str(error), "Run spatial-core verify.")
        return replace(night, trust=Trust([damage]))


def _with_metadata(night: Night) -> Night:
    if not (attributes := read_attributes(night.store)):
        raise OSError("Its metadata is missing or damaged.")
    check_format(attributes, night.store.name)
    provenance = json.loads(attributes["provenance"])
    observed, inside = count_cells(stored_array(Revision.of(night.store), "mask"))
    share = float(observed[-1] / max(inside[-1], 1))
    return replace(
        night,
        title=str(attributes.get("title", "")),
        stage=provenance.get("window", {}).get("stage"),
        trust=judge_day(provenance, night.date, share, night.is_held),
        observed=share,
        scores=overall_scores(provenance.get("validation", {})),
    )


def _thumbnail(catalog: Location, night: Night) -> Image:
    if not night.is_held and (listed := (catalog / f"{night.date}.png").read()):
        with suppress(OSError, SyntaxError):  # What Pillow raises on a damaged picture.
            return small_image(listed, _THUMBNAIL_SIDE)
    return small_image(thumbnail(open_store(night.store).isel(time=-1)), _THUMBNAIL_SIDE)


def _product_section(
    name: str, nights: list[Night], most_pictures: int, series: Sequence[PageBlock]
) -> Section:
    if not nights:
        return Section(name, [Text("This product has no nights.")])
    title = next((f"{night.title}, " for night in nights if night.title), "")
    first, last = nights[-1].date, nights[0].date
    blocks: list[PageBlock] = [
        Text(f"{title}{first}{'' if first == last else f' to {last}'}."),
        nights[0].trust.notice(f"The newest night, {last}. "),
        _figures(nights),
        *_warnings(nights),
        Gallery(list(_charts(nights))),
    ]
    if not any(night.scores for night in nights):
        blocks.append(Text(_UNVALIDATED))
    blocks += series
    blocks.append(Text("Each thumbnail shows the night's mean, on a colour scale of its own."))
    months = groupby(nights[:most_pictures], lambda night: f"{night.date:%B %Y}")
    for index, (month, in_month) in enumerate(months):
        cards = Cards([_card(night) for night in in_month])
        blocks += [Heading(month), cards] if index < _MONTHS_UNFOLDED else [Folded(month, [cards])]
    if older := nights[most_pictures:]:
        table = TableBlock(("Night", *_MEASURES, "Verdict"), list(map(_row, older)))
        blocks.append(Folded(counted(len(older), "earlier night"), [table]))
    return Section(name, blocks)


def _figures(nights: list[Night]) -> Figures:
    published = [night for night in nights if not night.is_held]
    figures = {f"night{'s' * (len(published) != 1)} published": f"{len(published):,}"}
    figures["of them sound"] = f"{sum(night.trust.tone == 'good' for night in published):,}"
    for measure, (title, _, _) in _MEASURES.items():
        if known := _by_date(published, measure):
            figures[f"median {title.lower()}"] = percent(median(known.values()))
    return Figures(figures)


def _warnings(nights: list[Night]) -> Iterator[Notice]:
    present = {night.date for night in nights}
    first, last = min(present), max(present)
    span = (first + datetime.timedelta(n) for n in range((last - first).days))
    kinds: dict[str, list[datetime.date]] = {}
    remedies: dict[str, str] = {}
    for night in sorted(nights, key=lambda night: night.trust.tone != "bad"):
        for doubt in night.trust.doubts:
            kinds.setdefault(doubt.label, []).append(night.date)
            remedies.setdefault(doubt.label, doubt.remedy)
    kinds["No product"] = [day for day in span if day not in present]
    if points := [
        f"{kind}: {_list_dates(dates)}. {remedies.get(kind, '')}".strip()
        for kind, dates in kinds.items()
        if dates
    ]:
        yield Notice("Nights to look at:", "warning", points)


def _list_dates(dates: list[datetime.date]) -> str:
    newest = sorted(set(dates), reverse=True)
    more = len(newest) - _MOST_DATES_NAMED
    return ", ".join(map(str, newest[:_MOST_DATES_NAMED])) + f" and {more:,} more" * (more > 0)


def _charts(nights: list[Night]) -> Iterator[Picture]:
    for measure in ("Skill", "Coverage", "Observed"):
        title, target, caption = _MEASURES[measure]
        published = _by_date([night for night in nights if not night.is_held], measure)
        held = _by_date([night for night in nights if night.is_held], measure)
        if values := [*published.values(), *held.values()]:
            alt = (
                f"{title}: a chart of {counted(len(values), 'night')}, from "
                f"{percent(min(values))} to {percent(max(values))}."
            )
            yield Picture(charts.over_time(published, title, target, held), title, alt, caption)


def _card(night: Night) -> Card:
    lines = [f"{name} {percent(x)}" for name, x in night.measures.items() if x is not None]
    alt = f"Map of the mean on {night.date}."
    return Card(str(night.date), night.image, alt, night.badges, [*_reasons(night), *lines])


def _reasons(night: Night) -> list[str]:
    return [label for label in night.trust.labels if label != "Held back"]


def _row(night: Night) -> tuple[str, ...]:
    shares = map(percent, night.measures.values())
    return str(night.date), *shares, ", ".join([*(b.text for b in night.badges), *_reasons(night)])


def _by_date(nights: list[Night], measure: str) -> dict[datetime.date, float]:
    return {n.date: value for n in nights if (value := n.measures[measure]) is not None}
