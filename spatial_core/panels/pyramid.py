"""The shelved fits of all levels as one map: each panel corrected, and their halos blended."""

import datetime
import math
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from spatial_core.geometry.patches import Patch
from spatial_core.panels.blocks import Blocks
from spatial_core.panels.correction import Maps, Overview, correct
from spatial_core.panels.detail import explained
from spatial_core.panels.fitting import DRAWS_AT_ONCE, fit_name, panel_seed
from spatial_core.panels.layout import BLOCK, HALO, Level, Panel
from spatial_core.panels.shelf import Shelf
from spatial_core.sources import SourceRecord, SourceRecords

_PANELS_KEPT = 8  # Corrected ones of each level, in memory.
_KEPT_AS_THEY_ARE = "n_obs", "observed", "extra", "map"
_BY_SCALE = re.compile(r"(map/\w+_)(\d+)")


class PanelDay(NamedTuple):
    """What a fitted panel's day tells its neighbours."""

    place: np.ndarray  # Its middle, in km from the Earth's centre or in a plane's units.
    observed: int
    level: float  # The mean of its map,
    spread: float  # and the variance of the field about that.
    texture: float  # The field's variance within blocks, beside the rasters' effects.
    noise_variance: float
    noise_scale: float  # To the noise of the source that the product shows.
    coefficients: Mapping[str, float]
    reference: str  # The source whose level it has.
    scales_lacking: int  # How many fewer it has than the panel whose diagnostics are shown.


class DayOfPanels(NamedTuple):
    fitted: Mapping[Panel, PanelDay]
    places: Mapping[Panel, np.ndarray]  # Of every panel that has a cell to estimate.
    reference: str
    sources: SourceRecords
    with_offsets: Sequence[str]  # The sources whose offsets are mapped.


