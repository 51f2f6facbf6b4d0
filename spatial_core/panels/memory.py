"""Refusing panels that no worker has the memory for, with a size that would do."""

import math

from spatial_core.cluster.memory import GIB, PROCESS_BYTES, Memory
from spatial_core.engines.registry import bytes_per_vertex
from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.panels.layout import HALO, cut_levels
from spatial_core.problem import FitOptions

_DRAW_BYTES = 12  # In each cell of each day, as it is made, kept and packed.
_CELL_BYTES, _CELL_DAY_BYTES = 250, 40  # Near a pole, a panel has far more cells than vertices.
_SMALLER = 320, 256, 192, 128, 96, 64


def require_room(
    grid: Grid, size: int, on_sphere: bool, options: FitOptions, days: int, memory: Memory
) -> None:
    """Raise InputError unless each worker can fit any panel of this width over so many days."""
    assert options.engine is not None
    # What is carried counts as one more day.
    per_vertex = sum(bytes_per_vertex(options.engine, days + 1))

    def need(size: int) -> float:
        vertices = (size + 2 * HALO) ** 2
        cells = max(
            math.prod(each.window.shape) for each in cut_levels(grid, size, on_sphere)[0].panels
        )
        beyond = max(cells - vertices, 0) * (_CELL_BYTES + _CELL_DAY_BYTES * days)
        return PROCESS_BYTES + per_vertex * vertices + beyond + _DRAW_BYTES * options.draws * cells

    needed, (room, limit) = need(size), memory.for_a_task()
    if needed <= room:
        return
    fitting = next((each for each in _SMALLER if each < size and need(each) <= room), None)
    if math.isfinite(limit):
        cause = f"a worker's memory limit is {limit / GIB:.1f} GiB"
        remedies = [f"give each worker --memory-limit {math.ceil(needed / room * limit / GIB)}GiB"]
    else:
        count = max(memory.processes, 1)
        cause = f"this machine has {room / GIB:.1f} GiB for each of {count} processes"
        remedies = ["use fewer --workers" if count > 1 else "use a larger machine"]
    if fitting is not None:
        remedies.insert(0, f"give --panel-size {fitting} (`fit.panel_size` in a recipe)")
    remedy = ", or ".join(remedies)
    raise InputError(
        f"A panel of {size} cells over {days} day{'s' * (days > 1)} needs {needed / GIB:.1f} GiB, "
        f"and {cause}. {remedy[0].upper()}{remedy[1:]}."
    )
