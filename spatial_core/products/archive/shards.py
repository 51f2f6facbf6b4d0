"""A product too large for one process: its metadata from the driver, its shards from workers."""

import hashlib
import json
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from spatial_core.geometry.grid import Grid
from spatial_core.location import Location
from spatial_core.products.archive import checksums
from spatial_core.products.archive.carried import PACKED
from spatial_core.products.archive.reading import open_store
from spatial_core.products.archive.root import METADATA_FILE
from spatial_core.products.archive.writing import CHUNK_SIDE, encoding_of, write_groups
from spatial_core.products.dataset.assembly import Product
from spatial_core.products.dataset.georeference import coordinates, dimensions, extent_attributes
from spatial_core.products.dataset.schema import DIAGNOSTICS, DRAWS, GROUPS, OFFSET_SOURCE
from spatial_core.scratch import scratch_folder

_FEW_SHARDS = 16  # Of one map. Each is one task's, so fewer would leave a cluster idle.
_SHARD_CHUNKS = (1, 1), (1, 2), (2, 2), (2, 4)


def shard_shape(cells: tuple[int, ...]) -> tuple[int, int]:
    """Return the least shard of which a map has few, up to one that any worker can hold."""
    for down, across in CHUNK_SIDE * np.array(_SHARD_CHUNKS):
        if np.prod(-(-np.array(cells) // (down, across))) <= _FEW_SHARDS:
            break
    return int(down), int(across)


def enlarged(product: Product, grid: Grid) -> Product:
    """Put a product of a few cells on the grid, with placeholders for its maps."""
    space = dimensions(grid)

    def on_grid(dataset: xr.Dataset) -> xr.Dataset:
        variables = {}
        for name, each in dataset.data_vars.items():
            values = each.data
            if each.dims[-2:] == space:
                values = np.broadcast_to(np.zeros((), each.dtype), (*each.shape[:-2], *grid.shape))
            variables[name] = each.dims, values, each.attrs
        others = {name: each.variable for name, each in dataset.coords.items()}
        return xr.Dataset(variables, others | coordinates(grid), dataset.attrs)

    dataset = on_grid(product.dataset).assign_attrs(extent_attributes(grid))
    draws = None if product.draws is None else on_grid(product.draws)
    return replace(product, dataset=dataset, diagnostics=on_grid(product.diagnostics), draws=draws)


@dataclass(frozen=True, eq=False)
class ShardedStore:
    """A store that is being written, with the metadata of its large arrays by path."""

    folder: Location
    arrays: Mapping[str, bytes]

    @classmethod
    def of(cls, skeleton: Product, folder: Location) -> "ShardedStore":
        files = _small_files(skeleton)
        paths = (
            f"{group}/{name}" if group else str(name)
            for group, dataset in _groups(skeleton)
            for name in _large(dataset)
        )
        return cls(folder, {path: files[f"{path}/{METADATA_FILE}"] for path in paths})

    @property
    def maps(self) -> list[str]:
        return [path for path in self.arrays if not path.endswith(f"/{PACKED}")]

    def file_shape(self, path: str) -> tuple[int, ...]:
        array, _ = self._open(path)
        return array.shards or array.chunks

    def blank(self, path: str, shape: tuple[int, int], draws: int) -> np.ndarray:
        """Return one day's values of an array, as they are outside the mask."""
        array, _ = self._open(path)
        between = (draws,) if path.startswith(f"{DRAWS}/") else array.shape[1:-2]
        return np.full((*between, *shape), array.fill_value, array.dtype)

    def write(self, path: str, corner: tuple[int, ...], values: np.ndarray) -> dict[str, str]:
        """Write whole files of an array, check that they read back, and return their SHA-256."""
        array, files = self._open(path)
        region = tuple(slice(at, at + size) for at, size in zip(corner, values.shape, strict=True))
        array[region] = values
        if not np.array_equal(array[region], values, equal_nan=True):
            raise OSError(f"{path} did not read back as it was written")
        sums = {}
        for key in files.keys() - {METADATA_FILE}:
            file, content = self.folder / path / key, files[key].to_bytes()
            file.write(content)
            if file.read() != content:
                raise OSError(f"{file} did not read back as it was written")
            sums[f"{path}/{key}"] = hashlib.sha256(content).hexdigest()
        return sums

    def _open(self, path: str) -> tuple[zarr.Array, dict]:
        files = {METADATA_FILE: default_buffer_prototype().buffer.from_bytes(self.arrays[path])}
        array = zarr.open_array(MemoryStore(files), mode="r+", zarr_format=3)
        # With every file written, a missing one is known to be lost.
        return array.with_config({"write_empty_chunks": True}), files


def seal(skeleton: Product, folder: Location, shards: Mapping[str, str]) -> Product:
    """Add all but the shards, whose SHA-256 are given, and return the store as a lazy product."""
    files = _small_files(skeleton)
    for stray in set(folder.files()) - shards.keys():  # What a killed worker left half written.
        (folder / stray).remove()
    for key, content in files.items():
        (folder / key).write(content)
    sums = {key: hashlib.sha256(content).hexdigest() for key, content in files.items()}
    attributes = {"sha256": dict(sorted({**sums, **shards}.items()))}
    listing = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    (folder / checksums.FILE).write(json.dumps(listing).encode())
    return open_whole(folder, skeleton.draws is not None, staged=folder)


def open_whole(store: Location, has_draws: bool, staged: Location | None = None) -> Product:
    """Open a store lazily as a product, without what it carries."""
    draws = open_store(store, DRAWS) if has_draws else None
    return Product(open_store(store), open_store(store, DIAGNOSTICS), draws, staged=staged)


def _groups(product: Product) -> Iterator[tuple[str | None, xr.Dataset]]:
    others = zip(GROUPS, (product.diagnostics, product.draws, product.carried), strict=True)
    yield None, product.dataset
    yield from ((group, dataset) for group, dataset in others if dataset is not None)


def _large(dataset: xr.Dataset) -> list[str]:
    """Name the placeholders."""
    return [str(name) for name, each in dataset.data_vars.items() if _is_large(str(name), each)]


def _is_large(name: str, array: xr.DataArray) -> bool:
    return name == PACKED or array.dims[-2:] in (("lat", "lon"), ("y", "x"))


def _small_files(skeleton: Product) -> dict[str, bytes]:
    """Return the content of every file but the large arrays' values."""
    groups = list(_groups(skeleton))
    shard = shard_shape(skeleton.dataset.posterior_mean.shape[1:])
    with scratch_folder() as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        folder = Path(scratch, "store")
        write_groups([(group, own.drop_vars(_large(own))) for group, own in groups], folder)
        for group, dataset in groups:
            large = dataset[_large(dataset)].assign_attrs(dataset.attrs)
            encoding = {
                name: _encoding(name, large[name].variable, shard) for name in _large(large)
            }
            for name in encoding:
                lazy = dask.array.empty(large[name].shape, dtype=large[name].dtype, chunks=-1)
                large[name] = large[name].copy(data=lazy)
            large.to_zarr(
                folder,
                group=group,
                mode="a",
                zarr_format=3,
                consolidated=False,
                encoding=encoding,
                compute=False,
                safe_chunks=False,
            )
        for group, _ in reversed(groups):
            zarr.consolidate_metadata(folder / (group or ""), zarr_format=3)
        files = sorted(path for path in folder.rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def _encoding(name: str, variable: xr.Variable, shard: tuple[int, int]) -> dict[str, object]:
    encoding = encoding_of(name, variable)
    if name == PACKED:
        return encoding
    chunks = encoding["chunks"]
    outer = [
        variable.sizes[dim] if dim == OFFSET_SOURCE else own
        for dim, own in zip(variable.dims[:-2], chunks, strict=False)
    ]
    sides = (
        side if cells > own else own
        for side, cells, own in zip(shard, variable.shape[-2:], chunks[-2:], strict=True)
    )
    # A part of a shard is read without the file's SHA-256, so each chunk has its own checksum.
    return encoding | {"shards": (*outer, *sides), "compressors": ZstdCodec(checksum=True)}
