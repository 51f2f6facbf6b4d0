"""What a fit will need in memory, known before anything large is allocated."""

import math

from spatial_core.cluster.workers import Memory
from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid

# Bytes for each fine vertex. The driver's and the workers' totals are measured peaks.
_DRIVER, _BLOCKS, _FACTORS = 1700, 1700, 2600
_PROCESS_BYTES = 300e6
_USABLE = 0.85
_GIB = 2**30


def share_of_factors_kept(vertices: float, grid: Grid, memory: Memory) -> float:
    """The share of tile factors that may stay cached; the rest are redone at each sweep.

    Raises InputError if the fit cannot run even with none.
    """
    own = _USABLE * memory.driver - _PROCESS_BYTES
    overhead = memory.processes * _PROCESS_BYTES
    spare = memory.workers - overhead - _BLOCKS * vertices
    most = min(own / _DRIVER, (memory.workers - overhead) / _BLOCKS)
    if memory.shared:
        spare = min(spare, own - overhead - (_DRIVER + _BLOCKS) * vertices)
        most = min(most, (own - overhead) / (_DRIVER + _BLOCKS))
    if vertices <= most:
        return min(spare / (_FACTORS * vertices), 1.0)

    def needs(bytes_each: int) -> int:
        return math.ceil((bytes_each * vertices + _PROCESS_BYTES) / _USABLE / _GIB)

    remedy = (
        f"a Dask cluster whose workers have {2 * needs(_BLOCKS + _FACTORS)} GiB in all, "
        f"driven from a machine with {needs(_DRIVER)} GiB"
    )
    if most > 0:
        coarser = 1.05 * math.sqrt(vertices / most)
        cells = f"a resolution of {abs(grid.dy) * coarser:.3g}°"
        cells = cells if grid.is_geographic else f"cells {coarser:.2f} times as wide"
        remedy = f"{cells}, a smaller region, or {remedy}"
    there = f" and its workers may use {memory.workers / _GIB:.1f} GiB"
    there = there if math.isfinite(memory.workers) else ""
    raise InputError(
        f"A mesh of about {vertices:,.0f} vertices needs {needs(_DRIVER + _BLOCKS)} GiB or more, "
        f"and this machine has {memory.driver / _GIB:.1f} GiB{there}. Use {remedy}."
    )
