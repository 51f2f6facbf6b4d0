"""The memory that a window's fit needs."""

from spatial_core.cluster.memory import PROCESS_BYTES, Demand, Memory

MOST_DAYS = 32  # In a block.
MOST_ENTRIES = 1e8  # In the coarse factor, which the driver holds.

# Measured peaks in bytes: for each fine vertex, and for each of its layers.
_DRIVER_BYTES, _WORKER_BYTES = (1100, 430), (400, 280)
_ENTRY_BYTES = 12  # Of the coarse factor. On a large grid, the bytes for each vertex cover it.


def bytes_per_vertex(days: int) -> tuple[float, float]:
    """Return those on the driver and on the workers. A longer period is fitted in blocks."""
    layers = min(days, MOST_DAYS) + 1
    driver, workers = (each + layer * layers for each, layer in (_DRIVER_BYTES, _WORKER_BYTES))
    return driver, workers


def require_memory(vertices: float, days: int, ratio: int, memory: Memory) -> None:
    """Raise InputError if so many days on so many vertices would not fit in memory."""
    driver, workers = (
        vertices * (each + layer * (days + 1)) for each, layer in (_DRIVER_BYTES, _WORKER_BYTES)
    )
    factor = _ENTRY_BYTES * min(factor_entries(vertices, days, ratio), MOST_ENTRIES)
    demand = Demand(driver, workers, PROCESS_BYTES + max(factor - _DRIVER_BYTES[0] * vertices, 0))
    memory.grown_for(demand).require(
        demand,
        f"{days} days on about {vertices:,.0f} vertices",
        "Use fewer days, larger cells, a smaller region, or the engine multiscale. Or fit it in "
        "panels, with --panel-size 256.",
    )


def factor_entries(vertices: float, days: int, ratio: int) -> float:
    """Forecast the coarse factor's size when dissected in space, or day by day if that is less."""
    coarse = vertices / ratio**2
    return min(65 * coarse * (2 * days + 2) ** 2, 10 * coarse**2 * days)
