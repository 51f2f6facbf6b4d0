"""One account of a day from all its panels': verdict, notes, sources and settings."""

import datetime
import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spatial_core.engines.layers.offsets.correction import offset_variables
from spatial_core.errors import NoObservations
from spatial_core.panels.fitting import OFFSET_MAPS, Record, fit_name
from spatial_core.panels.layout import Level, Panel
from spatial_core.panels.pyramid import DayOfPanels, PanelDay
from spatial_core.panels.shelf import Shelf
from spatial_core.problem import DRAWN_WITH, Estimate
from spatial_core.products.archive.packing import unpack
from spatial_core.sources import SourceRecord, read_sources, stored_sources
from spatial_core.validation.convergence import Verdict

STUB = (2, 2)  # The shape of the maps that stand in for a summary's own.

# As within one fit, a twentieth may fall short by chance.
_MOST_UNCONVERGED_SHARE = 0.05
_MOST_NAMED = 20


def summarise(
    day: datetime.date,
    levels: Sequence[Level],
    records: Mapping[Panel, Record],
    reference: str,
    shelf: Shelf,
) -> tuple[DayOfPanels, Estimate]:
    """Return what blending needs of a day, and its estimate with stubs for maps."""
    days = {panel: own["days"][str(day)] for panel, own in records.items() if own["cells"]}
    fitted = {panel: own for panel, own in days.items() if "level" in own}
    if not fitted:
        said = (own["lack"] for own in [*records.values()][::-1] if own["lack"])
        lack = f"{day}: no observation lies in the cells to estimate. Check the date and the mask."
        raise NoObservations(next(said, lack))
    finest = {p: own for p, own in fitted.items() if p.level == min(each.level for each in fitted)}
    shown = max(finest, key=lambda p: (finest[p]["reference"] == reference, finest[p]["observed"]))
    widest = fitted[max(fitted, key=lambda p: (p.level, p == shown, fitted[p]["observed"]))]
    sources = _sources(widest, finest)
    noise_source = widest["noise_source"]

    def panel_day(panel: Panel, own: Record) -> PanelDay:
        noises = [
            sources.get(n, SourceRecord()).noise_sd for n in (noise_source, own["noise_source"])
        ]
        lacking = len(fitted[shown]["settings"]["scales"]) - len(own["settings"]["scales"])
        return PanelDay(
            places[panel],
            own["observed"],
            own["level"],
            own["spread"],
            own["texture"],
            own["noise_variance"],
            noises[0] / noises[1] if min(noises) > 0 and np.isfinite(sum(noises)) else 1.0,
            own["coefficients"],
            own["reference"],
            lacking,
        )

    places = {panel: _place(panel, levels[panel.level]) for panel in days}
    with_offsets = [name for name in sources if name != reference]
    by_panel = {panel: panel_day(panel, own) for panel, own in fitted.items()}
    notes, rare = _notes(list(finest.values()), widest["notes"])
    own = [record for panel, record in days.items() if not panel.level]
    described = {
        "count": len(own),
        "fitted": sum("level" in record for record in own),
        "overviews": [list(level.grid.shape) for level in levels[1:]],
        "shown": _described(shown, levels[shown.level]),
        "n_obs": sum(record["n_obs"] for record in own),
        "observed_cells": sum(record["observed"] for record in own),
        "notes": rare,
    }
    kept = {
        key: widest["settings"][key]
        for key in ("days_used", "carried_through")
        if key in widest["settings"]
    }
    if starts := [
        own["settings"][DRAWN_WITH] for own in fitted.values() if DRAWN_WITH in own["settings"]
    ]:
        kept[DRAWN_WITH] = max(starts)  # Panels may cut a long period at different days.
    timings = Counter[str]()
    for record in fitted.values():
        timings.update(record["timings"])
    stub = np.zeros(STUB)
    estimate = Estimate(
        stub,
        stub,
        stub,
        stub.astype(np.int32),
        _diagnostics(shelf, shown, day, with_offsets),
        _verdict(fitted, records, shown, levels),
        fitted[shown]["settings"] | kept | {"panels": described},
        dict(timings),
        ", ".join(sorted({record["backend"] for record in fitted.values()})),
        notes,
        fitted[shown]["parameters"] | {"sources": stored_sources(sources)} | _steps(widest),
        noise_source=noise_source,
        correlated_sds=widest["correlated_sds"],
    )
    return DayOfPanels(by_panel, places, reference, sources, with_offsets), estimate


