"""The tree shrinkage engine, from a day's pixels to its maps and diagnostics."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtr

from spatial_core.cluster.workers import Workers
from spatial_core.engines.shared.cell_sums import gather_points
from spatial_core.engines.shared.point_results import CellMaps, PointFit, estimate_of
from spatial_core.engines.shared.reporting import described
from spatial_core.engines.shared.tracking import Tracker
from spatial_core.engines.shared.trend_design import TrendDesign, build_design
from spatial_core.engines.shrinkage.basis import (
    MOST_SQUARES,
    BasisLayout,
    KernelBasis,
    choose_layout,
)
from spatial_core.engines.shrinkage.chains import ChainHistory, ChainRunner, CycleSchedule
from spatial_core.engines.shrinkage.mapping import map_cells, posterior_of
from spatial_core.engines.shrinkage.priors import shrinkage_of
from spatial_core.engines.shrinkage.sampler import GibbsSampler, NoisePrior
from spatial_core.engines.shrinkage.settings import ShrinkageSettings
from spatial_core.engines.shrinkage.sums import KernelPoints, normal_equations
from spatial_core.engines.shrinkage.width import choose_width, fit_levels
from spatial_core.errors import InputError
from spatial_core.geometry.grid import on_grid
from spatial_core.problem import Continuity, Estimate, FitOptions, Problem, Progress
from spatial_core.validation.convergence import ADEQUATE, Mixing, Verdict, monitored_cells

_CYCLES = {"quick": 50, "standard": 80, "thorough": 240}
# Latent values move slowly, so binary data need more sweeps between the draws that are kept.
_SWEEPS_PER_CYCLE = {"gaussian": 4, "probit": 16}
_FEWEST_DRAWS = 800  # The fewest joint draws from which the maps are made.
# Each cycle is kept, so all chains together have at most this many. A longer run has longer cycles.
_MOST_CYCLES = 2000
_MOST_BINARY_PIXELS = 2_000_000
# The width is chosen on as many resolutions as keep within this many kernels, and these points.
_TRIAL_KERNELS, _TRIAL_POINTS = 2500, 30_000


def fit(
    problem: Problem,
    options: FitOptions,
    settings: ShrinkageSettings,
    workers: Workers,
    progress: Progress,
    continuity: Continuity,
) -> Estimate:
    tracker, known = Tracker(workers, progress, continuity.checkpoints), continuity.sources
    binary, rng = options.likelihood == "probit", np.random.default_rng(options.seed)
    scaled = gather_points([problem], known, workers, binary)
    design = build_design(problem, scaled)
    layout = choose_layout(
        design, problem.grid.crs is not None, settings, MOST_SQUARES[options.effort]
    )
    data = _kernel_points(design, layout, binary)
    tracker.lap("reducing")
    progress("starting", 0.02)
    width, evidence = (
        (settings.kernel_width, {}) if settings.kernel_width else _width(layout, data, workers, rng)
    )
    basis = layout.seen_basis(width)
    sums = normal_equations(basis, data, workers)
    gaussian, _ = fit_levels(basis, sums, options.seed)
    shrinkage = shrinkage_of(basis, settings, gaussian.precision)
    noise_prior = NoisePrior(least=scaled.independent_noise**2)
    sampler = GibbsSampler(sums, shrinkage, data if binary else None, noise_prior)
    start = sampler.start_from(gaussian)
    tracker.lap("starting")

    schedule = _schedule(options, settings)
    chains = ChainRunner(sampler, schedule, options.seed)
    history = chains.run(start, workers, tracker)
    tracker.lap("sampling")

    whole = layout.whole_basis(width)
    seen = whole.reaching(layout.points)
    posterior = posterior_of(whole, seen, shrinkage, history, options.draws, rng, binary)
    mapped = map_cells(
        posterior, layout.cells, design.at_cells, workers, tracker.stage("mapping", 0.9, 1)
    )
    cells, deep, _ = monitored_cells(problem.mask, scaled.n_obs[0])
    ones = np.ones(cells.size)
    at_cells = KernelPoints(layout.cells[cells], ones, ones, design.at_cells(cells))
    convergence = _verdict(history, at_cells.rows(basis), deep, binary)
    tracker.lap("mapping")
    progress("done", 1.0)

    noise_sd = np.full(mapped.mean.size, posterior.noise_sd)
    if binary:  # What is left of a new value's variance, p (1 − p), once p is known.
        noise_sd = np.sqrt(np.maximum(mapped.mean * (1 - mapped.mean) - mapped.variance, 0))
    meaning = "finest resolution that shapes the mean: 1 is the coarsest, and 0 the trend alone"
    resolution = described(("y", "x"), on_grid(problem.mask, mapped.resolution), meaning)
    chosen = schedule._asdict() | {
        "sweeps": schedule.cycles * (schedule.sweeps_per_cycle + 1),
        "resolutions": layout.resolutions,
        "root_spacing": basis.spacing,
        "kernels": np.bincount(basis.level).tolist(),
        "kernel_width": width,
        "width_log_evidence": {str(each): value for each, value in evidence.items()},
    }
    outcome = PointFit(
        CellMaps(mapped.mean, mapped.variance, noise_sd, mapped.draws.T if options.draws else None),
        _trace_variables(basis, history, scaled.scale) | {"resolution": resolution},
        trend=_trend(history, len(basis)),
        convergence=convergence,
        settings=settings.model_dump(mode="json") | chosen,
        timings=tracker.timings(),
        backend=", ".join(sorted(workers.backends())),
    )
    return estimate_of(problem, design, known, outcome)


def _kernel_points(design: TrendDesign, layout: BasisLayout, binary: bool) -> KernelPoints:
    points = design.scaled.points
    data = KernelPoints(layout.points, points.value, points.weight, design.at_points)
    if not binary:
        return data._replace(repeats=points.count.sum() - points.size, scatter=points.scatter.sum())
    if (count := points.count.sum()) > _MOST_BINARY_PIXELS:
        raise InputError(
            f"The likelihood probit takes at most {_MOST_BINARY_PIXELS:,} pixels a day, and there "
            f"are {count:,}. Map a smaller region."
        )
    pixels = data.take(np.repeat(np.arange(points.size), points.count))
    return pixels._replace(weight=np.ones(count))


def _width(
    layout: BasisLayout, data: KernelPoints, workers: Workers, rng: np.random.Generator
) -> tuple[int, dict[int, float]]:
    """Choose the kernels' width on a subsample, and return it with each width's log evidence."""
    kernels = np.cumsum(np.bincount(layout.seen_basis(1).level))
    resolutions = max(int(np.sum(kernels <= _TRIAL_KERNELS)), 1)
    some = data.take(np.sort(rng.permutation(data.value.size)[:_TRIAL_POINTS]))
    trial = replace(layout, points=some.position)
    basis_of = partial(trial.seen_basis, resolutions=resolutions)
    return choose_width(basis_of, some, workers, int(rng.integers(2**32)))


def _schedule(options: FitOptions, settings: ShrinkageSettings) -> CycleSchedule:
    chains, between = settings.chains or 2, _SWEEPS_PER_CYCLE[options.likelihood]
    cycles = _CYCLES[options.effort]
    if settings.sweeps:
        cycles = int(np.clip(settings.sweeps // (between + 1), 4, _MOST_CYCLES // chains))
        between = max(settings.sweeps // cycles - 1, between)
    each = -(-max(_FEWEST_DRAWS, options.draws) // (chains * cycles))
    return CycleSchedule(chains, cycles, cycles // 4, between, each)


def _trend(history: ChainHistory, kernels: int) -> tuple[np.ndarray, np.ndarray]:
    mean = history.mean[..., kernels:].mean(axis=(0, 1), dtype=float)
    return mean, np.sqrt(np.mean((history.draws[..., kernels:] - mean) ** 2, axis=(0, 1, 2)))


def _trace_variables(basis: KernelBasis, history: ChainHistory, scale: float) -> dict[str, Any]:
    sds = [np.exp(-np.log(history.precision[..., own]).mean(axis=-1) / 2) for own in basis.levels]
    return {
        "trace_noise_sd": described(
            ("chain", "cycle"), scale * np.sqrt(history.noise_variance), "noise SD"
        ),
        "trace_coefficient_sd": described(
            ("chain", "cycle", "level"),
            scale * np.stack(sds, axis=-1),
            "geometric mean of the kernels' prior SDs, coarsest level first",
        ),
    }


def _verdict(history: ChainHistory, rows: sp.csr_matrix, deep: np.ndarray, binary: bool) -> Verdict:
    """Judge mixing at the cells to which `rows` map the coefficients, some `deep` in gaps."""
    chains, cycles, _, size = history.draws.shape
    traces = (rows @ history.draws[:, :, 0].reshape(-1, size).T).T.reshape(chains, cycles, -1)
    # A probability that is all but 0 or 1 has settled, however its latent value wanders.
    matters = ndtr(traces).std(axis=(0, 1)) > 0.02 if binary else np.ones(deep.size, bool)
    field, deep = Mixing.of(traces[..., matters]), deep[matters]
    figures = {"field": field[~deep].summary(), "deepest_gaps": field[deep].summary()}
    return Verdict(
        ADEQUATE.met(field, deep),
        f"the draws are worth {figures['field']['ess_median'] or 0:.0f} independent ones",
        "The chains disagree or move slowly in places. Use a higher effort, or raise the model "
        "setting sweeps.",
        figures,
    )
