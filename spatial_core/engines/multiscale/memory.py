"""The memory that a fit needs, and how many tiles' factors there is room to keep."""

import math

from spatial_core.cluster.memory import Demand, Memory, driver_gib
from spatial_core.geometry.grid import Grid

# Bytes for each fine vertex, from measured peaks with two sources.
_DRIVER_BYTES, _FACTOR_BYTES = 1800, 1300
_BATCH_BYTES = 1700  # Worker processes keep their batches' data, where threads borrow it.
_WORKING_BYTES = 1500  # For each vertex of the batches that are being worked on.
_MAP_BYTES = 100
_USABLE_MEMORY = 0.85


def bytes_per_vertex(days: int) -> tuple[float, float]:
    """Return the least on the driver and the workers. Days are fitted in turn, and keep maps."""
    return _DRIVER_BYTES + _MAP_BYTES * (days - 1), _WORKING_BYTES / 4


def share_of_factors_kept(vertices: float, at_once: float, grid: Grid, memory: Memory) -> float:
    """Return the share of tile factors that may stay cached; the rest are redone at each sweep.

    `at_once` is how many vertices the workers could have in hand, were the mesh large enough.
    Raise InputError if the fit is too large for the memory even with none.
    """
    on_workers = _BATCH_BYTES * bool(memory.processes) + _WORKING_BYTES * min(at_once / vertices, 1)
    demand = Demand(_DRIVER_BYTES * vertices, on_workers * vertices, usable=_USABLE_MEMORY)
    memory = memory.grown_for(demand)
    cluster_gib = 2 * driver_gib(demand._replace(driver=(_BATCH_BYTES + _FACTOR_BYTES) * vertices))
    remedy = (
        f"a Dask cluster whose workers have {cluster_gib} GiB in all, "
        f"driven from a machine with {driver_gib(demand)} GiB"
    )
    if (capacity := memory.capacity(demand)) > 0:
        coarser = 1.05 / math.sqrt(capacity)
        cells = f"a resolution of {abs(grid.dy) * coarser:.3g}°"
        cells = cells if grid.is_geographic else f"cells {coarser:.2f} times as wide"
        remedy = f"{cells}, a smaller region, or {remedy}"
    remedy = f"Use {remedy}. Or fit it in panels, with --panel-size 256."
    memory.require(demand, f"A mesh of about {vertices:,.0f} vertices", remedy)
    return min(memory.spare_on_workers(demand) / (_FACTOR_BYTES * vertices), 1.0)
