"""One day's product, apart from Prefect: its inputs, whether it is due, and its fit."""

import datetime
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, cast

from spatial_core.cluster.workers import Workers
from spatial_core.digests import digest
from spatial_core.engines.interface import Continuity, Progress
from spatial_core.errors import InputError, NoObservations, Unavailable, warn
from spatial_core.ingest.planning import Plan, plan
from spatial_core.ingest.record import Bounds
from spatial_core.ingest.resampling import rasters_sha256
from spatial_core.location import Location
from spatial_core.pipeline import fit_product
from spatial_core.products.assembly import Product
from spatial_core.products.checkpoints import StoredCheckpoints
from spatial_core.products.provenance import software_versions
from spatial_core.products.reading import open_store, read_provenance
from spatial_core.products.root import published_stores, work_folder

from .intake import Haul, Taken
from .recipe_keys import Recipe

_OLDEST_START = datetime.timedelta(days=30)


@dataclass(frozen=True)
class Outcome:
    day: datetime.date
    status: Literal["made", "up to date", "no data", "failed"]
    store: Location | None = None
    error: Exception | None = None
    intake: Mapping[str, Any] = field(default_factory=dict)  # As in the provenance.


def is_thin(store: Location) -> bool:
    """Whether a product lacks granules that may yet be had."""
    provenance = read_provenance(store)
    faults = any(source["faults"] for source in provenance.get("sources", []))
    return bool(faults or provenance.get("set_aside") or provenance.get("absent_sources"))


def days_covered(haul: Haul) -> list[datetime.date]:
    for taken in haul.taken:
        if taken.granule.time_start is None and taken.granule.n_kept:
            raise InputError(f"{taken.entry.name} states no date. Give the product's with --date.")
    if not haul.taken:
        raise lack_of_granules(haul, "The recipe's inputs hold no granule. Check their paths.")
    return sorted({day for taken in haul.taken for day in taken.granule.days})


def lack_of_granules(haul: Haul, otherwise: str) -> Exception:
    """Why there is nothing: a fault that hides granules counts before any that spoils one."""
    if hidden := _hiding_fault(haul):
        return hidden
    return NoObservations(str(haul.set_aside[0].error) if haul.set_aside else otherwise)


def _hiding_fault(haul: Haul) -> Exception | None:
    faults = [error for _, error in haul.failed_listings]
    faults += [each.error for each in haul.set_aside if isinstance(each.error, Unavailable)]
    return next(iter(faults), None)


