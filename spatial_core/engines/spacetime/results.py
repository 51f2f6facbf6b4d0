"""A finished fit as each day's estimate."""

from datetime import date
from typing import Any

import numpy as np

from spatial_core.engines.interface import Estimate
from spatial_core.engines.spacetime.diagnostics import diagnose, reported_parameters
from spatial_core.engines.spacetime.fields import noise_sd
from spatial_core.engines.spacetime.fitting import Fit
from spatial_core.geometry.lattice import IcosahedralLattice


def estimates_of(fitted: Fit, **shared: Any) -> list[Estimate]:
    """`shared` are the fields of `Estimate` that every day has alike."""
    window, tally, multipliers = fitted.window, fitted.tally, fitted.amplitudes.multipliers()
    model, cells, estimates = window.model, window.to_cells.shape[0], []
    vertices, parameters = np.arange(model.fine.size), reported_parameters(fitted)
    reference = model.sensors.names[0]
    for k, t in enumerate(fitted.wanted):
        noises = [
            noise_sd(model, fitted.values, multipliers, t, source, vertices)
            for source in range(len(model.sensors.names))
        ]
        typical, mean = np.median(noises, axis=1), tally.mean[k, :cells] + window.centre
        draws = tally.draws[:, k] + mean.astype(np.float32)
        biases = tally.mean[k, -len(noises) :], np.sqrt(tally.variance[k, -len(noises) :])
        known = window.history.sources
        sources = model.sensors.records(known, *biases, typical, model.days[t].source)
        own = slice(cells + len(window.terms), -len(noises))
        step_sds = np.sqrt(tally.variance[k, own] * tally.step_inflations)
        steps = model.effects.records(tally.mean[k, own], step_sds)
        noise = np.hypot(window.to_cells @ noises[0], window.correlated_sds[reference])
        estimates.append(
            Estimate(
                mean=window.on_grid(mean),
                sd=window.on_grid(np.sqrt(tally.variance[k, :cells], dtype=np.float32)),
                noise_sd=window.on_grid(noise.astype(np.float32)),
                n_obs=window.n_obs[t],
                diagnostics=diagnose(fitted, k, parameters, multipliers, typical, steps),
                parameters={"spacetime": parameters, "sources": sources, "steps": steps},
                draws=window.on_grid(draws) if len(draws) else None,
                noise_source=reference,
                correlated_sds=window.correlated_sds,
                **shared,
            )
        )
    return estimates


def chosen_settings(fitted: Fit, carried_through: str | None) -> dict[str, Any]:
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
        "carried_through": carried_through,
    }
