"""A day's problem less its sources' lasting offsets, and its estimate with them put back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import xarray as xr

from spatial_core.engines.layers.offsets.blocks import CellBlocks
from spatial_core.engines.layers.offsets.footprints import width_in_cells
from spatial_core.engines.layers.offsets.fronts import hidden_variance, widened
from spatial_core.engines.layers.offsets.glimpses import fullest_day
from spatial_core.engines.layers.offsets.measurement import Offset, OffsetSurvey
from spatial_core.engines.shared.reporting import described
from spatial_core.geometry.grid import Grid, on_grid
from spatial_core.problem import (
    AreaMeans,
    Estimate,
    OffsetMaps,
    OffsetPrior,
    PixelBatch,
    Pixels,
    Problem,
)
from spatial_core.sources import OffsetSizes, SourceRecord, stored_sources

_MAPS = {
    "offset_mean": "posterior mean of how much higher the source reads than the map",
    "offset_sd": "posterior SD of the source's offset",
    "offset_lasting": "part of the source's offset that other days showed",
}


def offset_variables(sources: Sequence[str], tables: Sequence[np.ndarray]) -> dict[str, Any]:
    """Return the diagnostics of these sources' offsets: their means, SDs and lasting parts."""
    return {
        key: described(("offset_source", "y", "x"), table, meaning)
        for (key, meaning), table in zip(_MAPS.items(), tables, strict=True)
    } | {"offset_name": described("offset_source", np.array(sources), "source with an offset")}


@dataclass(frozen=True, eq=False)
class _CorrectedBatch:
    """A batch less an offset, and with errors, that are given in each of its source's bins."""

    batch: PixelBatch
    grid: Grid
    bins: CellBlocks
    cells: np.ndarray
    offsets: np.ndarray
    added_variance: np.ndarray | None
    usual_error: float  # Of a pixel that states none.

    def __call__(self) -> Pixels:
        pixels = self.batch()
        cells = self.bins.first_cell(np.maximum(self.grid.cell(pixels.x, pixels.y), 0))
        # A pixel that lies in none of the bins is outside the mask, and is never used.
        place = np.minimum(np.searchsorted(self.cells, cells), self.cells.size - 1)
        error = pixels.error
        if self.added_variance is not None:
            error = np.sqrt(
                np.where(error > 0, error, self.usual_error) ** 2 + self.added_variance[place]
            )
        return replace(pixels, value=pixels.value - self.offsets[place], error=error)