def kind_of(note: str) -> str:
    """Return a note without its numbers, which differ from panel to panel."""
    return re.sub(r"-?\d[\d,.]*(e[-+]\d+)?", "", note)


def _steps(record: Record) -> dict[str, Any]:
    return {"steps": record["parameters"]["steps"]} if "steps" in record["parameters"] else {}


def _sources(widest: Record, finest: Mapping[Panel, Record]) -> dict[str, SourceRecord]:
    """Return the overview's records, with the noise of single pixels, which the panels see."""
    by_panel = [read_sources(own["parameters"].get("sources", {})) for own in finest.values()]
    sources = read_sources(widest["parameters"].get("sources", {}))
    for name, record in sources.items():
        if own := [each[name] for each in by_panel if name in each and each[name].noise_sd > 0]:
            noise, least = np.median([(each.noise_sd, each.least_noise_sd) for each in own], axis=0)
            sources[name] = replace(record, noise_sd=float(noise), least_noise_sd=float(least))
    return sources


def _notes(
    finest: Sequence[Record], of_overview: Sequence[str]
) -> tuple[tuple[str, ...], dict[str, int]]:
    """Return the notes that hold for the whole map, and by how many panels each other was made."""
    first: dict[str, str] = {}
    counts = Counter[str]()
    for record in finest:
        own = {kind_of(note): note for note in record["notes"]}
        first = own | first
        counts.update(own.keys())
    borne_out = set(map(kind_of, of_overview))
    common = [kind for kind, n in counts.items() if 2 * n > len(finest) or kind in borne_out]
    # Only the overview can tell whether a source was compared with the reference anywhere.
    notes = [first[kind] for kind in common if "reference" not in kind]
    notes += [note for note in of_overview if "reference" in note]
    rare = {
        first[kind]: n for kind, n in counts.most_common(_MOST_NAMED) if first[kind] not in notes
    }
    return tuple(notes), rare


def _verdict(
    fitted: Mapping[Panel, Record],
    records: Mapping[Panel, Record],
    shown: Panel,
    levels: Sequence[Level],
) -> Verdict:
    verdicts = {panel: Verdict(**own["convergence"]) for panel, own in fitted.items()}
    short = [panel for panel, verdict in verdicts.items() if not verdict.converged]

    def cells(panels: Sequence[Panel], level: int) -> int:
        return sum(records[panel]["cells"] for panel in panels if panel.level == level)

    converged = all(
        cells(short, level) <= _MOST_UNCONVERGED_SHARE * cells(list(records), level)
        for level in range(len(levels))
    )
    typical = verdicts[shown if converged else short[0]]
    count = f"{len(fitted) - len(short)} of {len(fitted)} fits of panels and overviews have"
    unconverged = [_described(panel, levels[panel.level]) for panel in short[:_MOST_NAMED]]
    return replace(
        typical,
        converged=converged,
        evidence=f"{count}; in one{'' if converged else ' that has not'}, {typical.evidence}",
        figures={**verdicts[shown].figures, "unconverged_panels": unconverged},
    )


def _described(panel: Panel, level: Level) -> dict[str, Any]:
    core = panel.core.grid(level.grid)
    return {"level": panel.level, "x": core.x[[0, -1]].tolist(), "y": core.y[[0, -1]].tolist()}


def _place(panel: Panel, level: Level) -> np.ndarray:
    """Return the mean position of the core, of which parts may lie off the globe."""
    core = panel.core.grid(level.grid)
    x, y = np.meshgrid(*(np.linspace(axis[0], axis[-1], 7) for axis in (core.x, core.y)))
    with np.errstate(invalid="ignore"):
        places = core.positions(x.ravel(), y.ravel())
    places = places[np.isfinite(places).all(axis=1)]
    return places.mean(axis=0) if places.size else np.zeros(3)


def _diagnostics(
    shelf: Shelf, shown: Panel, day: datetime.date, with_offsets: Sequence[str]
) -> xr.Dataset:
    """Return one panel's traces and tables, with a stub for each map."""
    prefix = f"{day}/map/"
    stored = shelf.get(fit_name(shown), lambda name: name.startswith((prefix, f"{day}/tables")))
    found = unpack(io.BytesIO(stored[f"{day}/tables"].to_numpy().tobytes()))
    for name, values in stored.data_vars.items():
        if str(name).startswith(prefix):
            found[str(name).removeprefix(prefix)] = ("y", "x"), np.zeros(STUB), values.attrs
    stubs = [np.zeros((len(with_offsets), *STUB))] * len(OFFSET_MAPS)
    return found.assign(offset_variables(with_offsets, stubs)) if with_offsets else found
