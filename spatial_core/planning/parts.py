"""The plan of any part of a grid that is fitted in panels, made where that part is worked on."""

import datetime
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spatial_core.errors import SpatialCoreWarning
from spatial_core.geometry.grid import Grid
from spatial_core.geometry.patches import Patch
from spatial_core.ingest.granule.positions import same_crs
from spatial_core.ingest.granule.record import Bounds
from spatial_core.planning.background import background_of_part, split_variable
from spatial_core.planning.batches import ChunkBatch, tiles_over
from spatial_core.planning.default_masks import cells_of
from spatial_core.planning.ice.cover import NO_ICE, plan_ice
from spatial_core.planning.outline import Panelling
from spatial_core.planning.plan import Plan
from spatial_core.planning.rasters.daily import Blank, DailyRaster, Frame, daily_raster
from spatial_core.planning.rasters.series import any_day
from spatial_core.planning.selection import PlanInput
from spatial_core.problem import LabelledBatch, SeaIce


@dataclass(frozen=True, eq=False)
class PlanCutter:
    """Cuts from a plan what one task needs of it, which is small enough to send to a worker."""

    plan: Plan

    @property
    def _panelling(self) -> Panelling:
        assert self.plan.panelling is not None
        return self.plan.panelling

    @cached_property
    def bare(self) -> Plan:
        """The plan without its outline's maps, and without any pixels or inputs."""
        plan, panelling = self.plan, self._panelling
        background = plan.background and replace(plan.background, by_day={})
        return replace(
            plan,
            mask=np.zeros((0, 0), bool),
            inputs=[],
            settings={},
            rasters={},
            background=background,
            batches=dict.fromkeys(plan.batches, ()),
            ice={},
            set_aside=(),
            doubts=(),
            panelling=replace(panelling, mask=panelling.mask.among([]), ice_inputs=[]),
        )

    def for_pixels(self, patch: Patch) -> Plan:
        """Return the bare plan with the batches that reach a patch, and what its mask needs."""
        grid, batches = self._panelling.grid, defaultdict(list)
        part = patch.grid(grid)
        tiles = tiles_over(patch.on(self.plan.grid, grid), self.plan.grid)
        for number in np.unique(self._by_tile[tiles].indices):
            day, batch = self._batches[number]
            batches[day].append(replace(batch, tiles=None, part=part))
        near = {entry for entry, box in self._extents.items() if box is None or part.may_hold(box)}
        panelling = replace(self._panelling, mask=self._panelling.mask.among(near), ice_inputs=[])
        return replace(self.bare, batches={**self.bare.batches, **batches}, panelling=panelling)

    def for_ice(self) -> Plan:
        """Return the bare plan with the inputs from which a part's ice is found."""
        assert self.bare.panelling is not None
        inputs = [
            replace(entry, chunks=entry.chunks[:1])
            for entry in (self._panelling.ice_inputs if self.plan.ice else ())
        ]
        return replace(self.bare, panelling=replace(self.bare.panelling, ice_inputs=inputs))

    def places(self) -> list[str]:
        """List the files and patterns that the parts' rasters are read from."""
        own = self._panelling
        background = own.background and split_variable(own.background)[1]
        given = *own.numbers.values(), *own.classes.values(), background, own.ice, own.mask.file
        return [str(any_day(each)) for each in given if each not in (None, NO_ICE)]

    @cached_property
    def _batches(self) -> list[tuple[datetime.date, ChunkBatch]]:
        return [(day, batch) for day, own in self.plan.batches.items() for batch in own]

    @cached_property
    def _by_tile(self) -> sp.csr_matrix:
        """Which batches have pixels in each of the outline's tiles."""
        tiles = [np.asarray(batch.tiles) for _, batch in self._batches]
        count = tiles_over(Patch.whole(self.plan.grid), self.plan.grid).size
        starts = np.cumsum([0, *(own.size for own in tiles)])
        entries = np.ones(starts[-1], bool), np.concatenate([np.zeros(0, int), *tiles]), starts
        return sp.csc_matrix(entries, (count, len(tiles))).tocsr()

    @cached_property
    def _extents(self) -> dict[PlanInput, Bounds | None]:
        """The box round each input of the mask, or None if it is not in the grid's CRS."""
        extents: dict[PlanInput, Bounds | None] = {}
        for entry in self._panelling.mask.inputs:
            boxes = [chunk.bounds for chunk in entry.chunks]
            if (own := entry.grid) is not None:
                dx, dy = abs(own.dx), abs(own.dy)
                boxes = [(own.x.min() - dx, own.y.min() - dy, own.x.max() + dx, own.y.max() + dy)]
            if boxes:
                (west, south, _, _), (_, _, east, north) = np.min(boxes, 0), np.max(boxes, 0)
                is_alike = same_crs(entry.crs, self._panelling.grid.crs)
                extents[entry] = (west, south, east, north) if is_alike else None
        return extents


