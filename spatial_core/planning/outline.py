"""Whether a grid is fitted in panels, and the coarser outline on which such a plan is made."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.geometry.patches import coarser
from spatial_core.ingest.granule.record import Granule
from spatial_core.ingest.store.observations import StoredGranule
from spatial_core.planning.background import split_variable
from spatial_core.planning.ice.cover import NO_ICE
from spatial_core.planning.masks import MaskRule
from spatial_core.planning.selection import Each, PlanInput

PANEL_SIZE = 320
MOST_CELLS_UNCUT = 3_000_000  # Two MODIS tiles.
_MOST_CELLS_OF_ONE_FIT = 50_000_000
_MOST_OUTLINE_CELLS = 2**21


class PanelRequest(NamedTuple):
    """The width of panel that the user asks for, if any, and help with planning so large a grid."""

    size: int | None = None
    # Stores a granule that is in memory, so that each panel's task holds only handles.
    store: Callable[[Granule], StoredGranule] | None = None
    each: Each = map  # For the passes over every input's pixels.


@dataclass(frozen=True, eq=False)
class Panelling:
    """The grid of a plan that is fitted in panels, and what its parts' rasters are made from."""

    grid: Grid
    size: int
    mask: MaskRule
    numbers: Mapping[str, str | Path]
    classes: Mapping[str, str | Path]
    background: str | Path | None
    ice: str | Path | None
    ice_inputs: Sequence[PlanInput]  # Those that report ice, and the one that names the product.
    at_sea: bool  # Whether its water freezes as the sea does.

    def anchored(self) -> "Panelling":
        """Make its paths absolute, since workers may have been started in another folder."""

        def absolute(given: str | Path) -> str:
            return str(Path(given).expanduser().absolute())

        name, file = (None, None) if self.background is None else split_variable(self.background)
        return replace(
            self,
            mask=replace(self.mask, file=self.mask.file and Path(absolute(self.mask.file))),
            numbers={key: absolute(given) for key, given in self.numbers.items()},
            classes={key: absolute(given) for key, given in self.classes.items()},
            background=file and f"{name}=" * bool(name) + absolute(file),
            ice=self.ice if self.ice is None or self.ice == NO_ICE else absolute(self.ice),
        )


def panel_size(grid: Grid, asked: PanelRequest | None) -> int | None:
    """Return the panels' width, or None for one fit. With no request, the engine has no panels."""
    cells = grid.x.size * grid.y.size
    if asked is not None:
        if asked.size is None and cells > MOST_CELLS_UNCUT:
            return PANEL_SIZE
        if asked.size is not None and asked.size < max(grid.shape):
            return asked.size
    if cells > _MOST_CELLS_OF_ONE_FIT:
        remedy = "Leave out --panel-size" if asked else "Use the engine multiscale or spacetime"
        raise InputError(
            f"The output grid would have {grid.y.size:,} by {grid.x.size:,} cells, and one fit "
            f"takes at most {_MOST_CELLS_OF_ONE_FIT:,}. {remedy}, so that it is fitted in panels, "
            "or give a coarser --resolution or a smaller --bbox."
        )
    return None


def outline_of(grid: Grid) -> Grid:
    """Return the grid itself if it is small, and otherwise one of a few million larger cells."""
    cells = grid.x.size * grid.y.size
    if cells <= MOST_CELLS_UNCUT:
        return grid
    return coarser(grid, math.ceil(math.sqrt(cells / _MOST_OUTLINE_CELLS)))


def as_handles(inputs: Sequence[PlanInput], asked: PanelRequest) -> list[PlanInput]:
    """Return the inputs with their pixels in the store, if there is one to put them in."""

    def stored(entry: PlanInput) -> PlanInput:
        granule = entry.granule
        if asked.store is None or isinstance(granule, StoredGranule):
            return entry
        handle = replace(asked.store(granule), name=granule.name, source=granule.source)
        return replace(entry, granule=handle, chunks=handle.chunks)

    return [stored(entry) for entry in inputs]