class Day:
    """`takes_undated` says whether a granule that states no date belongs to it."""

    def __init__(
        self, recipe: Recipe, root: Location, date: datetime.date, haul: Haul, takes_undated: bool
    ) -> None:
        self.recipe, self.root, self.date = recipe, root, date
        self.haul, self.takes_undated = haul, takes_undated

    @cached_property
    def inputs(self) -> list[tuple[str, Taken]]:
        """The day's distinct granules with their sources' labels, the reference's first."""
        distinct: dict[tuple[str, str], tuple[str, Taken]] = {}
        order = [source.name for source in self.recipe.sources]
        for taken in sorted(
            filter(self._covers, self.haul.taken),
            key=lambda t: (order.index(t.source.name), t.granule.source, t.entry.name),
        ):
            label = self.recipe.label(taken.source, taken.granule.source)
            distinct.setdefault((taken.granule.sha256, taken.granule.variable), (label, taken))
        return list(distinct.values())

    @cached_property
    def intake(self) -> dict[str, Any]:
        """What each source gave, and what could not be used."""
        sources = []
        for source in self.recipe.sources:
            own = [taken.granule for _, taken in self.inputs if taken.source.name == source.name]
            faults = [
                str(error) for name, error in self.haul.failed_listings if name == source.name
            ]
            sensors = sorted({granule.source for granule in own})
            sources.append(
                {"name": source.name, "granules": len(own), "sensors": sensors, "faults": faults}
            )
        return {
            "sources": sources,
            "absent_sources": [source["name"] for source in sources if not source["granules"]],
            "set_aside": [
                {"name": each.name, "source": each.source, "reason": str(each.error)}
                for each in self.haul.set_aside
            ],
        }

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that decides the product. Granules count by content, not by name."""
        contents = sorted(
            digest(label, read.sha256, read.variable, read.screen, read.units, read.pixels_sha256)
            for label, read in ((label, taken.granule) for label, taken in self.inputs)
        )
        fit = self.recipe.fit
        return digest(self._model, fit.effort, fit.seed, self.recipe.product_attributes, contents)

    def up_to_date_store(self) -> Location | None:
        store = published_stores(self.root, self.recipe.name).get(self.date)
        if self.haul.lost:
            warn(
                f"{store} is kept, since {', '.join(self.haul.lost[:3])} can no longer be had. "
                "Delete it to make the day from what there is."
            )
            return store
        current = store and read_provenance(store).get("fingerprint") == self.fingerprint
        return store if current else None

    def fit(
        self, planned: Plan, workers: Workers, progress: Progress, ingest_seconds: float
    ) -> Product:
        recipe, (earlier, parameters) = self.recipe, self._previous
        record = {
            "fingerprint": self.fingerprint,
            "recipe": {"name": recipe.name, "version": recipe.version, "model": self._model},
            "started_from": earlier,
            **self.intake,
        }
        with self._explaining_lack():
            return fit_product(
                planned,
                recipe.fit.options,
                workers,
                progress,
                attributes=recipe.product_attributes,
                timings={"ingest": ingest_seconds},
                record=record,
                continuity=Continuity(parameters, self.checkpoints),
            )

    def plan(self) -> Plan:
        recipe, grid = self.recipe, self.recipe.grid
        if not self.inputs:
            raise lack_of_granules(
                self.haul,
                f"No granule of {recipe.name} covers {self.date}. Wait for one to arrive, or "
                "check the date and the recipe's sources.",
            )
        with self._explaining_lack():
            planned = plan(
                [replace(t.granule, source=label, name=t.entry.name) for label, t in self.inputs],
                date=self.date,
                bbox=None if grid.bbox is None else cast(Bounds, tuple(grid.bbox)),
                resolution=grid.resolution,
                crs=grid.crs,
                mask=grid.mask,
                covariates=recipe.covariates,
                categories=recipe.categories,
                references=list(dict.fromkeys(label for label, _ in self.inputs)),
                units=self._units_so_far(),
            )
        by_content = {(taken.granule.sha256, label): taken for label, taken in self.inputs}
        for described in planned.inputs:
            taken = by_content[described["sha256"], described["source"]]
            described |= {"observations": taken.entry.key, "ledger": taken.ledger}
            if taken.entry.url is not None:
                described |= {"url": taken.entry.url, "revision": taken.entry.revision}
        return planned

    @cached_property
    def checkpoints(self) -> StoredCheckpoints:
        key = digest(self.fingerprint, self._previous[1], software_versions())
        file = work_folder(self.root, "checkpoints", self.recipe.name) / f"{self.date}-{key}.npz"
        return StoredCheckpoints(file, self.recipe.operation.checkpoint_seconds)

    @contextmanager
    def _explaining_lack(self) -> Iterator[None]:
        """A day is not empty if a fault may have hidden its pixels."""
        try:
            yield
        except NoObservations as lack:
            raise _hiding_fault(self.haul) or lack from None

    def _units_so_far(self) -> str:
        """Those of the record, which must not flip with the sensors of the day."""
        stores = published_stores(self.root, self.recipe.name)
        others = [store for day, store in stores.items() if day != self.date]
        return open_store(others[-1]).posterior_mean.attrs.get("units", "") if others else ""

    def _covers(self, taken: Taken) -> bool:
        if taken.granule.time_start is not None:
            return self.date in taken.granule.days
        return self.takes_undated if taken.filed_under is None else taken.filed_under == self.date

    @cached_property
    def _model(self) -> str:
        """A digest of the settings under which one day's parameters mean the same as another's."""
        recipe = self.recipe
        grid = recipe.grid.model_dump(exclude_defaults=True)
        if recipe.grid.mask is not None and Path(recipe.grid.mask).is_absolute():
            grid["mask"] = rasters_sha256(recipe.grid.mask, "mask")
        rasters = [
            {name: rasters_sha256(file, name) for name, file in files.items()}
            for files in (recipe.covariates, recipe.categories)
        ]
        sources = [(source.name, source.variable) for source in recipe.sources]
        return digest(grid, rasters, sources, recipe.fit.options.engine, recipe.fit.model)

    @cached_property
    def _previous(self) -> tuple[str | None, dict[str, Any]]:
        """The latest earlier day made with this model, and its parameters."""
        stores = published_stores(self.root, self.recipe.name)
        for day in reversed(stores):
            if self.date - _OLDEST_START <= day < self.date:
                provenance = read_provenance(stores[day])
                if provenance.get("recipe", {}).get("model") == self._model:
                    return str(day), provenance["days"][str(day)]["parameters"]
        return None, {}
