"""All the days of a product as one lazy cube, built from the stores' metadata alone."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from pyproj import CRS

from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.location import Location
from spatial_core.products.archive import checksums
from spatial_core.products.archive.reading import METADATA_FAULT, open_revision
from spatial_core.products.archive.revisions import DamagedProduct, Revision
from spatial_core.products.archive.root import (
    METADATA_FILE,
    is_store,
    product_names,
    products_folder,
    published_stores,
)
from spatial_core.products.dataset.assembly import time_coverage
from spatial_core.products.dataset.georeference import coordinates, extent_attributes
from spatial_core.products.dataset.schema import (
    DRAWS,
    EXTRAS,
    FINAL,
    GRID_MAPPING,
    POSTERIOR_DRAWS,
    PROVENANCE_SUMMARY,
    QUALITY,
    STAGE,
    check_format,
)
from spatial_core.validation.thresholds import FLAGGED, PASSED

# The tolerance in cells: the same tile's edges differ by about a millimetre between products.
_ALIGNMENT = 1e-3
_PER_DAY_ATTRIBUTES = ("provenance", "id")
_USUAL_FIT = {"transform": "none", "likelihood": "gaussian"}


class _Flag(NamedTuple):
    """A coordinate that is 1 on the days whose `attribute` has the `raised` value."""

    attribute: str
    raised: str
    default: str  # For a day without the attribute.
    meanings: str
    long_name: str


_FLAGS = {
    "is_final": _Flag(
        STAGE,
        FINAL,
        FINAL,
        "near_real_time final",
        "whether the later days of the window had arrived",
    ),
    "is_flagged": _Flag(
        QUALITY,
        FLAGGED,
        PASSED,
        "passed flagged",
        "whether the day missed a threshold of its recipe",
    ),
}


@dataclass(frozen=True, eq=False)
class CubeDay:
    """One day's grid, variables and attributes, as its store's metadata gives them."""

    revision: Revision
    attributes: dict[str, Any]
    arrays: frozenset[str]
    shape: tuple[int, int]
    first: np.ndarray  # The first cell's centre, y then x.
    step: np.ndarray
    crs: str | None
    units: str | None
    draws: int

    @property
    def store(self) -> Location:
        return self.revision.store

    def grid(self, corner: Sequence[int] = (0, 0), shape: Sequence[int] | None = None) -> Grid:
        """Return its grid, or another of the same cells that starts at this row and column."""
        y, x = (
            self.first[axis] + self.step[axis] * (corner[axis] + np.arange(size))
            for axis, size in enumerate(shape or self.shape)
        )
        return Grid(x.round(10), y.round(10), CRS(self.crs) if self.crs else None)


@dataclass(frozen=True, eq=False)
class _LazyVariable:
    """One variable of many days. Each store is opened only when its cells are asked for."""

    name: str
    shape: tuple[int, int, int]
    dtype: np.dtype
    revisions: list[Revision | None]
    boxes: np.ndarray  # Each day's first and last-plus-one cell in the cube: (day, 2, axis).
    ndim = 3

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        wanted = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        days, *axes = map(np.atleast_1d, wanted)
        blank = np.nan if self.dtype.kind == "f" else 0
        block = np.full((days.size, axes[0].size, axes[1].size), blank, self.dtype)
        for layer, day in zip(block, days, strict=True):
            (low, high), revision = self.boxes[day], self.revisions[day]
            inside = [(axis >= low[i]) & (axis < high[i]) for i, axis in enumerate(axes)]
            if revision is not None and all(each.any() for each in inside):
                rows, columns = (axis[inside[i]] - low[i] for i, axis in enumerate(axes))
                store = revision.zarr_store()
                array = zarr.open_array(store, path=self.name, mode="r", zarr_format=3)
                top, left = rows.min(), columns.min()
                box = np.asarray(array[0, top : rows.max() + 1, left : columns.max() + 1])
                layer[np.ix_(*inside)] = box[np.ix_(rows - top, columns - left)]
        return block.reshape([part.size for part in wanted if part.ndim])


def open_product(root: str | os.PathLike[str], name: str) -> xr.Dataset:
    """Open every published day of a product as one lazy cube along time.

    After `spatial-core demo --root demo`:

        import spatial_core

        cube = spatial_core.open_product("demo", "simulated-sst")
        print(cube.posterior_mean.mean(["lat", "lon"]).to_series())

    Args:
        root: The folder or URL that was given to `spatial-core run`.
        name: The recipe's name, or that of one `.zarr` product that lies in the folder `root`.

    Returns:
        The maps, as Dask arrays. Days with no product are absent from `time`. Attributes that
        differ between days, such as `provenance`, stay in each day's own store. If the recipe has
        a window, `is_final` is 0 on the days that are still near-real-time. If it has thresholds,
        `is_flagged` is 1 on the days that missed one.

    Raises:
        InputError: There is no such product, a day is damaged or of a later format, or the days
            differ in their grids or units. Also when cells are read from a day that is damaged,
            or has been replaced since it was opened: a cube never mixes a day's revisions.
    """
    location = Location.parse(root)
    if name.endswith(".zarr") and is_store(location / name):
        return open_revision(Revision.of(location / name))
    days = read_days(location, name)
    *_, latest = described = list(days.values())
    template = open_revision(latest.revision)
    if len(days) == 1:
        return template.assign_coords(_daily_flags(described))

    if other := next((day for day in described if day.units != latest.units), None):
        raise InputError(
            f"{other.store} is in {other.units} and {latest.store} in {latest.units}, so they make "
            "no cube. Open each with xarray.open_zarr, or delete one and run its day again."
        )
    boxes = np.array([_box_within(day, latest) for day in described])
    corner, (rows, columns) = boxes[:, 0].min(axis=0), np.ptp(boxes, axis=(0, 1)).tolist()
    time = template.time.variable
    axes = {"time": xr.Variable("time", np.array(list(days), time.dtype), time.attrs)}
    attributes = _shared_attributes(described) | time_coverage(min(days), max(days))
    attributes |= _summary(described)
    if (rows, columns) == latest.shape:
        axes |= {str(key): c.variable.load() for key, c in template.coords.items() if key != "time"}
        attributes |= {k: v for k, v in latest.attributes.items() if k.startswith("geospatial_")}
    else:
        grid = latest.grid(corner, (rows, columns))
        axes, attributes = axes | coordinates(grid), attributes | extent_attributes(grid)

    examples = dict(template.data_vars)
    for day in reversed(described):
        if absent := [key for key in EXTRAS if key in day.arrays and key not in examples]:
            examples |= open_revision(day.revision)[absent].data_vars
    variables = {}
    for key, example in examples.items():
        revisions = [day.revision if key in day.arrays else None for day in described]
        stack = _LazyVariable(
            str(key), (len(days), rows, columns), example.dtype, revisions, boxes - corner
        )
        meta = np.empty((0, 0, 0), example.dtype)
        lazy = da.from_array(stack, example.encoding["chunks"], name=False, fancy=False, meta=meta)
        variables[key] = example.dims, lazy, example.attrs
    return xr.Dataset(variables, axes | _daily_flags(described), attributes)


def _daily_flags(days: list[CubeDay]) -> dict[str, xr.Variable]:
    """Build the flag coordinates, leaving out any whose attribute no day has."""
    flags = {}
    for name, flag in _FLAGS.items():
        if any(flag.attribute in day.attributes for day in days):
            values = [
                day.attributes.get(flag.attribute, flag.default) == flag.raised for day in days
            ]
            attributes = {
                "long_name": flag.long_name,
                "flag_values": np.array([0, 1], np.int8),
                "flag_meanings": flag.meanings,
                "coverage_content_type": "qualityInformation",
            }
            flags[name] = xr.Variable("time", np.array(values, np.int8), attributes)
    return flags


def read_days(root: Location, name: str) -> dict[date, CubeDay]:
    """Describe each published day of a product, in order, or refuse a name that has none."""
    folder, stores = products_folder(root) / name, published_stores(root, name)
    # The checksums first: a day that is replaced between the two reads is then refused later.
    listings, files = (
        folder.read_all(f"{store.name}/{file}" for store in stores.values())
        for file in (checksums.FILE, METADATA_FILE)
    )
    days = {}
    for day, store in stores.items():
        revision = Revision(store, checksums.id_of(listings.get(f"{store.name}/{checksums.FILE}")))
        content = files.get(f"{store.name}/{METADATA_FILE}")
        # An upload sends the metadata last, whereas a local store appears whole.
        if content is not None or (store.is_local and revision.content_id):
            try:
                days[day] = _describe(revision, json.loads(content or b""))
            except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
                raise DamagedProduct.of(store, METADATA_FAULT) from None
    if not days:
        root.require_bucket()
        known = ", ".join(other for other in product_names(root) if other != name)
        remedy = f"This root has: {known}." if known else "Make one with `spatial-core run`."
        raise InputError(f"There is no product in {folder}. {remedy}")
    return days


def _describe(revision: Revision, metadata: dict[str, Any]) -> CubeDay:
    check_format(metadata["attributes"], str(revision.store))
    arrays = metadata["consolidated_metadata"]["metadata"]
    mapping = arrays.get(GRID_MAPPING, {}).get("attributes")
    if mapping is None:
        plane = open_revision(revision)
        first, second = np.array([plane.y[:2], plane.x[:2]]).T
        step = second - first
    else:
        left, dx, _, top, _, dy = map(float, mapping["GeoTransform"].split())
        first, step = np.array([top + dy / 2, left + dx / 2]), np.array([dy, dx])
    _, rows, columns = arrays["mask"]["shape"]
    crs = mapping and mapping["crs_wkt"]
    units = arrays["posterior_mean"]["attributes"].get("units")
    draws = arrays.get(f"{DRAWS}/{POSTERIOR_DRAWS}", {"shape": (0, 0)})["shape"][1]
    cells = (rows, columns), first, step, crs
    return CubeDay(revision, metadata["attributes"], frozenset(arrays), *cells, units, draws)


def _box_within(day: CubeDay, latest: CubeDay) -> np.ndarray:
    """Return a day's bounds in the latest day's cell indices, refusing grids out of line."""
    edges = (day.first + np.outer([0, 1], day.shape) * day.step - latest.first) / latest.step
    box = edges.round().astype(int)
    same_crs = day.crs == latest.crs or (day.crs and latest.crs and CRS(day.crs) == CRS(latest.crs))
    if (
        not same_crs
        or np.abs(edges - box).max() > _ALIGNMENT
        or (box[1] - box[0] != day.shape).any()
    ):
        raise InputError(
            f"{day.store} is on another grid than {latest.store}, so they make no cube. Open each "
            "with xarray.open_zarr, or give the recipe a bbox and a resolution."
        )
    return box


def _summary(days: list[CubeDay]) -> dict[str, str]:
    """Keep the little of the days' provenance without which their intervals would be misread."""
    settings: dict[str, str] = {}
    unconverged = []
    for day in days:
        with suppress(ValueError, KeyError, TypeError):
            provenance = json.loads(day.attributes["provenance"])
            unconverged += provenance["convergence"]["unconverged_days"]
            own = provenance["settings"]
            settings = {k: own[k] for k, usual in _USUAL_FIT.items() if own.get(k, usual) != usual}
    summary = {"settings": settings, "convergence": {"unconverged_days": unconverged}}
    return {PROVENANCE_SUMMARY: json.dumps(summary)} if settings or unconverged else {}


def _shared_attributes(days: list[CubeDay]) -> dict[str, Any]:
    return {
        key: value
        for key, value in days[-1].attributes.items()
        if key not in _PER_DAY_ATTRIBUTES and all(day.attributes.get(key) == value for day in days)
    }
