"""Fitting a plan in panels: survey each, fit them and their overviews, and sum them up."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spatial_core.cluster.workers import Workers
from spatial_core.digests import digest
from spatial_core.engines.layers.offsets.blocks import CellBlocks
from spatial_core.engines.layers.offsets.measurement import block_side
from spatial_core.engines.layers.physical.layer import PhysicalLimits
from spatial_core.engines.layers.systematic import with_systematic_errors
from spatial_core.engines.layers.transforms.layer import Transformation, choose_transformation
from spatial_core.engines.shared.lattice_choice import needs_sphere
from spatial_core.location import Location
from spatial_core.panels.carry import Inheritance, carried_attributes, layout_of
from spatial_core.panels.differences import Differences
from spatial_core.panels.finishing import Finisher
from spatial_core.panels.fitting import FitTask, Record, fit_panel
from spatial_core.panels.layout import BLOCK, Level, Panel, cut_levels
from spatial_core.panels.memory import require_room
from spatial_core.panels.pilot import pooled_steepness, with_pilots
from spatial_core.panels.pyramid import Pyramid
from spatial_core.panels.reference import Comparison, ComparisonTask, compare_sources
from spatial_core.panels.scenes import Scene
from spatial_core.panels.shelf import Shelf
from spatial_core.panels.summary import STUB, summarise
from spatial_core.panels.survey import SurveyTask, survey_panel
from spatial_core.panels.tasks import Stages
from spatial_core.planning.parts import IceOutline, PlanCutter
from spatial_core.planning.plan import Plan
from spatial_core.problem import (
    ICE_FRACTION,
    QUANTILES,
    Continuity,
    Estimate,
    FitOptions,
    Period,
    Progress,
    Whole,
)
from spatial_core.products.archive.carried import PANELS
from spatial_core.products.dataset.provenance import to_json

FITTED_SHARE = 0.95  # Of the progress. The rest is blending.

_SURVEYED_SHARE = 0.05
# Scales are spaced as in one fit of the whole, but never further apart than for this many vertices.
_MOST_VERTICES_TO_SPACE_FOR = 500_000
# Settings that speak of the product's own cells, or of single pixels.
_NOT_FOR_OVERVIEWS = {
    *("sd_priors", "range_priors", "noise_prior", "priors"),
    *("fine_scales", "scale_ratio", "node_spacing", "coarse_only"),
}
# With these, the first overview's coarse mesh is about as fine as the panels' own.
_AS_FINE_AS_PANELS = {"fine_scales": 1, "scale_ratio": 3}


@dataclass(frozen=True, eq=False)
class PanelledFit:
    """A finished fit, whose maps are made patch by patch from its shelved panels."""

    finisher: Finisher
    stages: Stages
    cells: int  # To estimate.
    carried: Mapping[str, Any] | None  # The attributes of what it hands on, in a record.

    @property
    def summaries(self) -> Mapping[datetime.date, Estimate]:
        return self.finisher.summaries

    @property
    def counts(self) -> dict[datetime.date, tuple[int, float]]:
        """Each day's pixels, and the share of the cells that have any."""
        panels = {day: each.settings["panels"] for day, each in self.summaries.items()}
        return {day: (n["n_obs"], n["observed_cells"] / self.cells) for day, n in panels.items()}


