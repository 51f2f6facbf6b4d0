"""One day's product: its inputs, whether it is up to date, and its fit."""

import datetime
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

from spatial_core.api.fit import fit_product
from spatial_core.api.holdout import Holdout, validate
from spatial_core.cluster.workers import Workers
from spatial_core.digests import digest
from spatial_core.engines.registry import default_engine
from spatial_core.errors import InputError, NoObservations, warn
from spatial_core.ingest.granule.quantities import convertible, leading_input
from spatial_core.ingest.granule.record import Bounds
from spatial_core.location import Location
from spatial_core.planning.plan import Plan, plan
from spatial_core.planning.selection import Each
from spatial_core.problem import Continuity, FitOptions, Progress
from spatial_core.products.archive.checkpoints import StoredCheckpoints
from spatial_core.products.archive.reading import read_provenance
from spatial_core.products.archive.root import held_stores, published_store, work_folder
from spatial_core.products.dataset.assembly import Product
from spatial_core.products.dataset.provenance import software_versions
from spatial_core.products.dataset.reference import titled

from ..recipes.schema import Recipe
from .discovery import Discovery
from .exclusions import Exclusions
from .identity import DayIdentity
from .input_report import describe_service, report_inputs
from .intake import DayGranules, IngestedGranule
from .misread import of_another_reading
from .record.damage import is_whole
from .record.earlier_maps import find_earlier_maps
from .record.reference import find_standing
from .record.view import Record
from .record.warm_start import WarmStart, find_warm_start, record_units, warn_of_new_units
from .shared_files import without_repeats
from .window import NeighbourDays

SAW_REFERENCE = "saw_reference"  # In a spin-up's provenance: whether its own day has such pixels.


