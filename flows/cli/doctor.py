"""Check an installation: what is broken, and what is merely slow."""

import os
import socket
from collections.abc import Callable
from importlib import import_module, metadata

from spatial_core.version import __version__

from ..terminal import print_result


def check_installation(compiles: bool = False) -> bool:
    """Print a line for each check, and return whether all work. A slow one still works."""
    print_result(f"spatial-core {__version__}, {os.cpu_count()} cores")
    checks: dict[str, Callable[[], tuple[str, list[str]]]] = {
        "sparse Cholesky": _cholesky,
        "file readers": _readers,
        "map projections": _projections,
        "local cluster": _loopback,
        "recipes": _recipes,
    }
    if compiles:
        checks["kernels"] = _kernels
    working = True
    for name, check in checks.items():
        try:
            found, advice = check()
        except Exception as error:
            working = False
            print_result(f"broken  {name}: {type(error).__name__}: {error}")
            continue
        print_result(f"{'slow' if advice else 'ok':8}{name}: {found}")
        for sentence in advice:
            print_result(f"{'':8}{sentence}")
    if not working:
        print_result("Reinstall in a fresh virtual environment; see docs/install.md.")
    return working


def _cholesky() -> tuple[str, list[str]]:
    from spatial_core.linalg.backend import backend_name, backend_problems

    return backend_name(), backend_problems()


def _readers() -> tuple[str, list[str]]:
    for module in ("netCDF4", "h5py", "pyhdf.SD", "rasterio", "zarr"):
        import_module(module)
    return _versions("netCDF4", "h5py", "pyhdf", "rasterio", "zarr"), []


def _projections() -> tuple[str, list[str]]:
    from pyproj import CRS

    CRS.from_epsg(3413)  # Fails if PROJ_DATA points at another installation's database.
    return _versions("pyproj"), []


def _loopback() -> tuple[str, list[str]]:
    with socket.create_server(("127.0.0.1", 0)):
        return f"can listen on 127.0.0.1; {_versions('distributed', 'prefect')}", []


def _recipes() -> tuple[str, list[str]]:
    from ..recipes.loading import load_recipe, shipped_files

    return ", ".join(load_recipe(name).name for name in shipped_files("products")), []


def _kernels() -> tuple[str, list[str]]:
    from .rehearsal import compile_kernels

    compile_kernels()
    return "compiled for multiscale and spacetime", []


def _versions(*distributions: str) -> str:
    return ", ".join(f"{name} {metadata.version(name)}" for name in distributions)
