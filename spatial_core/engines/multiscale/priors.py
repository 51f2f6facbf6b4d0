"""Default priors from the meshes and the data's spread, overridden by what the user states."""

from dataclasses import dataclass

import numpy as np

from spatial_core.engines.multiscale.hierarchy import Hierarchy
from spatial_core.engines.multiscale.settings import Settings
from spatial_core.models.priors import Prior


@dataclass(frozen=True, eq=False)
class ScalePrior:
    """Where `stated`, the prior of each node. Elsewhere, a broad prior on the nodes' centre."""

    prior: Prior
    stated: np.ndarray


def broad_priors(model: Hierarchy, settings: Settings) -> list[ScalePrior]:
    """Ranges run from a scale's own mesh spacing to a little past the next coarser scale's."""
    sd, spacings = model.observed.sd, [mesh.spacing for mesh in model.meshes]
    extent = max(np.sqrt(model.meshes[0].size), 8) * spacings[0]
    priors = []
    for k, spacing in enumerate(spacings):
        ranges = (1.5 * spacing, 4 * spacings[k - 1]) if k else (2 * spacing, 2 * extent)
        defaults = [(0.05 * sd, 3 * sd), ranges]
        stated = [settings.sd_priors.get(k), settings.range_priors.get(k)]
        if k:
            defaults += [(1 / np.e, np.e)] * 2
            stated += [None if settings.anisotropy else (1.0, 1.0)] * 2
        if k == model.finest:
            defaults.append((0.01 * sd, sd))
            stated.append(settings.noise_prior)
        quantiles = [given or default for given, default in zip(stated, defaults, strict=True)]
        prior = Prior.from_quantiles(np.log(quantiles).tolist())
        priors.append(ScalePrior(prior, np.array([given is not None for given in stated])))
    return priors