@dataclass(frozen=True, eq=False)
class Correction:
    """What is done to each day of a period before the engine runs, and undone after it."""

    survey: OffsetSurvey
    offsets: Mapping[str, Offset]
    has_mesh: bool  # Whether the engine solves for the offsets' fields and takes area means.
    joins_days: bool
    days_with_areas: frozenset[date]  # On the others, an area mean has to pass for a point.
    glimpsed: set[date]  # On these days the reference's few pixels are left out.

    def residual_records(self) -> dict[str, SourceRecord]:
        """Return the sources' records as they are once the lasting offsets are subtracted."""
        reference, records = self.survey.reference, dict(self.survey.known)
        records.setdefault(reference, SourceRecord(reference=True, group=reference, present=False))
        for name, offset in self.offsets.items():
            record = offset.record or SourceRecord(
                bias_sd=self.survey.unmeasured_sd(name), group=name
            )
            records[name] = replace(
                record, reference=False, bias=0.0, bias_drift=offset.sizes.day_sd
            )
        return records

    def problem(self, day: date, given: Problem) -> Problem:
        views, priors, wrappers = self.survey.views, {}, {}
        for name, offset in self.offsets.items():
            wrappers[name], least_noise = self._batch_wrapper(name, offset, day)
            share, spacing = offset.lasting_share(day), self.survey.blocks.side
            sizes, tilt = self._own_sizes(name, offset), self.survey.tilt_distance
            sizes = replace(sizes, range=max(sizes.range, self.survey.least_range(name)))
            priors[name] = OffsetPrior(sizes, share, spacing, least_noise, tilt)
        areas = [
            self._area_means(means, day)
            for view in views.values()
            for means in (view.areas.get(day, []) if day in self.days_with_areas else [])
        ]
        averaged = {
            name for name, view in views.items() if view.areas and day in self.days_with_areas
        }
        overpasses = given.batch_overpasses or [""] * len(given.batches)
        kept = [
            (wrapper(batch) if (wrapper := wrappers.get(name)) else batch, name, overpass)
            for batch, name, overpass in zip(
                given.batches, given.sources_by_batch, overpasses, strict=True
            )
            if name not in averaged and name in views and day in views[name].days
        ]
        return replace(
            given,
            batches=[batch for batch, _, _ in kept],
            batch_sources=[source for _, source, _ in kept],
            batch_overpasses=[overpass for _, _, overpass in kept],
            offsets=priors,
            area_means=areas,
        )

    def restored(self, day: date, estimate: Estimate) -> Estimate:
        """Add the lasting offsets to what the engine found of the rest."""
        survey, mask = self.survey, self.survey.problem.mask
        records, fitted = dict(survey.known), estimate.sources
        records = {name: replace(own, present=False) for name, own in records.items()}
        records |= {
            name: own for name, own in fitted.items() if name in (*survey.views, survey.reference)
        }
        maps, lasting = {}, {}
        for name, offset in self.offsets.items():
            own = records.get(name) if name in fitted else None
            own = own or replace(self.residual_records()[name], present=False)
            cells = survey.bins.first_cell(np.flatnonzero(mask))
            lasting[name] = on_grid(mask, offset.lasting(day, cells).astype(np.float32))
            rest = estimate.offsets.get(name, self._prior_maps(offset, own))
            maps[name] = OffsetMaps(lasting[name] + rest.mean, rest.sd)
            seen = survey.views[name].cells_on(day)
            level = (
                offset.lasting(day, survey.bins.first_cell(seen))
                if seen.size
                else lasting[name][mask]
            )
            records[name] = replace(
                own, reference=False, bias=own.bias + float(level.mean()), offset=offset.sizes
            )
            records[name] = replace(records[name], bias_drift=offset.sizes.day_sd)
        reference = records.get(survey.reference, SourceRecord(present=False))
        reference = replace(
            reference, most_bins=fullest_day(survey.views, survey.reference, survey.known)
        )
        records[survey.reference] = replace(
            reference, reference=True, bias=0.0, bias_sd=0.0, group=survey.reference, offset=None
        )
        estimate = replace(
            estimate,
            offsets=maps,
            diagnostics=self._diagnostics(estimate, maps, lasting, records),
            parameters=estimate.parameters | {"sources": stored_sources(records)},
            notes=(*estimate.notes, *self._notes(day, records)),
        )
        return self._with_unresolved(day, estimate)

    def _batch_wrapper(
        self, name: str, offset: Offset, day: date
    ) -> tuple[Callable[[PixelBatch], PixelBatch] | None, float]:
        """Return what corrects the source's batches of a day, and their least noise."""
        survey, sizes = self.survey, self._own_sizes(name, offset)
        view = survey.views[name]
        if day not in view.days or (view.areas and day in self.days_with_areas):
            return None, sizes.clustered_sd
        # A footprint's pixels lie anywhere in the grid, since those that are kept were thinned.
        cells = (
            np.unique(survey.bins.first_cell(np.flatnonzero(survey.problem.mask)))
            if view.areas
            else view.points[day].cells
        )
        shift, added = (
            offset.lasting(day, cells),
            offset.error_variance(day, cells, self.joins_days),
        )
        if not self.has_mesh:
            shift = shift + offset.passing(day, cells)
            added = added + sizes.clustered_sd**2 + sizes.unresolved_sd**2
        least = float(np.sqrt(sizes.clustered_sd**2 + added.mean()))
        usual = view.stated_sd or sizes.scatter_sd / np.sqrt(2) or sizes.block_sd
        given = survey.problem.grid, survey.bins, cells, shift.astype(np.float32)
        variance = added.astype(np.float32) if added.any() else None
        return lambda batch: _CorrectedBatch(batch, *given, variance, usual), least

    def _area_means(self, means: AreaMeans, day: date) -> AreaMeans:
        if (offset := self.offsets.get(means.source)) is None:
            return replace(means, noise_sd=self.survey.area_noise(means.source))
        values = means.values - offset.lasting(day, self.survey.bins.first_cell(means.cells))
        return replace(
            means,
            values=values,
            noise_sd=float(np.hypot(offset.sizes.block_sd, offset.sizes.scatter_sd)),
        )

    def _own_sizes(self, name: str, offset: Offset) -> OffsetSizes:
        """Return the sizes without the correlated errors that `spacetime` fits beside them."""
        if self.joins_days and self.has_mesh:
            return self.survey.less_stated_errors(name, offset.sizes)
        return offset.sizes

    def _prior_maps(self, offset: Offset, record: SourceRecord) -> OffsetMaps:
        mask, sizes = self.survey.problem.mask, offset.sizes
        sd = np.linalg.norm([record.bias_sd, sizes.day_sd, sizes.overpass_sd])
        return OffsetMaps(
            *(np.where(mask, each, np.nan).astype(np.float32) for each in (record.bias, sd))
        )

    def _diagnostics(
        self,
        estimate: Estimate,
        maps: Mapping[str, OffsetMaps],
        lasting: Mapping[str, np.ndarray],
        records: Mapping[str, SourceRecord],
    ) -> xr.Dataset:
        found, fitted = estimate.diagnostics, estimate.sources
        if "source_name" in found:
            names = found.source_name.values.tolist()
            subtracted = xr.DataArray(
                [records[n].bias - fitted[n].bias for n in names], dims="source"
            )
            found = found.assign(
                {
                    key: found[key].copy(data=found[key] + subtracted)
                    for key in ("source_bias", "source_bias_mean")
                    if key in found
                }
            )
        if not maps:
            return found
        tables = *zip(*maps.values(), strict=True), tuple(lasting.values())
        return found.assign(offset_variables(list(maps), list(map(np.array, tables))))

    def _notes(self, day: date, records: Mapping[str, SourceRecord]) -> list[str]:
        survey, notes = self.survey, []
        today = [name for name in self.offsets if day in survey.views[name].days]
        strangers = [name for name in today if records[name].group != survey.reference]
        if strangers and not (self.joins_days and survey.reference in survey.views):
            notes.append(
                f"{' and '.join(strangers)} has never been compared with the reference, "
                f"{survey.reference}, so the map's level is uncertain and its SD is wide."
            )
        if day in self.glimpsed:
            notes.append(
                f"The reference, {survey.reference}, has so few pixels that cloud may bias them "
                "all. They are left out, and the map's level comes from other days' comparisons."
            )
        if today and not self.has_mesh:
            notes.append(
                f"This engine subtracts the offsets of {', '.join(today)} where they were "
                "measured, but leaves their errors out of the SD and takes every pixel as a point. "
                "The engines multiscale and spacetime do neither."
            )
        return notes

    def _with_unresolved(self, day: date, estimate: Estimate) -> Estimate:
        """Widen a map by what area means do not show within their footprints."""
        survey, mask = self.survey, self.survey.problem.mask
        coarse = [name for name, view in survey.views.items() if day in view.areas]
        if not coarse or not self.has_mesh:
            return estimate
        resolved, averaged = np.zeros((2, mask.size), bool)
        for view in survey.views.values():
            resolved[view.points[day].cells if day in view.points else []] = True
            for means in view.areas.get(day, []):
                averaged[np.flatnonzero(mask)[means.weights.indices]] = True
        resolved = resolved[survey.bins.first_cell(np.arange(mask.size))].reshape(mask.shape)
        width, notes = min(width_in_cells(survey.problem, name) for name in coarse), estimate.notes
        added = hidden_variance(
            estimate.mean, estimate.sd, resolved, averaged.reshape(mask.shape), width
        )
        if day not in self.days_with_areas:
            within = min(
                (self.offsets[n].sizes.unresolved_sd for n in coarse if n in self.offsets),
                default=0,
            )
            added += within**2
            notes += (
                f"Only {' and '.join(coarse)} has pixels, whose footprints hide the detail that "
                f"{survey.reference} shows. An SD of {within:.2g} is added for it.",
            )
        return widened(replace(estimate, notes=notes), added)
