"""The work of `run`'s stages, apart from Prefect: gather granules, and decide what is due."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from spatial_core.errors import InputError
from spatial_core.ingest.planning import Plan, plan
from spatial_core.ingest.reading import expand_inputs, read_granule
from spatial_core.ingest.record import Bounds, Granule
from spatial_core.ingest.store import ObservationStore, StoredGranule
from spatial_core.pipeline import fingerprint
from spatial_core.products.location import Location, observations_folder
from spatial_core.products.reading import read_provenance
from spatial_core.progress import progress_display

from .recipes import Recipe, Source


@dataclass(frozen=True)
class Outcome:
    store: Location
    made: bool  # False if the product was already up to date.


def find_files(recipe: Recipe, inputs: Sequence[str] | None) -> list[tuple[Path, list[Source]]]:
    """Each file to read, with the sources that may claim it."""
    if inputs:
        return [(path, list(recipe.sources)) for path in expand_inputs(inputs)]
    files: list[tuple[Path, list[Source]]] = [
        (path, [source])
        for source in recipe.sources
        if source.inputs
        for path in expand_inputs(source.inputs)
    ]
    if not files:
        raise InputError(
            f"The recipe {recipe.name} names no files. Give them with --input, or under a "
            "source's `inputs`."
        )
    return files


def store_granules(
    recipe: Recipe, inputs: Sequence[str] | None, root: Location
) -> list[StoredGranule]:
    files = find_files(recipe, inputs)
    store = ObservationStore(observations_folder(root).url)
    stored = []
    with progress_display() as report:
        for index, (path, sources) in enumerate(files):
            report("reading", index / len(files))
            stored.append(store.write(_read_as_first_taker(path, sources)))
    return stored


def days_covered(granules: Sequence[StoredGranule]) -> list[datetime.date]:
    for granule in granules:
        if granule.time_start is None and granule.n_kept:
            raise InputError(f"{granule.name} states no date. Give the product's with --date.")
    return sorted({day for granule in granules for day in granule.days})


def plan_day(recipe: Recipe, granules: Sequence[StoredGranule], day: datetime.date) -> Plan:
    grid = recipe.grid
    return plan(
        granules,
        date=day,
        bbox=None if grid.bbox is None else cast(Bounds, tuple(grid.bbox)),
        resolution=grid.resolution,
        crs=grid.crs,
        mask=grid.mask,
        covariates=recipe.covariates,
        categories=recipe.categories,
    )


def is_up_to_date(store: Location, recipe: Recipe, planned: Plan) -> bool:
    wanted = fingerprint(planned, recipe.fit.options, recipe.product_attributes)
    return read_provenance(store).get("fingerprint") == wanted


def _read_as_first_taker(path: Path, sources: Sequence[Source]) -> Granule:
    refusals = []
    for source in sources:
        try:
            granule = read_granule(path, source.variable, source.screen)
        except InputError as error:
            refusals.append(error)
            continue
        if source.takes(granule.source):
            return granule
        accepted = ", ".join(name for other in sources for name in other.accepts)
        refusals.append(
            InputError(
                f"{path} is {granule.source} data, and the recipe accepts {accepted}. Choose "
                "another recipe, or add it to a source's `accepts`."
            )
        )
    raise refusals[0]