def fit_in_panels(
    plan: Plan,
    options: FitOptions,
    workers: Workers,
    progress: Progress,
    continuity: Continuity | None,
    leaving: datetime.date | None,
    folder: Location,
) -> PanelledFit:
    """Fit a plan that has a `panelling`. What a killed fit left in the `folder` is not redone."""
    assert plan.panelling is not None
    on_sphere = needs_sphere(plan.grid, plan.mask)
    levels, shelf = (
        cut_levels(plan.panelling.grid, plan.panelling.size, on_sphere),
        Shelf(folder / _digest_of(plan)),
    )
    outline, cutter = plan.period(), PlanCutter(plan)
    stages = Stages.on(workers, progress, folder, cutter.places())
    readers = stages.processes or workers.in_threads()
    require_room(
        levels[0].grid,
        plan.panelling.size,
        on_sphere,
        options,
        len(outline.problems),
        readers.memory(),
    )
    earlier, notes = _suited_to(levels, continuity or Continuity())
    transformation = None
    if options.transform != "none":
        transformation, earlier = choose_transformation(options, readers, outline, earlier)
    scaled = outline if transformation is None else transformation.onto_scale(outline)
    job = _Job(cutter, levels, on_sphere, options, transformation, shelf, stages)
    survey = job.survey()
    records = job.fit(survey, continuity and earlier, leaving)

    days, summaries = {}, {}
    for day in plan.wanted:
        days[day], summaries[day] = summarise(day, levels, records, plan.references[0], shelf)
    carried = None
    if continuity is not None:
        carried = carried_attributes(levels, records, str(leaving or plan.wanted[-1]))
    levelled = with_systematic_errors(lambda *_: summaries, options, readers)
    for day, each in levelled(scaled, progress, replace(earlier, carried=None)).items():
        each = replace(
            each,
            notes=(*notes, *each.notes),
            settings=each.settings | {"panels": each.settings["panels"] | job.described(survey)},
            extras=dict.fromkeys(_extras(options, day in plan.ice), np.zeros(STUB)),
            carried=None if carried is None else xr.Dataset(attrs=carried),
        )
        summaries[day] = each if transformation is None else transformation.described(each)
    if (handed_on := summaries[plan.wanted[-1]].carried) is not None:
        carried = handed_on.attrs
    pyramid = Pyramid(levels, shelf, days, options.seed, options.draws)
    summaries = {day: replace(each, carried=None) for day, each in summaries.items()}
    limits = _limits(options, readers, outline, earlier, pyramid)
    finisher = Finisher(
        pyramid,
        cutter.for_ice(),
        summaries,
        transformation,
        limits,
        {day: IceOutline.of(plan.grid, own) for day, own in plan.ice.items()},
    )
    cells = sum(record["cells"] for panel, record in records.items() if not panel.level)
    return PanelledFit(finisher, stages, cells, carried)


class _Survey(NamedTuple):
    work: Mapping[Panel, float]  # Of each panel that has a cell to estimate.
    steepness: float | None
    differences: Sequence[Differences]


