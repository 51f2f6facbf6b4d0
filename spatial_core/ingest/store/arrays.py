"""Encoding and reading the observation store's Zarr arrays.

A table is one array of 32-bit words, (word, row), since an array for each column would take two
files each. Its attribute `columns` lists each column's name and NumPy type. A column of eight bytes
takes two words, the low one first, and any other takes one.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

Columns = Mapping[str, np.ndarray]
File = tuple[str, bytes]  # Its path within the array, and its content.

_CHUNKS_IN_A_SHARD = 16  # A shard is built in memory: about 60 MB.
_LOST_WORD = 2**32 - 1  # The fill, which is NaN as a float of either width.


def map_files(values: np.ndarray) -> Iterator[File]:
    """Encode a map as an array of one chunk."""
    objects: dict[str, Any] = {}
    layout = {"shape": values.shape, "chunks": values.shape, "dimension_names": ("row", "column")}
    _create(objects, dtype=values.dtype, fill_value=0, **layout)[:] = values
    yield from _drained(objects)


def table_files(parts: Iterable[Columns], size: int, chunk: int, row: str) -> Iterator[File]:
    """Encode a table of `size` rows, given in parts of `chunk` rows. `row` names the dimension."""
    objects: dict[str, Any] = {}
    for number, columns in enumerate(parts):
        words = np.concatenate([_words(values) for values in columns.values()])
        if not number:
            count = min(-(-size // chunk), _CHUNKS_IN_A_SHARD)
            array = _create(
                objects,
                shape=(len(words), size),
                dtype=np.uint32,
                chunks=(len(words), min(chunk, size)),
                shards=(len(words), count * chunk) if count > 1 else None,
                fill_value=_LOST_WORD,
                dimension_names=("word", row),
                attributes={"columns": [[name, own.dtype.str] for name, own in columns.items()]},
            )
        array[:, number * chunk : number * chunk + words.shape[1]] = words
        if (number + 1) % _CHUNKS_IN_A_SHARD == 0:
            yield from _drained(objects)
    yield from _drained(objects)


def read_table(url: str, rows: slice) -> dict[str, np.ndarray] | None:
    """Read some rows of a table, fetching only their chunks, or return None if it is absent."""
    try:
        array = _open(url)
    except FileNotFoundError:
        return None
    words, columns = iter(array[:, rows]), {}
    for name, code in array.attrs["columns"]:
        if (dtype := np.dtype(code)).itemsize == 8:
            columns[name] = np.column_stack([next(words), next(words)]).view(dtype).ravel()
        else:
            columns[name] = next(words).astype(f"u{dtype.itemsize}").view(dtype)
    return columns


def read_array(url: str, rows: slice) -> np.ndarray:
    return np.asarray(_open(url)[rows])


def _words(values: np.ndarray) -> np.ndarray:
    if values.itemsize == 8:
        return np.ascontiguousarray(values).view(np.uint32).reshape(-1, 2).T
    return values.view(f"u{values.itemsize}").astype(np.uint32, copy=False)[None]


def _open(url: str) -> Any:
    import zarr

    return zarr.open_array(url, mode="r", zarr_format=3)


def _create(objects: dict[str, Any], **layout: Any) -> Any:
    """Make an array in memory, so that each of its files can be put in place in one step."""
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec
    from zarr.storage import MemoryStore

    codecs = BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec()
    return zarr.create_array(MemoryStore(objects), compressors=codecs, zarr_format=3, **layout)


def _drained(objects: dict[str, Any]) -> Iterator[File]:
    for path in list(objects):
        yield path, objects.pop(path).to_bytes()
