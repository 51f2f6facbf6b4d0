"""The multiscale engine, from a day's pixels to its maps."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.multiscale.diagnostics import diagnose, parameter_names
from spatial_core.engines.multiscale.far_field import far_variance, mean_square, near_data
from spatial_core.engines.multiscale.hierarchy import (
    Hierarchy,
    ScaleLayout,
    build_hierarchy,
    choose_layout,
)
from spatial_core.engines.multiscale.likelihood import LOG_NOISE
from spatial_core.engines.multiscale.memory import share_of_factors_kept
from spatial_core.engines.multiscale.previous_day import PreviousDay
from spatial_core.engines.multiscale.sampling import CHECKPOINT_MARK, BlockSampler, Draws
from spatial_core.engines.multiscale.scale import FineScale
from spatial_core.engines.multiscale.schedule import SweepTracker
from spatial_core.engines.multiscale.settings import MultiscaleSettings
from spatial_core.engines.shared.lattice_choice import mesh_kind
from spatial_core.engines.shared.triangle_sums import ReducedDay, reduce_and_judge_day
from spatial_core.geometry.grid import on_grid
from spatial_core.geometry.mesh import Mesh
from spatial_core.linalg.simd import LANES
from spatial_core.models.priors import Prior
from spatial_core.models.spde import SHEAR, STRETCH
from spatial_core.problem import Continuity, Estimate, FitOptions, OffsetMaps, Problem, Progress
from spatial_core.sources import stored_sources
from spatial_core.validation.convergence import monitored_cells


def fit(
    problem: Problem,
    options: FitOptions,
    settings: MultiscaleSettings,
    workers: Workers,
    progress: Progress,
    continuity: Continuity,
) -> Estimate:
    """Sample one day's posterior, and return its maps and diagnostics."""
    workers = workers.in_threads()
    tracker = SweepTracker(workers, progress, continuity.checkpoints)
    backend = ", ".join(sorted(workers.backends()))
    previous, saved = PreviousDay.read(continuity), tracker.saved_state()
    if saved is not None and CHECKPOINT_MARK not in saved:
        saved = None
    sampler = _start(problem, options, settings, workers, tracker, previous, saved)
    model, scales, finest = sampler.model, sampler.scales, sampler.model.finest
    observed = model.observed
    monitored = monitored_cells(problem.mask, observed.n_obs, problem.judged)
    draws = sampler.run(monitored)
    as_map = partial(on_grid, problem.mask)

    def node_map(k: int, which: int) -> np.ndarray:
        near = scales[k].basis @ draws.nodes[k][..., which].mean(axis=(0, 1))
        return as_map(model.in_cells(k, model.extended(k, near, draws.priors[k].mean[which])))

    mean, variance = draws.moments.mean_and_variance(model.coarse_in_cells)
    variance += far_variance(model, draws.priors)
    noise_draws = np.concatenate(draws.nodes[finest][..., LOG_NOISE])
    floor = float(sampler.sources.floor[0])
    near = np.zeros(model.meshes[-1].size)
    for draw in noise_draws:
        near += np.exp(2 * (scales[finest].basis @ draw)) / len(noise_draws)
    noise_variance = model.extended(finest, near, mean_square(draws.priors[finest], LOG_NOISE))
    diagnostics, convergence = diagnose(problem, draws, model, node_map, monitored)
    run = asdict(sampler.schedule) | {"sweeps": draws.field.shape[1], "least_noise_sd": floor}
    chosen = run | _describe(model, scales, draws.priors)
    progress("done", 1.0)
    return Estimate(
        mean=as_map(mean) + observed.sums.rows.centre,
        sd=np.sqrt(as_map(variance)),
        noise_sd=np.sqrt(as_map(model.in_cells(finest, noise_variance)) + floor**2),
        n_obs=observed.n_obs,
        diagnostics=diagnostics,
        convergence=convergence,
        settings=settings.model_dump(mode="json") | chosen,
        timings=tracker.timings(),
        backend=backend,
        notes=(*observed.notes, *model.notes),
        parameters=_parameters(draws, observed, previous),
        draws=_joint_draws(problem, draws, observed.sums.rows.centre),
        noise_source=observed.sources[0],
        offsets=_offset_maps(problem, model.whole, draws),
    )


