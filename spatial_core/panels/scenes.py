"""What a panel's task loads for itself: its mask, its rasters, and its pixels or block means."""

import datetime
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from spatial_core.engines.layers.transforms.layer import Transformation
from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.geometry.patches import Patch
from spatial_core.panels.layout import Panel
from spatial_core.panels.shelf import Shelf
from spatial_core.planning.parts import mask_of_part, part_of
from spatial_core.planning.plan import Plan
from spatial_core.problem import LabelledBatch, Period, Pixels, Whole

# More pixels than this are read anew on each use.
_MOST_PIXELS_HELD = 8_000_000

Batches = Mapping[datetime.date, Sequence[LabelledBatch]]


@dataclass(frozen=True, eq=False)
class HeldBatch:
    pixels: Pixels
    source: str
    overpass: str

    def __call__(self) -> Pixels:
        return self.pixels


@dataclass(frozen=True, eq=False)
class Scene:
    """One panel, with all that its task needs to pose its problem."""

    plan: Plan  # Bare, but for the batches that reach a panel of the product's own grid.
    grid: Grid  # Its level's.
    panel: Panel
    whole: Whole
    transformation: Transformation | None
    shelf: Shelf
    below: Sequence[Panel] = ()  # In an overview, the panels whose block means it takes.

    def load(self) -> tuple[Plan, Period]:
        """Return the window's plan, and its period on the scale on which it is fitted."""
        grid = self.panel.window.grid(self.grid)
        if self.panel.level:
            mask, batches = self._block_means(grid)
        else:
            mask = mask_of_part(self.plan, grid)
            batches = _held(self.plan.batches, grid, mask) if self.in_core(mask).any() else {}
        if not self.in_core(mask).any():
            return replace(self.plan, grid=grid, mask=mask), Period({}, [])
        plan = part_of(self.plan, grid, mask, batches)
        period = replace(plan.period(), physical_range=None)
        # A systematic error is common to all panels, and is added once they are joined.
        traits = {
            source: replace(own, systematic_sd=own.systematic_sd and 0.0)
            for source, own in plan.traits.items()
        }
        problems = {
            d: replace(p, traits=traits, whole=self.whole) for d, p in period.problems.items()
        }
        period = replace(period, problems=problems)
        return plan, period if self.transformation is None else self._onto_scale(period)

    def _onto_scale(self, period: Period) -> Period:
        assert self.transformation is not None
        try:
            scaled = self.transformation.onto_scale(period).problems
        except InputError:  # The whole background suits the transform, but this part does not.
            without = {day: replace(own, background=None) for day, own in period.problems.items()}
            scaled = self.transformation.onto_scale(replace(period, problems=without)).problems
        if self.panel.level:  # Block means are on that scale already.
            scaled = {
                d: replace(own, batches=period.problems[d].batches) for d, own in scaled.items()
            }
        return replace(period, problems=scaled)

    def in_core(self, values: np.ndarray) -> np.ndarray:
        core, window = self.panel.core, self.panel.window
        top, left = core.rows.start - window.rows.start, core.columns.start - window.columns.start
        return values[top : top + len(core.rows), left : left + len(core.columns)]

    def _block_means(self, grid: Grid) -> tuple[np.ndarray, Batches]:
        mask = np.zeros(grid.shape, bool)
        parts: dict[tuple[str, str, str], list[list[np.ndarray]]] = defaultdict(list)
        for panel in self.below:
            survey = self.shelf.get(survey_name(panel))
            patch = Patch(range(*survey.attrs["rows"]), range(*survey.attrs["columns"]))
            for own, theirs in self.panel.window.overlaps(patch, self.grid):
                mask[own] |= survey["open"].to_numpy()[theirs]
            for number, labels in enumerate(survey.attrs["batches"]):
                columns = (survey[f"{number}/{each.name}"] for each in fields(Pixels))
                parts[tuple(labels)].append([each.to_numpy() for each in columns])
        batches = defaultdict(list)
        for (day, source, overpass), tables in sorted(parts.items()):
            x, y, value, error, station = map(np.concatenate, zip(*tables, strict=True))
            pixels = Pixels(grid.wrapped(x), y, value, error, station if station.any() else None)
            batches[datetime.date.fromisoformat(day)].append(HeldBatch(pixels, source, overpass))
        return mask, _held(batches, grid, mask)


def survey_name(panel: Panel) -> str:
    return f"survey-{panel.name}"


def _held(batches: Batches, grid: Grid, mask: np.ndarray) -> Batches:
    """Return the batches that have pixels in the mask, in memory as far as there is room."""
    kept: dict[datetime.date, list[LabelledBatch]] = defaultdict(list)
    count = 0
    for day, own in batches.items():
        for batch in own:
            pixels = batch()
            cells = grid.cell(pixels.x, pixels.y)
            if (inside := (cells >= 0) & mask.ravel()[cells]).any():
                count += int(inside.sum())
                held = HeldBatch(pixels.select(inside), batch.source, batch.overpass)
                kept[day].append(held if count <= _MOST_PIXELS_HELD else batch)
    return kept
