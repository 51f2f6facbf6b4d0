"""How much larger than the model expects are the steps that stations show with no break at all.

A real station's offset drifts with the weather and the season, which a window holds still.
"""

from datetime import date

import numpy as np

from spatial_core.engines.spacetime.perturbation import Perturbation
from spatial_core.engines.spacetime.system import READINGS

_DOUBT = 10  # The weight of "no larger", in stations.


def step_inflations(noise: Perturbation, x: np.ndarray) -> np.ndarray:
    """Factors on the steps' variances, from the solution for data and for simulated data."""
    system = noise.system
    model, found = system.model, {}
    for source in {step["source"] for step in model.effects.steps}:
        number = model.sensors.names.index(source)
        rows = [np.flatnonzero(day.source == number) for day in model.days]
        corners = [day.vertex[own] for day, own in zip(model.days, rows, strict=True)]
        places = np.unique(np.concatenate(corners))
        # At each place, the pull of the readings from a day on toward a step on that day.
        pull = np.zeros((places.size, x.shape[1]))
        for t, day in reversed(list(enumerate(model.days))):
            pulls = noise.misfit((READINGS, t), x) * (day.level * system.weights[t])[:, None]
            np.add.at(pull, np.searchsorted(places, corners[t]), pulls[rows[t]])
            ratio = np.sum(pull[:, 0] ** 2) / max(np.mean(pull[:, 1:] ** 2) * places.size, 1e-300)
            shrunk = (places.size * ratio + _DOUBT) / (places.size + _DOUBT)
            found[source, str(date.fromordinal(day.day))] = max(shrunk, 1.0)
    return np.array([found.get((s["source"], s["first_reading"]), 1) for s in model.effects.steps])