def _joint_draws(problem: Problem, draws: Draws, centre: float) -> np.ndarray | None:
    if not (count := len(draws.kept)):
        return None
    maps = np.full((count, *problem.mask.shape), np.nan, np.float32)
    for values, in_cells in zip(maps, draws.kept, strict=True):
        values[problem.mask] = in_cells + np.float64(centre)
    return maps


def _offset_maps(problem: Problem, model: Hierarchy, draws: Draws) -> dict[str, OffsetMaps]:
    if (fields := model.offsets.fields) is None:
        return {}
    traces = np.split(np.concatenate(draws.offsets), len(fields.sources), axis=1)
    return {
        name: fields.maps(
            0, name, (own.mean(axis=0), own.var(axis=0)), model.to_cells, problem.mask
        )
        for name, own in zip(fields.sources, traces, strict=True)
    }


def _start(
    problem: Problem,
    options: FitOptions,
    settings: MultiscaleSettings,
    workers: Workers,
    tracker: SweepTracker,
    previous: PreviousDay,
    saved: Mapping[str, np.ndarray] | None,
) -> BlockSampler:
    """Return a sampler at the mode, with a middle scale added if the data call for one."""
    layout = choose_layout(problem, settings)
    block = max(3 * (layout.node_spacing + settings.footprint_halo) ** 2, settings.tile_vertices)
    at_once = max(workers.count, 1) * LANES * block
    kept = share_of_factors_kept(layout.vertices, at_once, problem.grid, workers.memory())
    observed = reduce_and_judge_day(problem, layout.lattice, workers)
    tracker.tick("reducing")

    def sampler_on(chosen: ScaleLayout, fine: Mesh | None = None) -> BlockSampler:
        model = near_data(build_hierarchy(problem, chosen, observed, fine), settings)
        return BlockSampler(model, options, settings, workers, kept, tracker, previous, saved)

    deeper = layout.with_middle_scale(settings)
    # Stated priors name their scales by number, so those must not move.
    if deeper is None or settings.fine_scales or settings.sd_priors or settings.range_priors:
        return sampler_on(layout)
    known = len(previous.scales) - 1 if saved is None else saved["fine_scales"]
    if known == len(deeper.ratios):
        return sampler_on(deeper)
    sampler = sampler_on(layout)
    if saved is not None or not sampler.lacks_middle_scale:
        return sampler
    fine = sampler.model.whole.meshes[-1]
    del sampler
    workers.release()
    return sampler_on(deeper, fine)


def _parameters(draws: Draws, observed: ReducedDay, previous: PreviousDay) -> dict[str, Any]:
    """Return the posterior means and the sources' records, from which a later day starts."""
    scales = [draws.coarse.mean(axis=(0, 1))]
    scales += [nodes.mean(axis=(0, 1, 2)) for nodes in draws.nodes.values()]
    traces = draws.bias, draws.noise_sd, draws.log_noise_scale
    sources = previous.sources_after(observed.sources, traces, observed.sd)
    return {"scales": [scale.tolist() for scale in scales], "sources": stored_sources(sources)}


def _describe(
    model: Hierarchy, scales: dict[int, FineScale], priors: list[Prior]
) -> dict[str, Any]:
    """Return the meshes and priors that were chosen, for the provenance."""
    described = []
    for k, (mesh, prior) in enumerate(zip(model.whole.meshes, priors, strict=True)):
        points = enumerate(zip(parameter_names(k), prior.quantiles, strict=False))
        quantiles = {
            name: (ends if k and which in (STRETCH, SHEAR) else np.exp(ends)).tolist()
            for which, (name, ends) in points
        }
        entry = {"vertices": mesh.size, "spacing": mesh.spacing, "prior_quantiles": quantiles}
        if k:
            entry["vertices_near_data"] = model.meshes[k].size
            entry |= {"nodes": scales[k].basis.shape[1], "tiles": scales[k].tile_counts}
        described.append(entry)
    return {
        "mesh": mesh_kind(model.meshes[0].lattice),
        "fine_scales": model.finest,
        "scale_ratio": model.meshes[-2].stride,
        "node_spacing": model.node_spacing,
        "scales": described,
    }
