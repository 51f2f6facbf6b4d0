"""Opening whatever a user calls a product: one of our stores, a root, an export or a dataset."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from pyproj import CRS

from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.location import Location
from spatial_core.products.archive import checksums
from spatial_core.products.archive.cube import CubeDay, open_product, read_days
from spatial_core.products.archive.reading import open_revision, read_attributes
from spatial_core.products.archive.revisions import Revision
from spatial_core.products.archive.root import METADATA_FILE, only_name, product_names
from spatial_core.products.dataset.schema import (
    DIAGNOSTICS,
    DRAWS,
    GRID_MAPPING,
    POSTERIOR_DRAWS,
    PROVENANCE_SUMMARY,
    VARIABLES,
    check_format,
)

ProductLike = str | os.PathLike[str] | xr.Dataset

TO_GET_DRAWS = (
    "Make the product with --draws 100 (`draws=100` in Python, `fit.draws` in a recipe); if it has "
    "them, give its path, or export it with --draws."
)
_TO_GIVE = (
    "Give a .zarr product, a run's --root, its netcdf or zarr export, or a dataset from fill."
)


@dataclass(frozen=True, eq=False)
class DayArrays:
    """One day's maps, of which any window can be read at little cost."""

    date: date
    grid: Grid
    units: str
    time_of_day: str  # What the map stands for: "night", "day" or "any".
    provenance: Mapping[str, Any]  # Empty if it was not kept.
    draws: int
    names: frozenset[str]
    open: Callable[[str], Any]  # Returns a variable of all the days that are stored together.
    step: int  # This day's place among them.

    def read(self, name: str, *window: slice) -> np.ndarray:
        return np.asarray(self.open(name)[(self.step, *window)])


class OpenedProduct(ABC):
    """A product's days, however they are kept. Printing it says where."""

    name: str

    @property
    @abstractmethod
    def dates(self) -> list[date]: ...

    @abstractmethod
    def arrays(self, days: Sequence[date]) -> list[DayArrays]: ...

    @abstractmethod
    def maps(self, days: Sequence[date]) -> xr.Dataset:
        """Return the maps of these days, lazily if they are stored, and without any draws."""

    @abstractmethod
    def diagnostics(self, day: date) -> xr.Dataset:
        """Return a day's diagnostics, which are empty if they were not kept."""

    @abstractmethod
    def kept_draws(self, days: Sequence[date]) -> xr.DataArray | None: ...

    def draws(self, days: Sequence[date], purpose: str) -> xr.DataArray:
        if (draws := self.kept_draws(days)) is None:
            raise InputError(f"{self} lacks the joint draws that {purpose} needs. {TO_GET_DRAWS}")
        return draws

    def between(self, first: date | None, last: date | None) -> list[date]:
        present = self.dates
        if days := [day for day in present if (first or day) <= day <= (last or day)]:
            return days
        raise InputError(f"{self} has no such day: it runs from {present[0]} to {present[-1]}.")


# Returns a product's maps of some days, together with maps that are derived from them.
WithDerived = Callable[[OpenedProduct, Sequence[date]], xr.Dataset]


class InDataset(OpenedProduct):
    """A product that xarray holds, perhaps cut to some days or cells."""

    def __init__(self, dataset: xr.Dataset, shown: str, name: str) -> None:
        self._shown, self.name = shown, name
        self._kept = dataset.encoding.get(DIAGNOSTICS)
        self._dataset = _as_product(dataset, shown)

    def __str__(self) -> str:
        return self._shown

    @property
    def dates(self) -> list[date]:
        return list(self._dataset.indexes["time"].date)

    def arrays(self, days: Sequence[date]) -> list[DayArrays]:
        dataset, steps = self._dataset, {day: n for n, day in enumerate(self.dates)}
        draws = self.kept_draws(self.dates)
        shared = (
            grid_of(dataset),
            str(dataset.posterior_mean.attrs.get("units", "")),
            str(dataset.attrs.get("time_of_day", "any")),
            _provenance(dataset.attrs),
            0 if draws is None else draws.sizes["draw"],
            frozenset(map(str, dataset.data_vars)),
            self._open,
        )
        return [DayArrays(day, *shared, steps[day]) for day in days]

    def _open(self, name: str) -> Any:
        return self._dataset[name].variable

    def maps(self, days: Sequence[date]) -> xr.Dataset:
        if lacking := [name for name in VARIABLES if name not in self._dataset]:
            raise InputError(f"{self} lacks {', '.join(lacking)}. Keep all of a product's maps.")
        return _on_days(self._dataset.drop_dims("draw", errors="ignore"), days)

    def diagnostics(self, day: date) -> xr.Dataset:
        cells = {dim: self._dataset[dim].to_numpy() for dim in self._dataset.posterior_sd.dims[1:]}
        # The dataset may since have been put on other cells or days.
        with suppress(KeyError, ValueError):
            if callable(self._kept):
                return self._kept(day).sel(cells)
        return xr.Dataset(coords=cells)

    def kept_draws(self, days: Sequence[date]) -> xr.DataArray | None:
        has_draws = POSTERIOR_DRAWS in self._dataset and "draw" in self._dataset.dims
        return _on_days(self._dataset, days)[POSTERIOR_DRAWS] if has_draws else None


