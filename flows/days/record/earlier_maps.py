"""The maps of the nights before, as evidence against a bad overpass."""

import datetime
from functools import partial
from typing import Any

import numpy as np

from spatial_core.location import Location
from spatial_core.planning.bad_overpasses.screening import EarlierMap
from spatial_core.problem import Pixels
from spatial_core.products.archive.reading import first_fault, open_store, read_provenance
from spatial_core.products.archive.revisions import DamagedProduct
from spatial_core.sources import read_sources

from .damage import warn_of_passing_over
from .view import Record
from .warm_start import has_other_units

# Older maps say little, and must not go on refusing a change that has lasted.
OLDEST_MAP = datetime.timedelta(days=5)


def find_earlier_maps(
    record: Record, model: str, date: datetime.date, units: str = ""
) -> dict[datetime.date, EarlierMap]:
    """Find the recent products before `date` that have this `model` digest and `units`."""
    found = {}
    for day, store in record.stores().items():
        provenance = read_provenance(store) if date - OLDEST_MAP <= day < date else {}
        if provenance.get("recipe", {}).get("model") == model and not has_other_units(store, units):
            source = _reference(provenance["days"].get(str(day), {}).get("parameters", {}))
            found[day] = EarlierMap(source, partial(_observed_cells, store))
    return found


def _reference(parameters: dict[str, Any]) -> str:
    records = read_sources(parameters.get("sources", {}))
    return next((name for name, record in records.items() if record.reference), "")


def _observed_cells(store: Location) -> Pixels:
    """Read a map's observed cells. A damaged one has none."""
    try:
        return _read_cells(store)
    except (DamagedProduct, RuntimeError) as error:  # Without checksums, the codec finds it.
        warn_of_passing_over(store, first_fault(store) or str(error))
        return Pixels(*np.empty((4, 0)))


def _read_cells(store: Location) -> Pixels:
    maps = open_store(store).isel(time=0)
    rows, columns = np.nonzero(maps.n_obs.to_numpy() > 0)
    y, x = (maps[axis].to_numpy() for axis in maps.n_obs.dims)
    mean, noise = (maps[name].to_numpy()[rows, columns] for name in ("posterior_mean", "noise_sd"))
    return Pixels(x[columns], y[rows], mean.astype(float), noise.astype(float))
