"""The parameters that one day's fit hands to the next as a starting point."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatial_core.engines.multiscale.priors import SourcePriors
from spatial_core.models.priors import Prior
from spatial_core.models.sums import SourceErrors


@dataclass(frozen=True)
class PreviousDay:
    """Each scale's typical parameters, coarsest first, and each source's errors by its name."""

    scales: list[list[float]] = field(default_factory=list)
    sources: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @classmethod
    def read(cls, parameters: Mapping[str, Any]) -> "PreviousDay":
        return cls(parameters.get("scales", []), parameters.get("sources", {}))

    @property
    def biases(self) -> dict[str, float]:
        return {name: source["bias"] for name, source in self.sources.items()}

    def fits(self, priors: list[Prior]) -> bool:
        return [len(scale) for scale in self.scales] == [prior.mean.size for prior in priors]

    def start_values(self, priors: list[Prior]) -> list[np.ndarray]:
        """Held to what today's priors allow; their centres if the day had other scales."""
        if not self.fits(priors):
            return [prior.mean for prior in priors]
        return [np.clip(v, *p.quantiles.T) for v, p in zip(self.scales, priors, strict=True)]

    def start_errors(self, names: list[str], priors: SourcePriors) -> SourceErrors:
        errors = priors.centre
        if names[0] in self.sources:
            for number, name in enumerate(names[1:], 1):
                if name in self.sources:
                    errors.bias[number] = self.sources[name]["bias"]
                    errors.log_scale[number] = (
                        self.sources[name]["log_noise_scale"]
                        - self.sources[names[0]]["log_noise_scale"]
                    )
        return errors
