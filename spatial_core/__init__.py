"""Gap-free daily maps with uncertainty from cloudy satellite granules."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spatial_core.errors import InputError, SpatialCoreWarning
from spatial_core.linalg.compilation import provide_kernel_cache
from spatial_core.version import __version__

if TYPE_CHECKING:
    from spatial_core.api.fill import fill
    from spatial_core.products.archive.cube import open_product

__all__ = ["InputError", "SpatialCoreWarning", "__version__", "fill", "open_product"]

provide_kernel_cache()

# Imported on first use, so that `spatial-core --help` does not wait for xarray and numba.
_LAZY = {"fill": "spatial_core.api.fill", "open_product": "spatial_core.products.archive.cube"}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
