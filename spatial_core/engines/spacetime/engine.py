"""The space-time engine, from several days' pixels to their maps."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Any

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.interface import Continuity, Estimate, FitOptions, Period, Progress
from spatial_core.engines.lattices import choose_lattice
from spatial_core.engines.observed import reduce_day
from spatial_core.engines.spacetime import carry_format, layout
from spatial_core.engines.spacetime.diagnostics import diagnose, reported_parameters, verdict
from spatial_core.engines.spacetime.fields import noise_sd
from spatial_core.engines.spacetime.fitting import Fit, Supervision
from spatial_core.engines.spacetime.model import Window, build_window
from spatial_core.engines.spacetime.parameters import unbounded, unknowns_of
from spatial_core.engines.spacetime.settings import Settings
from spatial_core.engines.stopwatch import Stopwatch
from spatial_core.geometry.lattice import IcosahedralLattice, Lattice


def fit(
    period: Period,
    options: FitOptions,
    settings: Settings,
    workers: Workers,
    progress: Progress,
    continuity: Continuity,
) -> dict[date, Estimate]:
    """Checkpoints are kept only for a period that is one block, as a nightly window is."""

    def blocks_for(vertices: float) -> tuple[list[Period], int, int]:
        blocks = layout.blocks_of(period, layout.block_days(vertices, settings))
        days = max(len(block.problems) for block in blocks)
        if continuity.carried is not None:
            return blocks, days + 1, carry_format.stored_ratio(continuity.carried)
        days += len(blocks) > 1 or period.leaving is not None  # What is carried acts as a day.
        return blocks, days, layout.scale_ratio(vertices, days, settings)

    problem = period.problems[period.wanted[0]]
    choice = choose_lattice(problem, settings.mesh, lambda vertices, _: blocks_for(vertices)[2])
    blocks, days, ratio = blocks_for(choice.least_vertices)
    layout.require_memory(choice.vertices, days, workers.memory())
    estimates: dict[date, Estimate] = {}
    for number, block in enumerate(blocks):
        report = partial(_report, progress, number, len(blocks))
        checkpoints = continuity.checkpoints if len(blocks) == 1 else None
        supervision = Supervision(workers, report, Stopwatch(workers), checkpoints)
        own = _fit_block(block, choice.lattice, ratio, options, settings, supervision, continuity)
        last = own[block.wanted[-1]]
        continuity = Continuity(last.parameters, carried=last.carried)
        estimates |= (
            own if period.leaving else {d: replace(e, carried=None) for d, e in own.items()}
        )
    progress("done", 1.0)
    return estimates


def _report(progress: Progress, number: int, count: int, stage: str, share: float) -> None:
    progress(stage, (number + share) / count)


def _fit_block(
    block: Period,
    lattice: Lattice,
    ratio: int,
    options: FitOptions,
    settings: Settings,
    supervision: Supervision,
    continuity: Continuity,
) -> dict[date, Estimate]:
    workers, known = supervision.workers, continuity.parameters.get("sources", {})
    supervision.progress("meshing", 0.0)
    observed = {
        day: reduce_day(problem, lattice, workers) for day, problem in block.problems.items()
    }
    supervision.watch.lap("reducing")
    window = build_window(
        block.problems[block.wanted[0]], observed, lattice, ratio, settings, known
    )
    del observed
    carried = None
    if continuity.carried is not None:
        carried = carry_format.from_dataset(continuity.carried, window)
        if carried is None:
            window.notes.append("The grid has changed, so nothing is carried from earlier nights.")
    earlier = {
        name: float(unbounded(name, figures["value"]))
        for name, figures in continuity.parameters.get("spacetime", {}).items()
        if not name.startswith("velocity")
    }
    if not earlier and sum(day.values.size > 0 for day in window.model.days) == 1:
        window.notes.append(
            "Only one day has observations, so how much lasts to other days is assumed."
        )
    wanted = [list(block.problems).index(day) for day in block.wanted]
    fitted = Fit(window, unknowns_of(window, earlier), wanted, options, supervision)
    supervision.watch.lap("meshing")
    fitted.run(carried)
    handed = None if block.leaving is None else fitted.hand_on(carried, block.leaving)
    shared = {
        "convergence": verdict(fitted),
        "settings": _describe(
            fitted, None if carried is None else date.fromordinal(int(carried.time))
        ),
        "timings": supervision.watch.timings(),
        "backend": ", ".join(sorted(workers.backends())),
        "notes": tuple(window.notes),
        "carried": None if handed is None else carry_format.to_dataset(handed, window),
    }
    return dict(zip(block.wanted, _estimates(fitted, known, shared), strict=True))


def _estimates(fitted: Fit, known: Mapping[str, Any], shared: dict[str, Any]) -> list[Estimate]:
    window, tally, multipliers = fitted.window, fitted.tally, fitted.amplitudes.multipliers()
    model, cells, estimates = window.model, window.to_cells.shape[0], []
    vertices, parameters = np.arange(model.fine.size), reported_parameters(fitted)
    for k, t in enumerate(fitted.wanted):
        noises = [
            noise_sd(model, fitted.values, multipliers, t, source, vertices)
            for source in range(len(model.sensors.names))
        ]
        typical, mean = np.median(noises, axis=1), tally.mean[k, :cells] + window.centre
        draws = tally.draws[:, k] + mean.astype(np.float32)
        sources = _source_records(window, t, tally.mean[k], tally.variance[k], typical, known)
        estimates.append(
            Estimate(
                mean=window.on_grid(mean),
                sd=window.on_grid(np.sqrt(tally.variance[k, :cells], dtype=np.float32)),
                noise_sd=window.on_grid((window.to_cells @ noises[0]).astype(np.float32)),
                n_obs=window.n_obs[t],
                diagnostics=diagnose(fitted, k, multipliers, typical),
                parameters={"spacetime": parameters, "sources": sources},
                draws=window.on_grid(draws) if len(draws) else None,
                **shared,
            )
        )
    return estimates


def _source_records(
    window: Window,
    t: int,
    mean: np.ndarray,
    variance: np.ndarray,
    noise_sds: np.ndarray,
    known: Mapping[str, Any],
) -> dict[str, Any]:
    names = window.model.sensors.names
    known = known if names[0] in known else {}
    records = {name: {**record, "present": False} for name, record in known.items()}
    for number, name in enumerate(names):
        is_reference = number == 0 and known.get(name, {}).get("reference", True)
        records[name] = {
            "reference": is_reference,
            "bias": 0.0 if is_reference else float(mean[number - len(names)]),
            "bias_sd": 0.0 if is_reference else float(np.sqrt(variance[number - len(names)])),
            "present": bool(number in window.model.days[t].source),
            "noise_sd": float(noise_sds[number]),
        }
    return records


def _describe(fitted: Fit, carried_through: date | None) -> dict[str, Any]:
    window = fitted.window
    on_sphere = isinstance(window.meshes["fine"].lattice, IcosahedralLattice)
    return {
        **window.model.settings.model_dump(mode="json"),
        **fitted.schedule._asdict(),
        "mesh": "icosahedral" if on_sphere else "lattice",
        "scale_ratio": window.meshes["coarse"].stride,
        "scales": [
            {"vertices": mesh.size, "spacing": mesh.spacing}
            for mesh in reversed(window.meshes.values())
        ],
        "tiles": fitted.tile_count,
        "days_used": [
            str(date.fromordinal(day.day)) for day in window.model.days if day.values.size
        ],
        "carried_through": carried_through and str(carried_through),
    }
