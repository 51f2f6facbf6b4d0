"""Refusing panels that no worker has the memory for, with a size that would do."""

import math

from spatial_core.cluster.memory import GIB, PROCESS_BYTES, Memory
from spatial_core.engines.registry import LEAST_PANEL_SIZE, bytes_per_vertex
from spatial_core.errors import InputError
from spatial_core.panels.layout import HALO
from spatial_core.problem import FitOptions

_DRAW_BYTES = 12  # In each cell of each day, as it is made, kept and packed.


def require_room(size: int, options: FitOptions, days: int, memory: Memory) -> None:
    """Raise InputError unless each worker can fit a panel of this width over so many days."""
    assert options.engine is not None
    # What is carried counts as one more day.
    each = sum(bytes_per_vertex(options.engine, days + 1)) + _DRAW_BYTES * options.draws
    needed, (room, limit) = (
        PROCESS_BYTES + each * (size + 2 * HALO) ** 2,
        memory.for_a_task(),
    )
    if needed <= room:
        return
    fitting = math.isqrt(int(max(room - PROCESS_BYTES, 0) / each)) - 2 * HALO
    if math.isfinite(limit):
        cause = f"a worker's memory limit is {limit / GIB:.1f} GiB"
        remedies = [f"give each worker --memory-limit {math.ceil(needed / room * limit / GIB)}GiB"]
    else:
        count = max(memory.processes, 1)
        cause = f"this machine has {room / GIB:.1f} GiB for each of {count} processes"
        remedies = ["use fewer --workers" if count > 1 else "use a larger machine"]
    if fitting >= LEAST_PANEL_SIZE:
        remedies.insert(0, f"give --panel-size {fitting // 8 * 8} (`fit.panel_size` in a recipe)")
    remedy = ", or ".join(remedies)
    raise InputError(
        f"A panel of {size} cells over {days} day{'s' * (days > 1)} needs {needed / GIB:.1f} GiB, "
        f"and {cause}. {remedy[0].upper()}{remedy[1:]}."
    )