@dataclass(frozen=True, eq=False)
class Pyramid:
    levels: Sequence[Level]
    shelf: Shelf
    days: Mapping[datetime.date, DayOfPanels]
    seed: int
    draws: int

    def __getstate__(self) -> dict[str, object]:
        return {name: own for name, own in vars(self).items() if name != "_corrected"}

    def draws_in(self, group: int) -> int:
        return min(self.draws - DRAWS_AT_ONCE * group, DRAWS_AT_ONCE)

    def blend(self, patch: Patch, day: datetime.date, group: int, level: int = 0) -> Maps:
        """Return a patch's maps, with one `group` of the draws."""
        grid, shape = self.levels[level].grid, patch.shape
        count = self.draws_in(group)
        weight, mean, variance, noise = np.zeros((4, *shape))
        shared, own = np.zeros((2, count, *shape), np.float32)
        offsets = {name: np.zeros((3, *shape), np.float32) for name in self.days[day].with_offsets}
        total = Maps(np.zeros(shape, bool), mean, variance, noise, shared, own, offsets)
        for panel in self.levels[level].panels:
            if panel not in self.days[day].places or not patch.touches(panel.window, grid):
                continue
            maps = self._corrected[level](panel, day, group)
            weights = panel.weights() * maps.mask
            for here, there in patch.overlaps(panel.window, grid):
                weight[here] += (share := weights[there])
                for into, part in zip(_blended(total), _blended(maps), strict=True):
                    into[(..., *here)] += share * np.where(share > 0, part[(..., *there)], 0)
                # Two panels' own errors are independent, and a plain mean would shrink them.
                own[(..., *here)] += np.sqrt(share) * np.where(
                    share > 0, maps.own[(..., *there)], 0
                )
            _take_core(total, patch, maps, panel, self.levels[level])
        weight[~total.mask] = np.nan
        for into in _blended(total):
            into /= weight
        own /= np.sqrt(weight)
        return total

    @cached_property
    def _corrected(self) -> list[Callable[[Panel, datetime.date, int], Maps]]:
        return [lru_cache(_PANELS_KEPT)(self._correct) for _ in self.levels]

    def _correct(self, panel: Panel, day: datetime.date, group: int) -> Maps:
        """Return a panel's maps given the overview. A ring is worked on with its ends repeated."""
        margin = panel.is_ring * min(math.ceil(2 * HALO * panel.stretch), panel.window.shape[1])
        columns = range(panel.window.columns.start - margin, panel.window.columns.stop + margin)
        stored = self._read(panel, day, group, margin)
        mask, overview = stored.pop("mask"), None
        if panel.level + 1 < len(self.levels):
            own, coarser = self.levels[panel.level : panel.level + 2]
            blocks = Blocks(own.grid, coarser.grid, Patch(panel.window.rows, columns))
            overview = Overview(self.blend(blocks.patch, day, group, panel.level + 1), blocks, mask)
        count = self.draws_in(group)
        none, zero = np.zeros((count, *mask.shape), np.float32), np.zeros(mask.shape)
        others = {key: stored[key] for key in stored if key.split("/")[0] in _KEPT_AS_THEY_ARE}
        maps = Maps(mask, zero, zero, zero, none, none.copy(), {}, others)
        maps.offsets = self._offsets(day, overview, mask)
        if (fitted := self.days[day].fitted.get(panel)) is not None:
            self._from_fit(maps, stored, fitted, day, group)
            if overview is not None:
                correct(maps, stored["detail"], overview, panel.stretch)
        elif overview is None:
            maps.mask = np.zeros_like(mask)
        else:
            self._from_neighbours(maps, stored, panel, day, group, overview)
        return _without_margin(maps, margin)

    def _read(
        self, panel: Panel, day: datetime.date, group: int, margin: int
    ) -> dict[str, np.ndarray]:
        def is_wanted(name: str) -> bool:
            own, _, key = name.partition("/")
            is_draws = key.startswith("draws/")
            return name == "mask" or (
                own == str(day) and key != "tables" and (not is_draws or key == f"draws/{group}")
            )

        stored = self.shelf.get(fit_name(panel), is_wanted)
        return {
            str(name).removeprefix(f"{day}/"): np.pad(
                each.to_numpy(), [(0, 0)] * (each.ndim - 1) + [(margin, margin)], "wrap"
            )
            for name, each in stored.data_vars.items()
        }

    def _offsets(
        self, day: datetime.date, overview: Overview | None, mask: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the sources' offsets as the overview has them, or else as their records do."""
        known, found = self.days[day], {}
        for name in known.with_offsets:
            record = known.sources.get(name, SourceRecord())
            sizes = record.offset
            varying = (sizes.day_sd, sizes.lasting_sd, sizes.overpass_sd) if sizes else ()
            usual = record.bias, math.hypot(record.bias_sd, *varying), record.bias
            found[name] = np.array([np.full(mask.shape, each, np.float32) for each in usual])
            for own, wide in zip(
                found[name], overview.wide.offsets[name] if overview else (), strict=False
            ):
                assert overview is not None
                own[overview.is_reached] = overview.in_cells(wide)[overview.is_reached]
        return found

    def _from_fit(
        self,
        maps: Maps,
        stored: Mapping[str, np.ndarray],
        fitted: PanelDay,
        day: datetime.date,
        group: int,
    ) -> None:
        maps.mean, maps.variance = stored["mean"].astype(float), stored["sd"].astype(float) ** 2
        maps.noise_variance = (fitted.noise_scale * stored["noise"].astype(float)) ** 2
        maps.own = stored.get(f"draws/{group}", maps.own)
        maps.others = {_renumbered(key, fitted.scales_lacking): v for key, v in maps.others.items()}
        if fitted.reference == self.days[day].reference:
            own = {name: stored.get(f"offset/{name}") for name in maps.offsets}
            maps.offsets |= {name: values for name, values in own.items() if values is not None}
        elif (offset := maps.offsets.get(fitted.reference)) is not None:
            sizes = self.days[day].sources.get(fitted.reference, SourceRecord()).offset
            maps.mean -= offset[0]
            maps.variance += offset[1] ** 2 + (sizes.detail_sd**2 if sizes else 0)
            stream = self.seed, day.toordinal(), group, zlib.crc32(fitted.reference.encode())
            maps.shared += (
                np.random.default_rng(stream).normal(size=(len(maps.own), 1, 1)) * offset[1]
            )

    def _from_neighbours(
        self,
        maps: Maps,
        stored: Mapping[str, np.ndarray],
        panel: Panel,
        day: datetime.date,
        group: int,
        overview: Overview,
    ) -> None:
        """Map a panel that was not fitted: the overview, with the detail of the panels near it."""
        lent, mask, blocks = _pooled(self.days[day], panel), maps.mask, overview.blocks
        rasters = {
            key.removeprefix("raster/"): values
            for key, values in stored.items()
            if key.startswith("raster/")
        }
        known = explained(rasters, lent.coefficients, mask)
        wide = np.where(overview.is_reached, overview.in_cells(overview.wide.mean), lent.level)
        maps.mean = wide + known - blocks.smooth_part(known, mask)
        variance = overview.in_cells(overview.wide.variance)
        alone = (1 - overview.trust) * lent.spread
        maps.variance = variance + alone + lent.texture
        maps.noise_variance = np.full(mask.shape, lent.noise_variance)
        maps.shared = overview.departures(variance)
        rng = np.random.default_rng([panel_seed(self.seed, panel), day.toordinal(), group])
        for departures in maps.own:
            noise = ndimage.gaussian_filter(rng.standard_normal(mask.shape), BLOCK / 4)
            noise -= blocks.smooth_part(noise, np.ones_like(mask))
            departures += math.sqrt(lent.texture) * noise / noise.std()
            departures += np.sqrt(alone) * rng.standard_normal()


def _pooled(known: DayOfPanels, panel: Panel) -> PanelDay:
    """Average the fitted panels of the nearest level that has any, by pixels and by nearness."""
    level = min((each.level for each in known.fitted), key=lambda k: (k < panel.level, k))
    lenders = [own for each, own in known.fitted.items() if each.level == level]
    squares = np.array([np.sum((each.place - known.places[panel]) ** 2) for each in lenders])
    weights = np.array([each.observed + 1 for each in lenders]) / (squares + 1e-9) ** 2

    def mean(name: str) -> float:
        return float(np.average([getattr(each, name) for each in lenders], weights=weights))

    between = np.average([(each.level - mean("level")) ** 2 for each in lenders], weights=weights)
    noise = [each.noise_variance * each.noise_scale**2 for each in lenders]
    return lenders[int(weights.argmax())]._replace(
        level=mean("level"),
        spread=mean("spread") + float(between),
        # In a coarser fit, the noise stands for what blocks hide.
        texture=mean("texture") * (level <= panel.level),
        noise_variance=float(np.average(noise, weights=weights)),
    )


def _blended(maps: Maps) -> list[np.ndarray]:
    return [maps.mean, maps.variance, maps.noise_variance, maps.shared, *maps.offsets.values()]


def _take_core(total: Maps, patch: Patch, maps: Maps, panel: Panel, level: Level) -> None:
    """Copy what is not blended from the part of a panel's core that lies in the patch."""
    (core, _), *_ = panel.window.overlaps(panel.core, level.grid)
    for here, there in patch.overlaps(panel.core, level.grid):
        total.mask[here] = maps.mask[core][there]
        for key, values in maps.others.items():
            if key not in total.others:
                total.others[key] = np.full(patch.shape, np.nan, np.float32)
            total.others[key][here] = values[core][there]


def _renumbered(key: str, shift: int) -> str:
    found = _BY_SCALE.fullmatch(key)
    return f"{found[1]}{int(found[2]) + shift}" if found else key


def _without_margin(maps: Maps, margin: int) -> Maps:
    def cropped(values: Any) -> Any:
        if isinstance(values, dict):
            return {key: cropped(each) for key, each in values.items()}
        return values[..., margin : values.shape[-1] - margin]

    return Maps(**cropped(vars(maps)))