class InStore(InDataset):
    """One of our own stores, of which each chunk that is read is checked."""

    def __init__(self, store: Location) -> None:
        self._revision = Revision.of(store)
        super().__init__(open_revision(self._revision), str(store), store.name)

    def _open(self, name: str) -> Any:
        return stored_array(self._revision, name)

    def diagnostics(self, day: date) -> xr.Dataset:
        return of_day(open_revision(self._revision, DIAGNOSTICS), day)

    def kept_draws(self, days: Sequence[date]) -> xr.DataArray | None:
        if not (self._revision.store / DRAWS / METADATA_FILE).exists():
            return None
        return _on_days(open_revision(self._revision, DRAWS), days)[POSTERIOR_DRAWS]


class UnderRoot(OpenedProduct):
    """The published days of one recipe."""

    def __init__(self, root: Location, name: str, days: Mapping[date, CubeDay]) -> None:
        self._root, self.name, self._days = root, name, days

    def __str__(self) -> str:
        return str(self._root)

    @property
    def dates(self) -> list[date]:
        return list(self._days)

    def arrays(self, days: Sequence[date]) -> list[DayArrays]:
        grids: dict[object, Grid] = {}
        found = []
        for day in days:
            own = self._days[day]
            if (key := (own.shape, *own.first, *own.step, own.crs)) not in grids:
                grids[key] = own.grid()
            opened = partial(stored_array, own.revision)
            timed = own.attributes.get("time_of_day", "any")
            described = own.units or "", timed, _provenance(own.attributes), own.draws, own.arrays
            found.append(DayArrays(day, grids[key], *described, opened, 0))
        return found

    @cached_property
    def _cube(self) -> xr.Dataset:
        return open_product(self._root.url, self.name)

    def maps(self, days: Sequence[date]) -> xr.Dataset:
        # A day's own store has its provenance, which the cube leaves out.
        return _on_days(self._cube, days) if days[1:] else self._store(days[0])

    def diagnostics(self, day: date) -> xr.Dataset:
        return self._store(day, DIAGNOSTICS).isel(time=0)

    def kept_draws(self, days: Sequence[date]) -> xr.DataArray | None:
        if not (count := min(self._days[day].draws for day in days)):
            return None
        mean = self.maps(days).posterior_mean
        cells = {dim: mean[dim] for dim in mean.dims[1:]}
        near = 0.01 * float(np.abs(self._days[days[0]].step).min())
        own = (self._store(day, DRAWS)[POSTERIOR_DRAWS][:, :count] for day in days)
        placed = [each.reindex(cells, method="nearest", tolerance=near) for each in own]
        joined = xr.Variable.concat([each.variable for each in placed], "time")
        return xr.DataArray(joined, mean.coords, name=POSTERIOR_DRAWS)

    def _store(self, day: date, group: str | None = None) -> xr.Dataset:
        return open_revision(self._days[day].revision, group)


def open_any(given: ProductLike | Location, name: str | None = None) -> OpenedProduct:
    """Open a product. `name` chooses among a root's."""
    if (single := open_single(given)) is not None:
        return single
    root = given if isinstance(given, Location) else Location.parse(given)  # type: ignore[arg-type]
    name = name or only_name(root, product_names(root))
    return UnderRoot(root, name, read_days(root, name))


