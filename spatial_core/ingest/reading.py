"""From what the user names to granules."""

import glob
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
import xarray as xr

from spatial_core.errors import InputError
from spatial_core.ingest import cf_grid, frames, ghrsst_l2p, mod11
from spatial_core.ingest.assembly import file_sha256
from spatial_core.ingest.containers import container_of, reading_file
from spatial_core.ingest.netcdf import open_raw
from spatial_core.ingest.record import Granule
from spatial_core.ingest.screens import Screen

GRANULE_SUFFIXES = (".nc", ".nc4", ".hdf", ".h5", ".he5")


def expand_inputs(inputs: Iterable[str | Path]) -> list[Path]:
    """The files that paths, folders and glob patterns name, each once.

    Folders are searched recursively. Within folders and patterns, only netCDF and HDF files count.
    """
    files: dict[Path, Path] = {}
    for entry in inputs:
        for path in _expand(entry):
            files.setdefault(path.resolve(), path)
    if not files:
        raise InputError("No input was given. Name at least one file, folder or pattern.")
    return list(files.values())


def _expand(entry: str | Path) -> list[Path]:
    if "://" in str(entry):
        raise InputError(f"{entry} is a URL. Download the file and give its path.")
    path = Path(entry).expanduser()
    if path.is_file():
        return [path]
    matches = [path] if path.is_dir() else _matches(str(path))
    if not matches:
        raise InputError(f"{entry} does not exist and matches no file. Check the path.")
    found = []
    for match in matches:
        inside = _matches(f"{glob.escape(str(match))}/**") if match.is_dir() else [match]
        found += [file for file in inside if file.is_file() and _may_be_granule(file)]
    if not found:
        raise InputError(f"{entry} holds no netCDF or HDF file. Check the path.")
    return found


def _matches(pattern: str) -> list[Path]:
    # Unlike Path.glob, this takes absolute patterns and leaves out hidden files.
    return sorted(map(Path, glob.glob(pattern, recursive=True)))  # noqa: PTH207


def _may_be_granule(path: Path) -> bool:
    if path.suffix.lower() in GRANULE_SUFFIXES:
        return True  # Even if damaged: a failed download must be reported, not skipped.
    try:
        return container_of(path) in ("hdf4", "hdf5", "netcdf3")
    except InputError:
        return False


def read_granule(
    source: Path | xr.DataArray | pd.DataFrame,
    variable: str | None = None,
    screen: Screen | None = None,
) -> Granule:
    """Read and screen one input. A file's format is recognised from its content."""
    screen = screen or Screen()
    if isinstance(source, xr.DataArray):
        return cf_grid.read_array(source, variable, screen)
    if isinstance(source, pd.DataFrame):
        return frames.read(source, variable)
    if not isinstance(source, str | Path):
        raise InputError(
            f"A {type(source).__name__} cannot be read. Give a path, a DataArray or a DataFrame."
        )
    return _read_file(Path(source), variable, screen)


def _read_file(path: Path, variable: str | None, screen: Screen) -> Granule:
    container = container_of(path)
    if container == "tiff":
        raise InputError(
            f"{path} is a TIFF, which is read only as a mask or a covariate. Convert it to CF "
            "netCDF to fill it."
        )
    if container is None:
        raise InputError(
            f"{path} is not a netCDF or HDF file; a failed download often leaves a login page "
            "instead. Give a GHRSST L2P granule, a MOD11A1 or VNP21A1 tile, or a CF netCDF grid."
        )
    with reading_file(path):
        sha256 = file_sha256(path)
        if container == "hdf4":
            return mod11.read(path, sha256, variable, screen)
        if container == "hdf5":
            from spatial_core.ingest import vnp21

            if vnp21.is_hdf_eos(path):
                return vnp21.read(path, sha256, variable, screen)
        with open_raw(path) as dataset:
            read = ghrsst_l2p.read if ghrsst_l2p.recognises(dataset) else cf_grid.read
            return read(dataset, path.name, sha256, variable, screen)
