"""What the rest of the model says about a scale's field η: a likelihood exp(bᵀη − ½ηᵀMη)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spatial_core.linalg.lanes.packing import taken
from spatial_core.linalg.lanes.sparse import add_narrow, times
from spatial_core.linalg.simd import kernel, zero_rows
from spatial_core.linalg.stencil import Stencil
from spatial_core.models.spde import FIELD_PARAMETERS, Spde
from spatial_core.models.sums import SourceErrors, SourceSums

# The finest scale's nodes hold the log noise SD after the field's own parameters.
LOG_NOISE = FIELD_PARAMETERS


class RowPlaces(NamedTuple):
    """Where rows of sums act in flattened arrays, which may have a last axis of lanes."""

    corners: np.ndarray
    slots: np.ndarray  # On the narrow pattern, for each row or for each triangle,
    own_slots: np.ndarray  # and which of those are each row's.
    lanes: int


class WeightedPixels:
    """Rows of sums with their noise, given its fitted logarithm by vertex and lane."""

    def __init__(
        self,
        stencil: Stencil,
        places: RowPlaces,
        sums: SourceSums,
        errors: SourceErrors,
        log_noise: np.ndarray,
    ) -> None:
        self.stencil, self.places, self.sums = stencil, places, sums.rows
        self.log_noise, self.fitted_share = sums.log_noise(self.in_triangles(log_noise), errors)
        self.precision = np.exp(-2 * self.log_noise)

    def at_corners(self, values: np.ndarray) -> np.ndarray:
        return taken(values.ravel(), self.places.corners.ravel()).reshape(-1, 3)

    def in_triangles(self, values: np.ndarray) -> np.ndarray:
        first, second, third = self.at_corners(values).T
        return (first + second + third) / 3

    def assemble(self, weight: np.ndarray) -> np.ndarray:
        """Return Σ weight · gram on the narrow pattern, which for the precisions is M."""
        out, places = zero_rows(self.stencil.narrow_indices.size, self.places.lanes), self.places
        _add_rows(
            places.slots, places.own_slots, self.sums.gram.reshape(-1, 9), weight, out.ravel()
        )
        return out

    def scatter(self, weight: np.ndarray, corner_values: np.ndarray) -> np.ndarray:
        out, rows = zero_rows(self.stencil.size, self.places.lanes), np.arange(weight.size)
        _add_rows(self.places.corners, rows, corner_values, weight, out.ravel())
        return out


@kernel
def _add_rows(
    places: np.ndarray, own: np.ndarray, values: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    for row in range(weights.size):
        for k in range(values.shape[1]):
            out[np.uint32(places[own[row], k])] += weights[row] * values[row, k]


class MeshPixels:
    """The likelihood of all pixels, in the field at the finest vertices and the slots' shifts."""

    def __init__(
        self, spde: Spde, sums: SourceSums, errors: SourceErrors, log_noise: np.ndarray
    ) -> None:
        self._sums, self._slot_count = sums, errors.shift.size - 1
        self._triangles, self._size = spde.elements.triangles, spde.stencil.size
        triangle = sums.rows.triangle
        places = RowPlaces(self._triangles.take(triangle, axis=0), spde.stencil.slots, triangle, 1)
        pixels = WeightedPixels(spde.stencil, places, sums, errors, log_noise)
        self._precision = pixels.precision
        values = pixels.assemble(pixels.precision)[:, 0]
        self.matrix = spde.stencil.narrow_without_zeros(values)  # Gridded pixels leave a diagonal.
        self.linear = pixels.scatter(pixels.precision, sums.rows.linear)[:, 0]

    def slope(self, field: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Return the log likelihood's gradient in the field."""
        slope = self.linear - self.matrix @ field
        return slope if self._sums.slots is None else slope - self.by_slot @ shift[:-1]

    @cached_property
    def by_slot(self) -> sp.csr_matrix:
        """AᵀN⁻¹A from the slots to the vertices: what a shift at each takes from `linear`."""
        return self._on_slots(self._triangles[self._sums.rows.triangle], self._size)

    def slot_terms(self) -> tuple[sp.csr_matrix, np.ndarray]:
        """Return M and b with the slots in place of the vertices."""
        slots, count = self._sums.slots, self._slot_count
        assert slots is not None
        values = (self._precision[:, None] * self._sums.rows.linear)[slots >= 0]
        return self._on_slots(slots, count), np.bincount(slots[slots >= 0], values, count)

    def _on_slots(self, places: np.ndarray, size: int) -> sp.csr_matrix:
        slots = self._sums.slots
        assert slots is not None
        own = np.flatnonzero(slots.max(axis=1) >= 0)
        entries = self._precision[own, None, None] * self._sums.rows.gram[own]
        rows, columns = np.broadcast_arrays(places[own, :, None], slots[own, None, :])
        used = entries != 0
        return sp.csr_matrix((entries[used], (rows[used], columns[used])), (size, self._slot_count))


class NoiseScore(NamedTuple):
    """The pieces of the derivative in a log noise SD that acts with weight φ, by lane."""

    slope: np.ndarray  # The log likelihood's, with the field held fixed.
    matrix: np.ndarray  # AᵀφN⁻¹A on the narrow pattern.
    residual: np.ndarray  # AᵀφN⁻¹r
    square: np.ndarray  # rᵀφ²N⁻¹r
    floor_share: np.ndarray  # The part of the noise variance that is not fitted.


class PixelLikelihood(WeightedPixels):
    """The likelihood of a batch's pixels, from which all but the finest field has been taken."""

    @cached_property
    def _matrix(self) -> np.ndarray:
        return self.assemble(self.precision)

    def add_matrix(self, wide: np.ndarray) -> None:
        add_narrow(self.stencil, self._matrix, wide)

    def slope(self, halo: np.ndarray) -> np.ndarray:
        """Return the gradient at the inner vertices, where the field is zero."""
        linear = self.scatter(self.precision, self.sums.linear)
        return (linear - times(self.stencil, self._matrix, halo))[: self.stencil.inner]

    def log_likelihood(self, field: np.ndarray) -> np.ndarray:
        _, squares = self.sums.residuals(self.at_corners(field))
        return -self._by_lane(self.sums.count * self.log_noise + 0.5 * self.precision * squares)

    def noise_score(self, field: np.ndarray, tent: np.ndarray) -> NoiseScore:
        residuals, squares = self.sums.residuals(self.at_corners(field))
        phi = self.in_triangles(tent) * self.fitted_share
        weight = phi * self.precision
        return NoiseScore(
            self._by_lane(weight * squares - phi * self.sums.count),
            self.assemble(weight),
            self.scatter(weight, residuals)[: self.stencil.inner],
            self._by_lane(phi * weight * squares),
            self._by_lane(1 - self.fitted_share) / np.maximum(self._by_lane(None), 1),
        )

    def _by_lane(self, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(self._lane, values, self.places.lanes)

    @cached_property
    def _lane(self) -> np.ndarray:
        return (self.places.corners[:, 0] & (self.places.lanes - 1)).astype(np.intp)


@dataclass(frozen=True, eq=False)
class GaussianLikelihood:
    """A middle scale's likelihood, from the driver: M's rows and b at the inner vertices."""

    stencil: Stencil
    matrix: np.ndarray  # On the wide pattern.
    linear: np.ndarray
    halo: np.ndarray

    def add_matrix(self, wide: np.ndarray) -> None:
        wide += self.matrix

    def slope(self, halo: np.ndarray) -> np.ndarray:
        return self.linear - times(self.stencil, self.matrix, halo, wide=True)

    def log_likelihood(self, field: np.ndarray) -> np.ndarray:
        """Return the terms that involve the inner vertices."""
        inner = (field - self.halo)[: self.stencil.inner]
        doubled = times(self.stencil, self.matrix, field + self.halo, wide=True)
        return np.sum(inner * (self.linear - 0.5 * doubled), axis=0)