@dataclass(frozen=True, eq=False)
class _Job:
    """What the tasks of one fit are made from."""

    cutter: PlanCutter
    levels: Sequence[Level]
    on_sphere: bool
    options: FitOptions
    transformation: Transformation | None
    shelf: Shelf
    stages: Stages

    def survey(self) -> _Survey:
        """Survey each level in turn, since an overview takes the block means of the one below."""
        differences: list[Differences] = []
        work: dict[Panel, float] = {}
        pilots, chosen = [], with_pilots(self.levels[0], self.options)
        for number, (level, overview) in enumerate(zip(self.levels, self.levels[1:], strict=False)):
            tasks = [
                SurveyTask(
                    self._scene(panel, work),
                    overview.grid,
                    self._options(number),
                    has_pilot=panel in chosen,
                    offset_blocks=None if number else self._offset_blocks,
                )
                for panel in level.panels
            ]
            stage = f"surveying {f'overview {number}' if number else 'panels'}"
            span = _SURVEYED_SHARE * bool(number), _SURVEYED_SHARE
            costs = [1.0 + 4 * task.has_pilot for task in tasks]
            found = self.stages.run(stage, survey_panel, tasks, span, costs)
            work |= {
                p: own["work"] for p, own in zip(level.panels, found, strict=True) if own["cells"]
            }
            pilots += [own["pilot"] for own in found]
            differences += [each for own in found for each in own["differences"]]
        top = self.levels[-1]
        work[top.panels[0]] = top.grid.x.size * top.grid.y.size
        return _Survey(work, pooled_steepness(pilots), differences)

    def fit(
        self,
        survey: _Survey,
        continuity: Continuity | None,
        leaving: datetime.date | None,
    ) -> dict[Panel, Record]:
        """Fit the panels of all levels, none of which waits for another."""

        def inheritance(panel: Panel) -> Inheritance | None:
            return None if continuity is None else Inheritance.of(panel, panel == top, continuity)

        (work, steepness, differences), compared = survey, Comparison({}, {})
        top, plan = self.levels[-1].panels[0], self.cutter.plan
        if {b.source for own in plan.batches.values() for b in own} - {plan.references[0]}:
            options = self._options(top.level, steepness)
            summed = differences, self.levels[0].grid, self._offset_blocks
            task = ComparisonTask(
                self._scene(top, work, steepness), options, inheritance(top), *summed
            )
            span = _SURVEYED_SHARE, _SURVEYED_SHARE
            (compared,) = self.stages.run("comparing sources", compare_sources, [task], span)
        tasks = [
            FitTask(
                self._scene(panel, work, steepness, compared),
                self.levels[panel.level + 1].grid if panel.level + 1 < len(self.levels) else None,
                self._options(panel.level, steepness),
                inheritance(panel),
                leaving,
                compared.offsets,
            )
            for panel in work
        ]
        span, costs = (_SURVEYED_SHARE, FITTED_SHARE), list(work.values())
        records = self.stages.run("fitting panels", fit_panel, tasks, span, costs)
        return dict(zip(work, records, strict=True))

    def described(self, survey: _Survey) -> dict[str, Any]:
        assert self.cutter.plan.panelling is not None
        return {"size": self.cutter.plan.panelling.size, "steepness": survey.steepness}

    @cached_property
    def _vertices_per_cell(self) -> float:
        outline = self.cutter.plan
        converges = self.on_sphere and outline.grid.is_geographic
        widths = np.cos(np.radians(outline.grid.y)) if converges else 1
        return float(np.mean(outline.mask.mean(axis=1) * widths))

    @cached_property
    def _offset_blocks(self) -> CellBlocks:
        shape = self.levels[0].grid.shape
        return CellBlocks(shape, block_side(self.cutter.plan.mask.mean() * shape[0] * shape[1]))

    def _scene(
        self,
        panel: Panel,
        work: Mapping[Panel, float],
        steepness: float | None = None,
        compared: Comparison | None = None,
    ) -> Scene:
        grid = self.levels[panel.level].grid
        vertices = self._vertices_per_cell * grid.x.size * grid.y.size
        whole = Whole(
            min(vertices, _MOST_VERTICES_TO_SPACE_FOR),
            self.on_sphere,
            steepness if panel.level < 2 else None,
            BLOCK**panel.level,
            compared.sizes if compared and panel.level else {},
        )
        if not panel.level:
            plan = self.cutter.for_pixels(panel.window)
            return Scene(plan, grid, panel, whole, self.transformation, self.shelf)
        finer = self.levels[panel.level - 1].grid
        below = [
            each
            for each in work
            if each.level == panel.level - 1
            and each.core.on(grid, finer).touches(panel.window, grid)
        ]
        return Scene(self.cutter.bare, grid, panel, whole, self.transformation, self.shelf, below)

    def _options(self, level: int, steepness: float | None = None) -> FitOptions:
        options = replace(self.options, transform="none", panel_size=None)
        if self.transformation is not None:  # Steps can be seen only on the values' own scale.
            options = replace(options, rounding="ignore")
        if not level:
            return options
        model = {key: own for key, own in options.model.items() if key not in _NOT_FOR_OVERVIEWS}
        if level == 1 and steepness is not None:
            model |= _AS_FINE_AS_PANELS
        return replace(options, model=model, errors="gaussian", rounding="ignore")


def _digest_of(plan: Plan) -> str:
    """Digest what other days of a record may have changed in a plan since a run was killed."""
    return digest(to_json([plan.settings, plan.units, plan.references, plan.set_aside]))


def _suited_to(levels: Sequence[Level], continuity: Continuity) -> tuple[Continuity, list[str]]:
    """Drop what was carried on another grid, or in other panels, and say so."""
    carried = continuity.carried
    if carried is None or carried.attrs.get(PANELS) == layout_of(levels):
        return continuity, []
    note = "The grid or its panels have changed, so nothing is carried from earlier nights."
    return replace(continuity, carried=None), [note]


def _extras(options: FitOptions, has_ice: bool) -> list[str]:
    names = [*QUANTILES] * (options.transform != "none") + [ICE_FRACTION] * has_ice
    return names + ["outlier_probability"] * (options.errors == "robust")


def _limits(
    options: FitOptions, workers: Workers, outline: Period, earlier: Continuity, pyramid: Pyramid
) -> PhysicalLimits | None:
    if outline.physical_range is None:
        return None
    fitted = (own for day in pyramid.days.values() for own in day.fitted.values())
    noise = np.sqrt([own.noise_variance for own in fitted])
    return PhysicalLimits.judge(options, workers, outline, earlier, noise)
