"""A patch of the blended maps as an estimate in the product's units, given ice and bounds."""

import datetime
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spatial_core.engines.layers.physical.layer import PhysicalLimits
from spatial_core.engines.layers.physical.spreading import REACH_KM, places_km
from spatial_core.engines.layers.transforms.layer import Transformation
from spatial_core.engines.layers.widening import widened
from spatial_core.geometry.grid import Grid
from spatial_core.geometry.patches import Patch, Window
from spatial_core.panels.correction import Maps
from spatial_core.panels.pyramid import Pyramid
from spatial_core.planning.parts import IceOutline, ice_of_part
from spatial_core.planning.plan import Plan
from spatial_core.problem import Estimate, OffsetMaps

_WIDEST_MARGIN = 256


class Finished(NamedTuple):
    """An estimate on a grid that reaches beyond the patch that was asked for."""

    estimate: Estimate
    maps: Maps  # What it was made from.
    grid: Grid
    inner: Window  # The patch.


@dataclass(frozen=True, eq=False)
class Finisher:
    """All that a task needs to make any patch of the product from the shelved fits."""

    pyramid: Pyramid
    plan: Plan  # Bare, but for the inputs that report ice.
    summaries: Mapping[datetime.date, Estimate]  # With stubs for maps.
    transformation: Transformation | None
    limits: PhysicalLimits | None
    ice: Mapping[datetime.date, IceOutline]  # On the days that have any.

    @property
    def grid(self) -> Grid:
        return self.pyramid.levels[0].grid

    def finish(
        self, patch: Patch, day: datetime.date, group: int = 0, margin: int = 0
    ) -> Finished | None:
        """Return a patch with one `group` of the draws, or None if it has no cell to estimate."""
        wider, has_ice = patch.grown(self.grid, margin, margin), False
        if (outline := self.ice.get(day)) is not None:
            reach = patch.grown(self.grid, *(max(own, margin) for own in self._reach_of_ice(patch)))
            if has_ice := outline.open_water(reach, self.grid) is None:
                wider = reach
        if min(wider.shape) < 2:
            wider = wider.grown(self.grid, 1, 1)
        (inner, _), *_ = wider.overlaps(patch, self.grid)
        maps, grid = self.pyramid.blend(wider, day, group), wider.grid(self.grid)
        if not maps.mask[inner].any():
            return None
        estimate, mask = self._estimate(maps, day, group), maps.mask
        if self.transformation is not None:
            estimate = self.transformation.restored(estimate, grid, mask, day)
        ice = None if outline is None else outline.open_water(wider, self.grid)
        if has_ice:
            ice = ice_of_part(self.plan, grid, mask, day)
        if self.limits is not None and (ice is not None or self.limits.reach(estimate)):
            estimate = self.limits.kept(estimate, ice, grid, mask)
        return Finished(estimate, maps, grid, inner)

    def _estimate(self, maps: Maps, day: datetime.date, group: int) -> Estimate:
        summary, blank = self.summaries[day], np.zeros(maps.mask.shape)
        error = summary.parameters.get("systematic", {"mean": 0.0, "sd": 0.0})
        mean = maps.mean - error["mean"]
        estimate = replace(
            summary,
            mean=mean,
            sd=np.sqrt(maps.variance),
            noise_sd=np.sqrt(maps.noise_variance),
            n_obs=np.nan_to_num(maps.others.get("n_obs", blank)).astype(np.int32),
            draws=(mean + maps.shared + maps.own).astype(np.float32) if len(maps.own) else None,
            notes=(),
            extras={
                name: np.nan_to_num(maps.others.get(f"extra/{name}", blank))
                for name in summary.extras.keys() & {"outlier_probability"}
            },
            offsets={name: OffsetMaps(*own[:2]) for name, own in maps.offsets.items()},
        )
        seed = zlib.crc32(f"{self.pyramid.seed} {group}".encode())
        return widened(estimate, error["sd"], seed, "systematic errors")

    def _reach_of_ice(self, patch: Patch) -> tuple[int, int]:
        """Return how many rows and columns away an ice edge can move the map."""
        rows, columns = np.meshgrid(*([own[0], own[-1]] for own in (patch.rows, patch.columns)))
        with np.errstate(invalid="ignore", divide="ignore"):
            here = places_km(self.grid, rows, columns)
            steps = (
                10 * np.linalg.norm(places_km(self.grid, rows + dy, columns + dx) - here, axis=-1)
                for dy, dx in ((0.1, 0), (0, 0.1))
            )
            down, across = (np.fmin(REACH_KM / each, _WIDEST_MARGIN).max() for each in steps)
        return math.ceil(down), math.ceil(across)