def open_single(given: ProductLike | Location) -> InDataset | None:
    """Open a dataset, a store or an exported file, or return None for what may be a root."""
    if isinstance(given, xr.Dataset):
        return InDataset(given, "The dataset", "map")
    if not isinstance(given, str | os.PathLike | Location):
        raise InputError(f"A {type(given).__name__} is not a product. {_TO_GIVE}")
    place = given if isinstance(given, Location) else Location.parse(given)
    entries = set(place.children())
    if METADATA_FILE in entries and (
        entries & {DIAGNOSTICS, checksums.GROUP} or not read_attributes(place)
    ):
        return InStore(place)
    is_zarr = bool(entries & {METADATA_FILE, ".zgroup"})
    if not is_zarr and not (place.is_local and Path(place.path).is_file()):
        return None
    try:
        address = place.path if place.is_local else place.fs.get_mapper(place.path)
        options = {"engine": "zarr", "consolidated": False} if is_zarr else {"engine": "netcdf4"}
        dataset = xr.open_dataset(address, chunks={}, **options)  # type: ignore[arg-type]
    except (OSError, ValueError, KeyError):
        raise InputError(f"{place} is neither netCDF nor Zarr, or is damaged. {_TO_GIVE}") from None
    return InDataset(dataset, str(place), place.name)


def with_diagnostics(dataset: xr.Dataset, diagnostics: Callable[[date], xr.Dataset]) -> xr.Dataset:
    """Let a dataset carry each day's diagnostics to a report, unseen and never saved with it."""
    carrying = dataset.copy()
    carrying.encoding = {**dataset.encoding, DIAGNOSTICS: diagnostics}
    return carrying


def of_day(diagnostics: xr.Dataset, day: date) -> xr.Dataset:
    return diagnostics.sel(time=np.datetime64(day))


def grid_of(dataset: xr.Dataset) -> Grid:
    y, x = dataset.posterior_mean.dims[-2:]
    crs = CRS(dataset[GRID_MAPPING].attrs["crs_wkt"]) if GRID_MAPPING in dataset.coords else None
    return Grid(dataset[x].to_numpy(), dataset[y].to_numpy(), crs)


def _as_product(dataset: xr.Dataset, shown: str) -> xr.Dataset:
    """Return a dataset in a product's order of dimensions, or refuse one that is no product."""
    if not {"posterior_mean", "posterior_sd"} <= set(dataset.data_vars):
        raise InputError(f"{shown} is not a spatial-core product. {_TO_GIVE}")
    if isinstance(version := dataset.attrs.get("format_version"), int | np.integer):
        check_format({"provenance": "", "format_version": int(version)}, shown)
    if "time" in dataset.coords and "time" not in dataset.dims:
        dataset = dataset.set_coords({GRID_MAPPING} & set(dataset)).expand_dims("time")
    dims = set(dataset.posterior_mean.dims)
    space = next((own for own in (("lat", "lon"), ("y", "x")) if dims == {"time", *own}), None)
    if space is None or dataset.time.dtype.kind != "M" or not dataset.sizes["time"]:
        raise InputError(
            f"{shown} is not a map with dates. Keep its time and both its axes, as slices do."
        )
    for dim in space:
        steps = np.diff(dataset[dim].to_numpy().astype(float))
        if not steps.size or np.abs(steps - steps.mean()).max() >= 0.25 * abs(steps.mean()):
            raise InputError(f"{shown} needs at least two evenly spaced cells along {dim}.")
    dataset = dataset.set_coords({GRID_MAPPING} & set(dataset))
    if space[0] == "lat" and GRID_MAPPING not in dataset.coords:
        dataset = dataset.assign_coords({GRID_MAPPING: ((), 0, CRS.from_epsg(4326).to_cf())})
    if (twice := pd.Index(dataset.indexes["time"].date).duplicated()).any():
        day = dataset.indexes["time"].date[twice.argmax()]
        raise InputError(f'{shown} has {day} twice. Keep one, as with drop_duplicates("time").')
    dataset = dataset if dataset.indexes["time"].is_monotonic_increasing else dataset.sortby("time")
    return dataset.transpose("time", ..., *space)


def _on_days(dataset: xr.Dataset, days: Sequence[date]) -> xr.Dataset:
    return dataset.sel(time=slice(str(days[0]), str(days[-1])))


def stored_array(revision: Revision, name: str) -> zarr.Array:
    path = f"{DRAWS}/{name}" if name == POSTERIOR_DRAWS else name
    return zarr.open_array(revision.zarr_store(), path=path, mode="r", zarr_format=3)


def _provenance(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    with suppress(KeyError, ValueError, TypeError):
        return dict(json.loads(attributes.get("provenance") or attributes[PROVENANCE_SUMMARY]))
    return {}