def mask_of_part(plan: Plan, grid: Grid) -> np.ndarray:
    assert plan.panelling is not None
    with quietly():
        return cells_of(plan.panelling.mask, grid)


def part_of(
    plan: Plan,
    grid: Grid,
    mask: np.ndarray,
    batches: Mapping[datetime.date, Sequence[LabelledBatch]],
) -> Plan:
    """Return an ordinary plan of these cells and pixels, without the rasters that miss them."""
    panelling = plan.panelling
    assert panelling is not None
    frame = Frame(grid, mask, plan.wanted, sorted({*plan.batches, *plan.wanted}), is_part=True)
    rasters: dict[str, DailyRaster] = {}
    background = None
    with quietly():
        for name, given in sorted({**panelling.numbers, **panelling.classes}.items()):
            with suppress(Blank):
                kind = "classes" if name in panelling.classes else "numbers"
                rasters[name] = daily_raster(given, name, kind, frame)  # type: ignore[arg-type]
        if panelling.background is not None and plan.background is not None:
            with suppress(Blank):
                background = background_of_part(
                    panelling.background, plan.variable, plan.background.settings, frame
                )
    for raster in filter(None, (*rasters.values(), background)):
        batches = {day: own for day, own in batches.items() if day in raster.by_day}
    return replace(
        plan,
        grid=grid,
        mask=mask,
        rasters=rasters,
        background=background,
        batches={day: own for day, own in batches.items() if own},  # type: ignore[misc]
        panelling=None,
    )


def ice_of_part(plan: Plan, grid: Grid, mask: np.ndarray, day: datetime.date) -> SeaIce:
    """Return the ice in these cells, on a day on which the whole has some."""
    own, frame = plan.panelling, Frame(grid, mask, [day], [day], is_part=True)
    assert own is not None
    with quietly():
        return plan_ice(own.ice_inputs, own.ice, frame, plan.units, own.at_sea)[0][day]


class IceOutline(NamedTuple):
    """Where an outline has a report of ice on one day, and where that is above zero, as bits."""

    grid: Grid
    packed: np.ndarray

    @classmethod
    def of(cls, grid: Grid, ice: SeaIce) -> "IceOutline":
        return cls(grid, np.packbits([np.isfinite(ice.fraction), ice.fraction > 0]))

    def open_water(self, patch: Patch, whole: Grid) -> SeaIce | None:
        """Return the ice of a patch that has none, without reading any; else None."""
        count = 2 * self.grid.x.size * self.grid.y.size
        maps = np.unpackbits(self.packed, count=count).reshape(2, *self.grid.shape)
        rows, columns = (
            (2 * np.array(own) + 1) * blocks // (2 * cells) % blocks
            for own, blocks, cells in zip(
                (patch.rows, patch.columns), self.grid.shape, whole.shape, strict=True
            )
        )
        reported, icy = maps[:, rows[:, None], columns]
        if icy.any():
            return None
        return SeaIce(np.where(reported, 0, np.float32(np.nan)), icy > 0, np.zeros(()))


@contextmanager
def quietly() -> Iterator[None]:
    """Drop the warnings of a part, since the outline or the summary gives those that matter."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SpatialCoreWarning)
        yield
