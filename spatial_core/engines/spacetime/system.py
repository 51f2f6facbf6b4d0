"""The posterior as least squares, ‖Jx − z‖², whose precision JᵀJ is never formed.

J has a block of rows for each layer of each field's prior and one for each day's readings.
Vectors hold all the unknowns, less their prior means, and have a column for each solve.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.spacetime.model import SpacetimeModel
from spatial_core.engines.spacetime.readings import DayReadings
from spatial_core.linalg.precision_roots import Root, weighted
from spatial_core.models.area_means import split_noise, vertex_weights

Space = Literal["fine", "coarse", "effects", "terms", "sources"]
SPACES: tuple[Space, ...] = ("fine", "coarse", "effects", "terms", "sources")

# A field's name and a layer, or `READINGS` and a day's number.
RowBlock = tuple[str, int]
READINGS = "noise"


@dataclass(frozen=True, eq=False)
class Field:
    """One part of the model: layers of unknowns on a space, and a root of their precision."""

    space: Space
    root: Root
    loading: np.ndarray  # Each layer's weight in each day's value: (day, layer).
    mean: np.ndarray | None = None  # The prior mean, by layer and place.


@dataclass(frozen=True, eq=False)
class System:
    """The matrix J and the targets z, for given values of the parameters."""

    model: SpacetimeModel
    fields: dict[str, Field]  # The fine ones first.
    days: list[DayReadings]
    weights: list[np.ndarray]  # One over each row's noise SD.

    @cached_property
    def spans(self) -> dict[str, slice]:
        ends = np.cumsum([0, *(np.prod(field.root.shape) for field in self.fields.values())])
        return {name: slice(*ends[i : i + 2].tolist()) for i, name in enumerate(self.fields)}

    @property
    def size(self) -> int:
        return max(span.stop for span in self.spans.values())

    @property
    def blocks(self) -> list[RowBlock]:
        layers = {name: field.root.shape[0] for name, field in self.fields.items()}
        layers[READINGS] = len(self.days)
        return [(name, layer) for name, count in layers.items() for layer in range(count)]

    def view(self, x: np.ndarray, name: str) -> np.ndarray:
        """Return a view of one field's part of a vector: (layer, place, column)."""
        return x[self.spans[name]].reshape(*self.fields[name].root.shape, -1)

    def weights_of(self, block: RowBlock) -> np.ndarray:
        name, t = block
        return (self.weights if name == READINGS else self.fields[name].root.weights)[t]

    @cached_property
    def prior_mean(self) -> np.ndarray:
        mean = np.zeros(self.size)
        for name, field in self.fields.items():
            if field.mean is not None:
                self.view(mean, name)[..., 0] = field.mean
        return mean

    def places(self, space: Space) -> int:
        model = self.model
        sized = model.fine, model.coarse, model.effects.mean, model.term_sds, model.sources.bias_sd
        return sized[SPACES.index(space)].size

    def data_precision(self, t: int) -> sp.csr_matrix:
        """Return what a day's readings add to the precision of a tile of any fine field.

        Area means act on it one vertex at a time, as `models.area_means` describes.
        """
        day, weights = self.days[t], self.weights[t]
        design = weighted(
            day.design[: day.points] if day.areas else day.design, weights[: day.points]
        )
        precision = (design.T @ design).tocsr()
        if day.areas:
            means = weighted(day.design[day.points :], weights[day.points :])
            precision += sp.diags(vertex_weights(means))
        return precision

    def add_split_noise(self, rng: np.random.Generator, out: np.ndarray) -> None:
        """Add noise whose covariance is by how much `data_precision` exceeds the readings' own."""
        for t, day in enumerate(self.days):
            if day.areas:
                means = weighted(day.design[day.points :], self.weights[t][day.points :])
                noise = np.column_stack([split_noise(means, rng) for _ in range(out.shape[1])])
                for layer, share in self._layers("fine", t, out):
                    layer += share * noise

    def _layers(self, space: str, t: int, x: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        for name, field in self.fields.items():
            if field.space == space:
                for layer in np.flatnonzero(field.loading[t]):
                    yield self.view(x, name)[layer], field.loading[t, layer]