class ProductDay:
    """One day of a recipe's product, with the granules of that day and of its window.

    With `takes_undated`, a granule that states no date belongs to the day.
    """

    def __init__(
        self,
        recipe: Recipe,
        record: Record,
        date: datetime.date,
        granules: DayGranules,
        takes_undated: bool,
        neighbours: NeighbourDays,
        discovery: Discovery | None = None,
        exclusions: Exclusions | None = None,
        in_long_run: bool = False,
    ) -> None:
        self.recipe, self.root, self.date, self.granules = recipe, record.home, date, granules
        self._record = record
        self._own, self._neighbours = granules.covering(date, takes_undated), neighbours
        self._discovery, self._exclusions = discovery, exclusions
        self._in_long_run = in_long_run
        self._checked: dict[str, bool] = {}  # Whether each store is whole, which is slow to find.

    @cached_property
    def inputs(self) -> list[tuple[str, IngestedGranule]]:
        """The window's distinct granules with their sources' labels, the reference's first."""
        days = self._neighbours.granules.items()
        others = [_dated(each, day) for day, granules in days for each in granules.covering(day)]
        distinct: dict[tuple[str, ...], tuple[str, IngestedGranule]] = {}
        order = [source.name for source in self.recipe.sources]

        def rank(each: IngestedGranule) -> tuple[int, str, bool, str]:
            is_neighbour = each not in self._own
            return order.index(each.source.name), each.granule.source, is_neighbour, each.entry.name

        for each in sorted(self._own + others, key=rank):
            label = self.recipe.label(each.source, each.granule.source)
            read = each.granule
            distinct.setdefault((read.sha256, read.variable, read.pixels_sha256), (label, each))
        return list(distinct.values())

    @cached_property
    def identity(self) -> DayIdentity:
        return DayIdentity(
            self.recipe, self._record, self.date, self.inputs, self._neighbours, self._exclusions
        )

    @cached_property
    def input_report(self) -> dict[str, Any]:
        """The provenance's account of each source's granules, and of the window's failures."""
        own = [each for _, each in self.inputs if each in self._own]
        window = [self.granules, *self._neighbours.granules.values()]
        return report_inputs(self.recipe, self._discovery, self.date, own, window)

    @property
    def access_failure(self) -> Exception | None:
        window = self.granules, *self._neighbours.granules.values()
        return next(filter(None, (each.access_failure for each in window)), None)

    @property
    def _reference_sensors(self) -> list[str]:
        name = self.recipe.sources[0].name
        return sorted({each.granule.source for _, each in self.inputs if each.source.name == name})

    @property
    def is_current(self) -> bool:
        """Whether a whole product, published or held back, has this day's inputs and settings."""
        root, name = self.root, self.recipe.name
        stores = published_store(root, name, self.date), held_stores(root, name).get(self.date)
        return any(
            self.identity.matches(read_provenance(store)) and self._is_whole(store)
            for store in filter(None, stores)
        )

    def _is_whole(self, store: Location) -> bool:
        if store.url not in self._checked:
            self._checked[store.url] = is_whole(store, self._in_long_run)
        return self._checked[store.url]

    def up_to_date_held_store(self) -> Location | None:
        store = held_stores(self.root, self.recipe.name).get(self.date)
        current = store and self._is_whole(store) and self.identity.matches(read_provenance(store))
        return store if current else None

    def up_to_date_store(self) -> Location | None:
        """Return the published product if it has this fingerprint, or cannot be made again."""
        store = published_store(self.root, self.recipe.name, self.date)
        provenance = read_provenance(store) if store else {}
        used = {each["name"] for each in provenance.get("inputs", [])}
        days = self._neighbours.granules.values()
        lost = [name for day in (self.granules, *days) for name in day.lost if name in used]
        if lost := lost or self.identity.rasters.lost(provenance):
            if store and not self._is_whole(store):
                raise InputError(
                    f"{store} is damaged, and cannot be made again as it was, since "
                    f"{', '.join(lost[:3])} can no longer be had. Restore it from a copy, or "
                    "delete it to make the day from what there is."
                )
            warn(
                f"{store} is kept, since {', '.join(lost[:3])} can no longer be had. "
                "Delete it to make the day from what there is."
            )
            return store
        return (
            store if store and self._is_whole(store) and self.identity.matches(provenance) else None
        )

    def validate(self, planned: Plan, workers: Workers, progress: Progress) -> dict[str, Any]:
        """Score a fit on withheld pixels, or say why it was skipped if none can be spared."""
        asked, (options, earlier) = self.recipe.validation, self._options_and_start(planned)
        assert asked is not None
        options = replace(options, effort=asked.effort or options.effort)
        continuity = Continuity(earlier.parameters, carried=earlier.carried())
        holdout = Holdout(asked.holdout, asked.share)
        try:
            return validate(planned, [options], holdout, workers, progress, continuity, self.folder)
        except NoObservations as lack:
            return {"skipped": str(lack)}

    def fit(
        self,
        planned: Plan,
        workers: Workers,
        progress: Progress,
        timings: Mapping[str, float],
        validation: Mapping[str, Any] | None,
    ) -> Product:
        recipe, (options, earlier) = self.recipe, self._options_and_start(planned)
        title = {"title": titled(recipe.title, planned.settings)} if recipe.title else {}
        record = {
            "fingerprint": self.identity.fingerprint,
            "recipe": {
                "name": recipe.name,
                "version": recipe.version,
                "model": self.identity.model_digest,
            }
            | ({"time_of_day": self.identity.asked_time} if self.identity.asked_time else {}),
            **earlier.account(self.date, planned.days),
            **self._record.account(earlier.started_from),
            **self.identity.window_record,
            **self.input_report,
            **({"unused_inputs": unused} if (unused := self._unused(planned)) else {}),
            **(
                {"exclusions": self.identity.cleansing.record}
                if self.identity.cleansing.record
                else {}
            ),
            **({"validation": validation} if validation else {}),
        }
        if self._record.is_spinning_up:
            sources = {batch.source for batch in planned.batches.get(self.date, ())}
            record[SAW_REFERENCE] = planned.references[0] in sources
        with self._blaming_access():
            return fit_product(
                planned,
                options,
                workers,
                progress,
                attributes=recipe.attributes | title,
                timings=timings,
                record=record,
                continuity=Continuity(earlier.parameters, self.checkpoints, earlier.carried()),
                leaving=self._window_start,
                thresholds=recipe.thresholds,
                folder=self.folder,
            )

    def _unused(self, planned: Plan) -> list[dict[str, str]]:
        """List the granules that the plan left out, which a late revisit must not take for new."""
        used = {each["sha256"] for each in planned.inputs}
        given = {each.granule.sha256: each.entry.name for _, each in self.inputs}
        return [{"name": name, "sha256": sha} for sha, name in given.items() if sha not in used]

    def plan(self, each: Each = map) -> Plan:
        recipe, grid, window = self.recipe, self.recipe.grid, self.recipe.window
        if not self._own and (not self._neighbours.bridge_gap or self.granules.access_failure):
            raise self.granules.why_empty(
                f"No granule of {recipe.name} covers {self.date}. Wait for one to arrive, or "
                "check the date and the recipe's sources."
                + "".join(f" {each}" for each in describe_service(recipe, self.date))
            )
        named = [replace(g.granule, source=label, name=g.entry.name) for label, g in self._used]
        with self._blaming_access():
            planned = plan(
                without_repeats(named),
                date=self.date,
                bbox=None if grid.bbox is None else cast(Bounds, tuple(grid.bbox)),
                resolution=grid.resolution,
                crs=grid.crs,
                mask=recipe.mask,
                covariates=recipe.covariates,
                categories=recipe.categories,
                ice=recipe.ice,
                background=recipe.background,
                references=list(dict.fromkeys(label for label, _ in self.inputs)),
                standing=find_standing(
                    recipe, self._record, self.date, self._reference_sensors, self.identity.recorded
                ),
                time_of_day=recipe.time_of_day,
                stated=self.identity.stated,
                units=record_units(self._record, self.date),
                output_units=recipe.output_units,
                grid_like=recipe.grid_like,
                published_grid=self._published_grid(),
                implausible=recipe.implausible,
                reach=(window.before, window.after) if window else None,
                beyond_input=True,
                may_be_empty=self._warm_start.has_fields and not self.granules.access_failure,
                bad_overpasses=recipe.bad_overpasses,
                panels=recipe.panels and recipe.panels._replace(each=each),
                earlier_maps=find_earlier_maps(
                    self._record, self.identity.model_digest, self.date, self._units
                ),
            )
        warn_of_new_units(self._record, self.date, planned.units)
        by_content = {(ingested.granule.sha256, label): ingested for label, ingested in self.inputs}
        for described in planned.inputs:
            ingested = by_content[described["sha256"], described["source"]]
            described |= {"observations": ingested.entry.key, "ledger": ingested.ledger}
            if ingested not in self._own:
                described["neighbour"] = True
            if ingested.entry.url is not None:
                described |= {"url": ingested.entry.url, "revision": ingested.entry.revision}
        return planned

    @cached_property
    def _used(self) -> list[tuple[str, IngestedGranule]]:
        window = [each for _, each in self.inputs]
        apart = of_another_reading(window, self._own, self.recipe.name)
        return [(label, each) for label, each in self.inputs if each not in apart]

    @cached_property
    def _units(self) -> str:
        """The units that the map will have, in which all that it inherits must be."""
        wanted = self.recipe.output_units or record_units(self._record, self.date)
        granules = [each.granule for _, each in self._used]
        suits = any(each.units == wanted or convertible(each.units, wanted) for each in granules)
        return wanted if suits or not granules else leading_input(granules).units

    @cached_property
    def _work_name(self) -> str:
        key = digest(self.identity.fingerprint, self._warm_start.identity, software_versions())
        return f"{self.date}-{key}"

    def folder(self) -> Location:
        """Return where finished panels are kept, so that a killed run can resume."""
        return work_folder(self.root, "panels", self.recipe.name) / self._work_name

    @cached_property
    def checkpoints(self) -> StoredCheckpoints:
        file = work_folder(self.root, "checkpoints", self.recipe.name) / f"{self._work_name}.npz"
        return StoredCheckpoints(file, self.recipe.operation.checkpoint_seconds)

    @contextmanager
    def _blaming_access(self) -> Iterator[None]:
        """Report a lack of pixels as the failed search or download that may have caused it."""
        try:
            yield
        except NoObservations as lack:
            raise self.granules.access_failure or lack from None

    def _options_and_start(self, planned: Plan) -> tuple[FitOptions, WarmStart]:
        """Return the options of the fit, and the warm start that suits their engine."""
        earlier, options = self._warm_start, self.recipe.options
        if self._stands_alone(planned):
            options = replace(options, engine=default_engine(several_days=False))
            earlier = earlier if earlier.engine == options.engine else earlier.offsets_only()
        return options, earlier

    def _stands_alone(self, planned: Plan) -> bool:
        """Return whether the one-day engine should fit a day that is alone in its window.

        The recipe must leave the engine open. Later windows must hold the day too, since that
        engine carries nothing on.
        """
        fit = self.recipe.fit
        free = fit.engine is None and not fit.model and self._window_start not in (None, self.date)
        free &= not any(traits.needs for traits in planned.traits.values())
        return free and planned.days == (self.date,) and not self._warm_start.has_fields

    def _published_grid(self) -> Mapping[str, Any] | None:
        """Return the grid of the latest other day that can be read."""
        stores = reversed(self._record.stores().items())
        others = filter(None, (read_provenance(store) for day, store in stores if day != self.date))
        return next((each["settings"].get("grid") for each in others), None)

    @cached_property
    def _warm_start(self) -> WarmStart:
        model, earlier = self.identity.model_digest, list(self._record.before(self.date).values())
        # The night before may have held as static what is now a series.
        provenance = read_provenance(earlier[-1]) if earlier else {}
        as_static = self.identity.model_with(self.identity.rasters.recorded(provenance))
        model = as_static if provenance.get("recipe", {}).get("model") == as_static else model
        return find_warm_start(self._record, model, self.date, self._window_start, self._units)

    @property
    def _window_start(self) -> datetime.date | None:
        """The first day of the window, if there is one."""
        window = self.recipe.window
        return None if window is None else self.date - datetime.timedelta(window.before)


def _dated(ingested: IngestedGranule, day: datetime.date) -> IngestedGranule:
    """Date a neighbour's undated granule, which a plan would otherwise put on the day to map."""
    granule = ingested.granule
    if granule.time_start is not None:
        return ingested
    chunks = tuple(replace(chunk, day=day) for chunk in granule.chunks)
    dated = replace(granule, time_start=f"{day}T00:00:00Z", days=(day,), chunks=chunks)
    return replace(ingested, granule=dated)
