"""The maps of the nights before, as evidence against a bad overpass."""

import datetime
import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spatial_core.location import Location
from spatial_core.planning.bad_overpasses.screening import EarlierMap
from spatial_core.problem import Pixels
from spatial_core.products.archive.reading import first_fault, open_store, read_provenance
from spatial_core.products.archive.revisions import DamagedProduct
from spatial_core.products.archive.writing import CHUNK_SIDE
from spatial_core.sources import read_sources

from .damage import warn_of_passing_over
from .view import Record
from .warm_start import has_other_units

# Older maps say little, and must not go on refusing a change that has lasted.
OLDEST_MAP = datetime.timedelta(days=5)
# A larger map gives a sample: one patch from each of some of its chunks.
_MOST_CELLS_READ_WHOLE, _MOST_PATCHES, _PATCH_SIDE = 2**23, 128, 128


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
    maps = open_store(store)[["n_obs", "posterior_mean", "noise_sd"]].isel(time=0)
    if maps.n_obs.size <= _MOST_CELLS_READ_WHOLE:
        return Pixels(*_cells_in(maps))
    patches = map(_cells_in, itertools.islice(_observed_patches(maps), _MOST_PATCHES))
    return Pixels(*np.hstack([np.empty((4, 0)), *patches]))


def _cells_in(maps: xr.Dataset) -> np.ndarray:
    """Return the x, y, mean and noise SD of the observed cells, (4, n)."""
    y, x = (maps[axis].to_numpy() for axis in maps.n_obs.dims)
    maps = maps.compute(scheduler="synchronous")
    rows, columns = np.nonzero(maps.n_obs.to_numpy() > 0)
    mean, noise = (maps[name].to_numpy()[rows, columns] for name in ("posterior_mean", "noise_sd"))
    return np.array([x[columns], y[rows], mean, noise], float)


def _observed_patches(maps: xr.Dataset) -> Iterator[xr.Dataset]:
    """Yield the best-observed patch of each chunk that has any, in a fixed, scattered order."""
    dims = maps.n_obs.dims

    def square(whole: xr.Dataset, corner: np.ndarray, side: int) -> xr.Dataset:
        return whole.isel({dim: slice(at, at + side) for dim, at in zip(dims, corner, strict=True)})

    corners = list(itertools.product(*(range(0, size, CHUNK_SIDE) for size in maps.n_obs.shape)))
    for corner in np.random.default_rng(0).permutation(corners):
        chunk = square(maps, corner, CHUNK_SIDE)
        counts = chunk.n_obs.compute(scheduler="synchronous").to_numpy() > 0
        for axis, size in enumerate(counts.shape):
            counts = np.add.reduceat(counts, range(0, size, _PATCH_SIDE), axis, int)
        if counts.any():
            best = np.array(np.unravel_index(counts.argmax(), counts.shape))
            yield square(chunk, best * _PATCH_SIDE, _PATCH_SIDE)
