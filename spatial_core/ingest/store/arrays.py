"""Encoding and reading the observation store's Zarr arrays.

An array of several chunks keeps them in shards. Every chunk has a checksum. Zarr stores no chunk
that is all fill, and reads a lost one as fill, so the attribute `empty_chunks` lists any that were
left out. The first release wrote neither shards, checksums nor that list.
"""

import errno
import io
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from spatial_core.location import Location

File = tuple[str, bytes]  # Its path within the array, and its content.

_CHUNKS_IN_A_SHARD = 64  # One shard is held at a time: 134 MB if its floats do not compress.
_ABSENT = 2**64 - 1  # The offset and length that a shard's index gives a chunk that it lacks.
_EMPTY_CHUNKS = "empty_chunks"
_CODECS = ["bytes", "blosc", "crc32c"]


def pixel_files(values: np.ndarray, order: np.ndarray, chunk: int) -> Iterator[File]:
    """Encode `values[order]`, gathering a chunk at a time."""
    attributes, fill = {}, np.nan if values.dtype.kind == "f" else -1
    if values.dtype.kind == "M":
        values, fill = values.view(np.int64), -(2**63)
        attributes = {"units": "seconds since 1970-01-01"}
    parts = (values[order[first : first + chunk]] for first in range(0, order.size, chunk))
    layout = {"dtype": values.dtype, "fill_value": fill, "dimension_names": ("pixel",)}
    return _column_files(parts, order.size, chunk, layout, attributes)


def sample_files(values: np.ndarray, chunk: int) -> Iterator[File]:
    parts = (values[first : first + chunk] for first in range(0, values.size, chunk))
    layout = {"dtype": values.dtype, "fill_value": 0, "dimension_names": ("sample",)}
    return _column_files(parts, values.size, chunk, layout, {})


def map_files(values: np.ndarray) -> Iterator[File]:
    """Encode a map as an array of one chunk."""
    objects: dict[str, Any] = {}
    layout = {"shape": values.shape, "chunks": values.shape, "dimension_names": ("row", "column")}
    attributes = {} if values.any() else {_EMPTY_CHUNKS: [0]}
    _create(objects, dtype=values.dtype, fill_value=0, attributes=attributes, **layout)[:] = values
    return ((path, content.to_bytes()) for path, content in objects.items())


def read_array(array: Location, rows: slice) -> np.ndarray:
    """Read some rows, fetching only their chunks.

    Zarr would read a lost chunk as fill, and takes longer over a chunk in a shard. So it reads
    only the arrays that have no checksums.
    """
    from numcodecs import CRC32C, Blosc

    stated = json.loads(array.fs.cat_file(f"{array.path}/zarr.json"))
    grid, codecs = stated["chunk_grid"]["configuration"], stated["codecs"]
    is_sharded = codecs[0]["name"] == "sharding_indexed"
    inner = codecs[0]["configuration"] if is_sharded else grid | {"codecs": codecs}
    if [codec["name"] for codec in inner["codecs"]] != _CODECS:
        return _read_with_zarr(array, rows)
    (size, *rest), chunk = stated["shape"], inner["chunk_shape"][0]
    in_a_shard = grid["chunk_shape"][0] // chunk
    start, stop, _ = rows.indices(size)
    values = np.empty((stop - start, *rest), np.dtype(stated["data_type"]).newbyteorder("<"))
    for number in range(start // chunk, -(-stop // chunk)):
        first = max(start, number * chunk)
        wanted = values[first - start : (number + 1) * chunk - start]
        if number in stated["attributes"].get(_EMPTY_CHUNKS, ()):
            wanted[:] = stated["fill_value"]
            continue
        file = array / (f"c/{number // in_a_shard}" + "/0" * len(rest))
        if is_sharded:
            content = _read_from_shard(file, number % in_a_shard, in_a_shard)
        else:
            content = file.fs.cat_file(file.path)
        if len(content) <= 4:  # No more than a checksum.
            raise ValueError("a chunk is cut short")
        checked = CRC32C(location="end").decode(content)
        if len(wanted) == chunk:
            Blosc().decode(checked, out=wanted)
        else:
            whole = np.frombuffer(Blosc().decode(checked), values.dtype).reshape(chunk, *rest)
            wanted[:] = whole[first - number * chunk :][: len(wanted)]
    return values


def _read_with_zarr(array: Location, rows: slice) -> np.ndarray:
    import zarr

    return np.asarray(zarr.open_array(array.url, mode="r", zarr_format=3)[rows])


def _read_from_shard(file: Location, place: int, count: int) -> bytes:
    """Fetch one of `count` chunks. A shard ends in their offsets and lengths, and a checksum."""
    from numcodecs import CRC32C

    index = CRC32C(location="end").decode(_read_range(file, -(16 * count + 4), None))
    offset, length = np.frombuffer(index, "<u8").reshape(count, 2)[place].tolist()
    if offset == _ABSENT:
        raise ValueError("a chunk is missing")
    return _read_range(file, offset, offset + length)


def _read_range(file: Location, start: int, end: int | None) -> bytes:
    try:
        content = file.fs.cat_file(file.path, start=start, end=end)
    except OSError as error:
        if error.errno != errno.EINVAL:  # S3 refuses a range beyond the end of a file.
            raise
        content = b""
    if len(content) != (end or 0) - start:
        raise ValueError("a shard is cut short")
    return content


def _column_files(
    parts: Iterable[np.ndarray],
    size: int,
    chunk: int,
    layout: dict[str, Any],
    attributes: dict[str, Any],
) -> Iterator[File]:
    """Encode `size` values, given in parts of `chunk`.

    Shards are joined here, since Zarr either takes a shard's values all at once or copies the
    shard for each chunk that is added.
    """
    from numcodecs import CRC32C

    if not size:
        return
    count = -(-size // chunk)
    in_a_shard = min(count, _CHUNKS_IN_A_SHARD)
    layout = layout | {"shape": (size,), "chunks": (min(chunk, size),)}
    objects: dict[str, Any] = {}
    unsharded, empty = _create(objects, **layout), []
    for number, values in enumerate(parts):
        if not (place := number % in_a_shard):
            file, index = io.BytesIO(), np.full((in_a_shard, 2), _ABSENT, "<u8")
        unsharded[number * chunk : number * chunk + values.size] = values
        if (encoded := objects.pop(f"c/{number}", None)) is None:
            empty.append(number)
        else:
            index[place] = file.tell(), file.write(encoded.to_bytes())
        if file.tell() and (place + 1 == in_a_shard or number + 1 == count):
            if count > 1:
                file.write(CRC32C(location="end").encode(index))
            yield f"c/{number // in_a_shard}", file.getvalue()
    objects = {}
    attributes = attributes | ({_EMPTY_CHUNKS: empty} if empty else {})
    shards = (in_a_shard * chunk,) if count > 1 else None
    _create(objects, shards=shards, attributes=attributes, **layout)
    yield "zarr.json", objects["zarr.json"].to_bytes()


def _create(objects: dict[str, Any], **layout: Any) -> Any:
    """Make an array in memory, so that each of its files can be put in place in one step."""
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec
    from zarr.storage import MemoryStore

    codecs = BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec()
    return zarr.create_array(
        MemoryStore(objects),
        compressors=codecs,
        zarr_format=3,
        config={"write_empty_chunks": False},
        **layout,
    )
