"""What the rest of the model says about a scale's field η: a likelihood exp(bᵀη − ½ηᵀMη)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spatial_core.linalg.lanes.sparse import add_narrow, summed, times
from spatial_core.linalg.stencil import Stencil
from spatial_core.models.spde import FIELD_PARAMETERS, Spde
from spatial_core.models.sums import SourceErrors, SourceSums

# The finest scale's nodes hold the log noise SD after the field's own parameters.
LOG_NOISE = FIELD_PARAMETERS


class WeightedPixels:
    """Rows of sums with their noise, in lanes. The rows' triangles are those of the stencil."""

    def __init__(
        self,
        stencil: Stencil,
        triangles: np.ndarray,
        sums: SourceSums,
        errors: SourceErrors,
        log_noise: np.ndarray,
    ) -> None:
        self.stencil, self.sums = stencil, sums.rows
        self.corners = triangles[self.sums.triangle]
        self.log_noise, self.fitted_share = sums.log_noise(self.in_triangles(log_noise), errors)
        self.precision = np.exp(-2 * self.log_noise)

    def in_triangles(self, values: np.ndarray) -> np.ndarray:
        first, second, third = (values.take(corner, axis=0) for corner in self.corners.T)
        return (first + second + third) / 3

    def assemble(self, weight: np.ndarray) -> np.ndarray:
        """Return Σ weight · gram on the narrow pattern, which for the precisions is M."""
        slots, size = self.stencil.slots[self.sums.triangle], self.stencil.narrow_indices.size
        return summed(slots, self.sums.gram, weight, size)

    def scatter(self, weight: np.ndarray, corner_values: np.ndarray) -> np.ndarray:
        return summed(self.corners, corner_values, weight, self.stencil.size)


class MeshPixels:
    """The likelihood of all pixels, in the field at the finest vertices and the slots' shifts."""

    def __init__(
        self, spde: Spde, sums: SourceSums, errors: SourceErrors, log_noise: np.ndarray
    ) -> None:
        self._sums, self._slot_count = sums, errors.shift.size - 1
        self._triangles, self._size = spde.elements.triangles, spde.stencil.size
        rows = sums.rows.in_lanes(lambda part: part[..., None], sums.rows.triangle)
        in_lane = SourceSums(rows, sums.source[:, None])
        pixels = WeightedPixels(spde.stencil, self._triangles, in_lane, errors, log_noise[:, None])
        self._precision = pixels.precision[:, 0]
        self.matrix = spde.stencil.narrow(pixels.assemble(pixels.precision)[:, 0]).copy()
        self.matrix.eliminate_zeros()  # Gridded pixels leave only the diagonal.
        self.matrix = self.matrix.copy()
        self.linear = pixels.scatter(pixels.precision, rows.linear)[:, 0]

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
        _, squares = self.sums.residuals(field[self.corners])
        return -np.sum(self.sums.count * self.log_noise + 0.5 * self.precision * squares, axis=0)

    def noise_score(self, field: np.ndarray, tent: np.ndarray) -> NoiseScore:
        residuals, squares = self.sums.residuals(field[self.corners])
        phi = self.in_triangles(tent) * self.fitted_share
        weight, seen = phi * self.precision, self.sums.count > 0
        return NoiseScore(
            np.sum(weight * squares - phi * self.sums.count, axis=0),
            self.assemble(weight),
            self.scatter(weight, residuals)[: self.stencil.inner],
            np.sum(phi * weight * squares, axis=0),
            np.sum(seen * (1 - self.fitted_share), axis=0) / np.maximum(seen.sum(axis=0), 1),
        )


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
