"""What stays fixed while a window of days is fitted: its meshes, terms and readings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.shared.offset_fields import build_offset_fields
from spatial_core.engines.shared.sources import FitSources, list_sources
from spatial_core.engines.shared.triangle_sums import ErrorGroup, ReducedDay, judge_sufficiency
from spatial_core.engines.spacetime.effects import (
    Effects,
    GroupedDay,
    StepRecord,
    build_effects,
    notes_on,
    rows_by_overpass,
)
from spatial_core.engines.spacetime.readings import DayReadings
from spatial_core.engines.spacetime.settings import SpacetimeSettings
from spatial_core.errors import NoObservations
from spatial_core.geometry.grid import on_grid
from spatial_core.geometry.lattice import Lattice, distinct
from spatial_core.geometry.mesh import Elements, Mesh
from spatial_core.geometry.meshing import (
    FINE_MARGIN_CELLS,
    Domain,
    coarsen,
    coarsest_margin,
    fine_mesh,
    without_creases,
)
from spatial_core.models.spde import Spde
from spatial_core.models.sums import SourceSums
from spatial_core.models.trend import (
    POLYNOMIAL_TERMS,
    Sites,
    Term,
    covariate_terms,
    dated_terms,
    polynomial_terms,
)
from spatial_core.problem import Problem, dated_rasters
from spatial_core.sources import SourceRecords


@dataclass(frozen=True, eq=False)
class SpacetimeModel:
    """The meshes, trend and readings of some days, with values about the window's mean."""

    settings: SpacetimeSettings
    fine: Elements
    coarse: Elements
    lift: sp.csr_matrix  # From the coarse vertices to the fine.
    columns: np.ndarray  # The trend's terms at the fine vertices, on an average day.
    covariates: list[str]  # The names of the terms after the polynomial's.
    term_means: np.ndarray  # The prior on the terms' coefficients, which is weak for most.
    term_sds: np.ndarray
    sources: FitSources
    days: list[DayReadings]
    sd: float  # The values' SD about their own day's mean.
    effects: Effects
    # By source: the SD of its constant's change from day to day, or 0 if that is a parameter,
    day_bias_sds: np.ndarray
    is_averaged: np.ndarray  # and whether its pixels are area means, whose noise is its floor.
    dated: Mapping[int, np.ndarray]  # By day's ordinal, its own values of the last few terms.

    def columns_on(self, day: int) -> np.ndarray:
        """Return the trend's terms at the fine vertices, on the day with this ordinal."""
        if day not in self.dated:
            return self.columns
        return np.hstack([self.columns[:, : -self.dated[day].shape[1]], self.dated[day]])

    @cached_property
    def spdes(self) -> dict[str, Spde]:
        return {"fine": Spde(self.fine), "coarse": Spde(self.coarse)}

    def free_spdes(self) -> None:
        """Free the `spdes` until they are next used. They are large, and quick to make again."""
        vars(self).pop("spdes", None)

    @property
    def times(self) -> np.ndarray:
        return np.array([readings.day for readings in self.days], float)

    @cached_property
    def coarse_basis(self) -> sp.csr_matrix:
        """A basis for all that the coarse fields and the trend can represent on the fine mesh."""
        # A class's column is sparse once its minimum is subtracted.
        covariates = [
            sp.csr_matrix(c[:, None] - c.min()) for c in self.columns.T[POLYNOMIAL_TERMS:]
        ]
        lift, lifted = self.lift, self.lifted
        # The lift without its empty columns, sharing its values.
        numbers = np.searchsorted(lifted, np.arange(lift.shape[1])).astype(lift.indices.dtype)
        entries = lift.data, numbers[lift.indices], lift.indptr
        basis = sp.csr_matrix(entries, (lift.shape[0], lifted.size))
        covariates = [column for column in covariates if column.nnz]
        return sp.hstack([basis, *covariates], "csr") if covariates else basis

    @cached_property
    def lifted(self) -> np.ndarray:
        """The coarse vertices that reach the fine mesh, with which the `coarse_basis` begins."""
        return np.flatnonzero(self.lift.getnnz(axis=0))

    def part(self, kept: np.ndarray, days: Sequence[int]) -> "SpacetimeModel":
        """Return the model on the kept fine vertices and these days, with the whole coarse mesh."""
        fine, vertices = self.fine.among(kept)
        readings = [self.days[t].among(vertices) for t in days]
        lift, columns, effects = self.lift[vertices], self.columns[vertices], self.effects
        dated = {day.day: self.dated[day.day][vertices] for day in readings if self.dated}
        if effects.offsets is not None:
            used = [day.effects.indices for day in readings if day.effects is not None]
            effects, unknowns = effects.among(np.concatenate([np.zeros(0, int), *used]))
            readings = [
                replace(
                    day,
                    effects=day.effects[:, unknowns]
                    if unknowns.size and day.effects is not None
                    else None,
                )
                for day in readings
            ]
        return replace(
            self, fine=fine, lift=lift, columns=columns, days=readings, effects=effects, dated=dated
        )


