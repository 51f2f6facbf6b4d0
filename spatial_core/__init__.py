"""Gap-free daily maps with uncertainty from cloudy satellite granules."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spatial_core.errors import InputError, SpatialCoreWarning
from spatial_core.linalg.compilation import provide_kernel_cache
from spatial_core.version import __version__

if TYPE_CHECKING:
    from spatial_core.api.derive import derive
    from spatial_core.api.export import export
    from spatial_core.api.fill import fill
    from spatial_core.api.matchup import matchup
    from spatial_core.api.plot import plot
    from spatial_core.api.report import report
    from spatial_core.api.series import series
    from spatial_core.api.validate import validate
    from spatial_core.products.archive.cube import open_product

__all__ = [
    "InputError",
    "SpatialCoreWarning",
    "__version__",
    "derive",
    "export",
    "fill",
    "matchup",
    "open_product",
    "plot",
    "report",
    "series",
    "validate",
]

provide_kernel_cache()

# Imported on first use, so that `spatial-core --help` does not wait for xarray and numba.
_LAZY = {name: f"spatial_core.api.{name}" for name in __all__ if name[0].islower()}
_LAZY["open_product"] = "spatial_core.products.archive.cube"


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
