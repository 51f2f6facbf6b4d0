"""Expanding paths, folders and glob patterns into a list of input files."""

import glob
import json
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path, PurePath, PurePosixPath

import numpy as np

from spatial_core.errors import InputError, warn_of
from spatial_core.ingest.cf.layer_choice import Glimpse, one_layer
from spatial_core.ingest.cf.scene import Scene
from spatial_core.ingest.cf.times import timing_of
from spatial_core.ingest.formats import archives
from spatial_core.ingest.formats.containers import container_of, is_zarr
from spatial_core.ingest.formats.isolation import isolated
from spatial_core.ingest.formats.opening import open_contents
from spatial_core.ingest.granule.layer_files import LayerFile
from spatial_core.ingest.granule.named_products import mentions
from spatial_core.ingest.granule.read_request import Hints, ReadRequest
from spatial_core.redaction import redact

# In order of preference. Of a folder only one kind is read, as masks and notes lie beside granules.
_KINDS = {
    "granules": (".nc", ".nc4", ".cdf", ".hdf", ".h4", ".hdf4", ".h5", ".hdf5", ".he5", ".zarr"),
    "GeoTIFF files": (".tif", ".tiff"),
    "tables": (".csv", ".tsv", ".parquet", ".pq"),
}
_GLIMPSE_CELLS = 128  # To either side of a raster's middle.


def kind_by_name(name: str) -> str | None:
    path = PurePath(name.lower())
    suffix = PurePath(path.stem).suffix if path.suffix in archives.SUFFIXES else path.suffix
    return next((kind for kind, suffixes in _KINDS.items() if suffix in suffixes), None)


def first_kind(kinds: Iterable[str | None]) -> str | None:
    """Return the most preferred of these kinds of file."""
    present = set(kinds)
    return next((kind for kind in _KINDS if kind in present), None)


def expand_inputs(
    inputs: Iterable[str | Path], variable: str | None = None, apart: Iterable[str | Path] = ()
) -> list[Path]:
    """Return the files that the paths, folders and patterns name, each once.

    The files under `apart`, such as a mask, are left out unless an input names them outright. Of
    GeoTIFFs that are layers of one series, only the one to fill is kept.
    """
    files: dict[Path, Path] = {}
    named = set()
    excluded = {
        file.resolve()
        for entry in apart
        for match in _matches(entry)
        for file in _within(match, set())
    }
    for entry in inputs:
        named.add(Path(entry).expanduser())
        for path in _expand(entry, excluded):
            files.setdefault(path.resolve(), path)
    if not files:
        raise InputError("No input was given. Name at least one file, folder or pattern.")

    @cache
    def glimpse(path: Path) -> Glimpse | None:
        # Files that the user lists one by one are not parted on the evidence of their values.
        found = _glimpse(path)
        return replace(found, cells=(path,)) if found and path in named else found

    return one_layer(list(files.values()), variable, glimpse)


