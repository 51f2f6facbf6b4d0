"""Default priors from the meshes and the data's spread, overridden by what the user states."""

from dataclasses import dataclass

import numpy as np

from spatial_core.engines.multiscale.hierarchy import Hierarchy
from spatial_core.engines.multiscale.settings import MultiscaleSettings
from spatial_core.errors import InputError
from spatial_core.models.priors import Prior
from spatial_core.models.spde import LOG_RANGE, LOG_SD
from spatial_core.models.sums import SourceErrors
from spatial_core.sources import SourceRecord, SourceRecords

# Smooth data pull a fine range ever longer. It then does the coarser scale's work, and tiles,
# which must span a range, stop mixing. So its centre is held to this many of its own vertices.
LONGEST_RANGE = 24
_WIDEST_RANGE_SPREAD = 0.3
_OSCILLATION_ODDS = (1 / 4, 49)  # θ from 0.2 to 0.98.
# A fine field with this share of the data's SD adds nothing to a map.
_NO_FIELD = 1e-4
# The log multiplier of the fitted noise for area means, whose whole noise is their floor.
NO_FITTED_NOISE = -30.0


@dataclass(frozen=True, eq=False)
class ScalePrior:
    """The prior on one scale's parameters, before any part of it is learnt from the data.

    For a parameter that is `stated`, `prior` applies to each node. For any other, it is a broad
    prior on the nodes' common centre.
    """

    prior: Prior
    stated: np.ndarray
    highest: np.ndarray  # Bounds on a centre, and on a prior SD, that are chosen from the data.
    widest: np.ndarray


@dataclass(frozen=True, eq=False)
class SourcePriors:
    """Priors on each source's bias and log noise scale. The reference has no bias."""

    bias: Prior
    log_scale: Prior
    floor: np.ndarray

    @property
    def centre(self) -> SourceErrors:
        return SourceErrors(self.bias.mean.copy(), self.log_scale.mean.copy(), self.floor)


def source_priors(
    model: Hierarchy, settings: MultiscaleSettings, known: SourceRecords | None = None
) -> SourcePriors:
    """Return the priors on the sources' errors, and the floors on their noise.

    A bias is expected to be as in its `known` record. If the reference is absent, the record of
    the source that stands in for it is all that sets the map's level.
    """
    observed, stated, known = model.observed, model.observed.stated_errors, known or {}
    first = known.get(observed.sources[0], SourceRecord(group=observed.sources[0]))
    expected = []
    for number, name in enumerate(observed.sources):
        record = known.get(name, SourceRecord()) if number else first
        is_tied = not number or record.group == first.group
        sd = np.hypot(record.bias_sd, record.bias_drift)
        expected.append((record.bias, sd) if is_tied else (first.bias, max(sd, observed.sd)))
    means, sds = np.array(expected).T * model.offsets.has_offset
    log_ratios, is_averaged = np.zeros(stated.size), observed.is_averaged
    if stated[0]:
        log_ratios[stated > 0] = np.log(stated[stated > 0] / stated[0])
    log_ratios[is_averaged] = NO_FITTED_NOISE
    return SourcePriors(
        Prior(means, sds),
        Prior(log_ratios, 1.0 * ((np.arange(stated.size) > 0) & ~is_averaged)),
        observed.least_noise * (is_averaged | (settings.noise_prior is None)),
    )


def broad_priors(model: Hierarchy, settings: MultiscaleSettings) -> list[ScalePrior]:
    """Return each scale's prior, coarsest first.

    By default, a range runs from the scale's own spacing to a little past the next coarser one's.
    """
    sd, spacings = model.observed.sd, [mesh.spacing for mesh in model.meshes]
    extent = max(np.sqrt(model.meshes[0].size), 8) * spacings[0]
    for scale in (*settings.sd_priors, *settings.range_priors):
        if scale > model.finest:
            raise InputError(
                f"A prior is given for scale {scale}, but the scales run from 0 to {model.finest}. "
                "Remove it, or set fine_scales."
            )
    priors = []
    for k, spacing in enumerate(spacings):
        ranges = (1.5 * spacing, 4 * spacings[k - 1]) if k else (2 * spacing, 2 * extent)
        defaults = [(0.05 * sd, 3 * sd), ranges]
        stated = [settings.sd_priors.get(k), settings.range_priors.get(k)]
        if k:
            defaults += [(np.exp(-1), np.exp(1))] * 2
            stated += [None if settings.anisotropy else (1.0, 1.0)] * 2
            if settings.coarse_only:
                stated = [(_NO_FIELD * sd,) * 2, (spacing,) * 2, (1.0, 1.0), (1.0, 1.0)]
        elif model.steepness is not None:
            stated[LOG_SD] = sd, sd  # It follows the range.
        if not k and (theta := settings.oscillation):
            defaults.append(_OSCILLATION_ODDS)
            stated.append(None if theta is True else (theta / (1 - theta),) * 2)
        if k == model.finest:
            defaults.append((0.01 * sd, sd))
            stated.append(settings.noise_prior)
        quantiles = [given or default for given, default in zip(stated, defaults, strict=True)]
        prior = Prior.from_quantiles(np.log(quantiles).tolist())
        highest, widest = np.full(prior.sd.size, np.inf), prior.sd.copy()
        if k:
            highest[LOG_RANGE] = np.log(LONGEST_RANGE * spacing)
            widest[LOG_RANGE] = _WIDEST_RANGE_SPREAD
        is_stated = np.array([given is not None for given in stated])
        highest[is_stated] = np.inf
        if settings.stationary:  # One value serves all nodes, and a stated prior is on that.
            is_stated[:], widest[:] = False, 0
        priors.append(ScalePrior(prior, is_stated, highest, widest))
    return priors