@dataclass(frozen=True, eq=False)
class History:
    """What earlier windows settled, so that this one's terms and biases keep their meaning."""

    sources: SourceRecords = field(default_factory=dict)
    seen: np.ndarray | bool = False  # The cells that earlier days observed.
    references: Mapping[str, float] = field(default_factory=dict)  # Reference classes, by name.
    scale: tuple[float, float] | None = None  # The centre and SD of the values.
    steps: Sequence[StepRecord] = ()
    through: date | None = None  # The last day that is carried.


@dataclass(frozen=True, eq=False)
class Window:
    """The model of all the days that are fitted together, with what ties it to the grid."""

    model: SpacetimeModel
    meshes: dict[str, Mesh]  # "fine" and "coarse".
    mask: np.ndarray
    to_cells: sp.csr_matrix  # From the fine vertices to the mask's cells.
    terms: list[Term]
    centre: float
    n_obs: list[np.ndarray]
    history: History  # With the reference classes of this window.
    correlated_sds: dict[str, float]  # The SD of each source's correlated errors.
    notes: list[str]

    def on_grid(self, in_cells: np.ndarray) -> np.ndarray:
        return on_grid(self.mask, in_cells)


def build_window(
    problems: Mapping[date, Problem],
    observed: Mapping[date, ReducedDay | None],
    lattice: Lattice,
    ratio: int,
    settings: SpacetimeSettings,
    history: History,
) -> Window:
    """Build the meshes and the model of these days."""
    problem = next(iter(problems.values()))
    seen = [day for day in observed.values() if day is not None]
    centre, sd, notes = _scale_of(seen, problem.mask, history)
    sources = list_sources(seen, problem.references, history.sources, sd, settings.sensor_effects)

    domain = Domain(lattice, problem.mask, problem.barrier)
    triangles = np.concatenate([np.zeros(0, int), *(day.sums.rows.triangle for day in seen)])
    fine = fine_mesh(domain, distinct(triangles), FINE_MARGIN_CELLS)
    coarse, lift = coarsen(domain, fine, ratio, coarsest_margin(fine, ratio))
    # A fine field's prior penalises creases so much that the coarse correction would do little.
    lift = without_creases(fine, lift, (ratio - 2) // 2)
    lift.sum_duplicates()  # So that SciPy never reorders it, since others share its arrays.

    n_obs = [
        np.zeros(problem.mask.shape, np.int32) if d is None else d.n_obs for d in observed.values()
    ]
    ever_seen = np.any(n_obs, axis=0) | history.seen
    changing = dated_rasters(list(problems.values()))
    rasters = {name: raster for name, raster in problem.rasters.items() if name not in changing}
    sites = Sites.of(fine)
    covariates = covariate_terms(sites, problem.mask, ever_seen, rasters, history.references)
    dated = dated_terms(sites.cells, problem.mask, changing)
    covariates.terms += [replace(term, column=term.column.mean(axis=0)) for term in dated.terms]
    covariates.notes += dated.notes
    to_cells = fine.interpolation(domain.cells)
    terms = [replace(term, column=lift @ term.column) for term in polynomial_terms(coarse)]
    terms += covariates.terms

    def readings(day: date, own: ReducedDay | None) -> GroupedDay:
        if own is None:
            return GroupedDay(DayReadings.none(day.toordinal(), fine.size), {})
        numbers = np.array([sources.names.index(name) for name in own.sources], np.int16)
        sums = SourceSums(own.sums.rows.centred(centre), numbers[own.sums.source])
        found, owner = DayReadings.from_sums(day.toordinal(), fine, sums)
        group = own.group[owner]
        rows = {
            each: np.flatnonzero(group == k)
            for k, each in enumerate(own.groups)
            if problem.traits_of(each.source).needs or each.source in problem.offsets
        }
        for means in own.area_means:
            first, source = found.values.size, sources.names.index(means.source)
            found = found.with_area_means(*means.rows(to_cells, centre), source)
            rows[ErrorGroup(means.source, means.overpass)] = np.arange(first, found.values.size)
        return GroupedDay(found, rows)

    grouped = [readings(*entry) for entry in observed.items()]
    overpasses = {
        key: np.unique(grouped[key.day].readings.design[rows].indices)
        for key, rows in rows_by_overpass(grouped).items()
        if key.source in problem.offsets
    }
    offsets = build_offset_fields(
        domain, fine, [own.offsets for own in problems.values()], overpasses
    )
    start = history.through or min(observed)
    effects, days = build_effects(
        problem, grouped, coarse, lift, sd, history.steps, history.through, offsets
    )
    model = SpacetimeModel(
        settings,
        fine.elements,
        coarse.elements,
        lift,
        np.column_stack([term.column for term in terms]),
        [term.name for term in covariates.terms],
        *_term_priors(terms, problem, sd),
        sources,
        days,
        sd,
        effects,
        np.array(
            [
                problem.offsets[n].sizes.day_sd if n in problem.offsets else 0.0
                for n in sources.names
            ]
        ),
        np.isin(sources.names, [means.source for day in seen for means in day.area_means]),
        {
            day.toordinal(): np.column_stack([term.column[t] for term in dated.terms])
            for t, day in enumerate(problems)
            if dated.terms
        },
    )
    notes += sources.notes + covariates.notes + notes_on(effects, problem, coarse, start)
    return Window(
        model,
        {"fine": fine, "coarse": coarse},
        problem.mask,
        to_cells,
        terms,
        centre,
        n_obs,
        replace(history, references=covariates.references),
        {name: problem.traits_of(name).correlated_sd for name in sources.names},
        notes,
    )


def _term_priors(
    terms: Sequence[Term], problem: Problem, sd: float
) -> tuple[np.ndarray, np.ndarray]:
    slopes = {each.name: each.expected_slope for each in problem.covariates}
    means, sds = np.zeros(len(terms)), sd * np.array([term.prior_sd for term in terms])
    for k, term in enumerate(terms):
        if slope := slopes.get(term.name):
            means[k], sds[k] = term.scale * np.array(slope)
    return means, sds


def _scale_of(
    seen: Sequence[ReducedDay], mask: np.ndarray, history: History
) -> tuple[float, float, list[str]]:
    """Return the values' centre and SD, and notes. With too few pixels, the history's serve."""
    notes = [note for day in seen for note in day.notes]
    try:
        notes = judge_sufficiency(seen, mask) + notes
    except NoObservations:
        if history.scale is None:
            raise
        note = "These days show next to nothing, so the map rests on what earlier ones showed."
        return *history.scale, [note, *notes]
    counts = np.array([day.n_obs.sum() for day in seen], float)
    centres = np.array([day.sums.rows.centre for day in seen])
    within = np.sqrt(np.average([day.sd**2 for day in seen], weights=counts))
    centre = float(np.average(centres, weights=counts))
    return centre, float(max(within, 0.1 * centres.std())), notes