def _matches(entry: str | Path) -> list[Path]:
    path = Path(entry).expanduser()
    # Unlike Path.glob, this takes absolute patterns and leaves out hidden files.
    return [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207


def _expand(entry: str | Path, excluded: set[Path]) -> list[Path]:
    if "://" in str(entry):
        raise InputError(f"{redact(str(entry))} is a URL. Download the file and give its path.")
    path = Path(entry).expanduser()
    if path.is_file() or is_zarr(path):
        return [path]
    if not (matches := _matches(entry)):
        raise InputError(f"{entry} does not exist and matches no file. Check the path.")
    found = [file for match in matches for file in _within(match, set())]
    kinds = {file: _kind(file) for file in found if file.resolve() not in excluded}
    if (kind := first_kind(kinds.values())) is None:
        if kinds and not path.is_dir() and "*" not in path.suffix and path.suffix:
            return list(kinds)  # A pattern such as *.txt says what is wanted.
        raise InputError(
            f"{entry} holds no netCDF, HDF, Zarr, GeoTIFF, CSV or Parquet file. Check the path."
        )
    others = [file for file, own in kinds.items() if own not in (kind, None)]
    if others:
        more = f" and {len(others) - 1} more" if len(others) > 1 else ""
        warn_of(
            str(entry),
            f"Of {entry} only the {kind} are read, not {others[0].name}{more}. "
            "Name any that you want.",
        )
    return [file for file, own in kinds.items() if own == kind]


def _within(path: Path, above: set[Path]) -> Iterator[Path]:
    """Yield the files under a path. A Zarr store is one file; this package's own are skipped."""
    if is_zarr(path):
        if not _is_own_store(path):
            yield path
    elif path.is_dir():
        if path.resolve() not in above:  # A link may lead back up.
            for name in sorted(os.listdir(path)):  # noqa: PTH208
                if not name.startswith((".", "~$", "__MACOSX")):
                    yield from _within(path / name, {*above, path.resolve()})
    elif path.is_file() and not any(map(is_zarr, path.parents[:4])):
        yield path


def _is_own_store(path: Path) -> bool:
    with suppress(OSError, ValueError, KeyError, TypeError):
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        return "format_version" in attributes and bool({"provenance", "head"} & set(attributes))
    return False


def _kind(path: Path) -> str | None:
    # By name even if damaged: a failed download must be reported, not skipped.
    if kind := kind_by_name(path.name):
        return kind
    with suppress(InputError):
        if container_of(path) in ("hdf4", "hdf5", "netcdf3", "zarr"):
            return "granules"
    return None


def quality_layers_beside(path: Path) -> dict[str, Path]:
    """Return the files of the quality layers of a one-layer GeoTIFF's granule, by layer."""
    if (own := LayerFile.of(path.name)) is None:
        return {}
    pattern = "*".join(map(glob.escape, own.granule))
    folders = [path.parent]
    if (above := Path(own.granule_folder(path))) != path.parent:
        folders[:0] = sorted(each for each in above.glob("*/") if mentions(each.name, "quality"))
    files = (file for folder in folders for file in sorted(folder.glob(pattern)))
    layers = {LayerFile.of(file.name): file for file in files}
    return {
        other.layer: file
        for other, file in layers.items()
        if other and other != own and other.granule == own.granule and other.qualifies_others
    }


def one_layer_by_name(names: Sequence[str], variable: str | None) -> list[str]:
    """Keep one layer of the remote files with these paths, as far as their names tell."""
    paths = {PurePosixPath(name): name for name in names}
    return [paths[path] for path in one_layer(list(paths), variable)]


def _glimpse(path: Path) -> Glimpse | None:
    """Look into a raster, or return None if it cannot be read: reading will then say why."""
    with suppress(InputError):
        (found,) = isolated(path, _glimpse_unguarded, path)
        return found
    return None


def _glimpse_unguarded(path: Path) -> Iterator[Glimpse]:
    with warnings.catch_warnings(action="ignore"), open_contents(path, path, Hints()) as contents:
        scene = Scene.of(contents, ReadRequest(next(iter(contents.arrays))))
        values, placement = scene.values, scene.placement
        middle = {
            dim: slice(max(0, size // 2 - _GLIMPSE_CELLS), min(size, size // 2 + _GLIMPSE_CELLS))
            for dim, size in values.sizes.items()
            if dim != "time"
        }
        first_day = {"time": slice(0, 1)}
        corner = [axis.read(middle).flat[0] for axis in (placement.x, placement.y)]
        dates = timing_of(scene.contents, scene.time).stated[:1].tolist()
        decoded = values.packed(middle | first_day).decoded().ravel()
        decoded[decoded == 0] = np.nan  # As often a gap as a value.
        cells = (*values.shape[-2:], *corner, *dates)
    yield Glimpse(scene.variable, list(contents.arrays), scene.units, cells, decoded)
