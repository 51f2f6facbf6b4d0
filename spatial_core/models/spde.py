"""The precision of a Matérn field (ν = 1) whose SD, range and anisotropy vary in space.

The field x solves (κ² − ∇·H∇)(τx) = white noise, with κ = √8 / range, τ = 1 / (√(4π) κ SD) and
det H = 1. Linear elements with lumped mass C give K = κ²C + G(H) and Q = τ K C⁻¹ K τ.
"""

import numpy as np
import scipy.sparse as sp

from spatial_core.geometry.mesh import Elements
from spatial_core.linalg.cholesky import Factor, factorise
from spatial_core.linalg.lanes.sparse import gram
from spatial_core.linalg.simd import (
    add_to,
    as_rows,
    empty_rows,
    kernel,
    load,
    load_double,
    magnitude,
    sqrt,
    store,
)
from spatial_core.linalg.stencil import Stencil

# Columns of a parameter array. With r = √(1 + stretch² + shear²),
# H = [[r + stretch, shear], [shear, r − stretch]] in east and north.
LOG_SD, LOG_RANGE, STRETCH, SHEAR = range(4)
FIELD_PARAMETERS = 4

# A free boundary doubles the variance beside it. The Robin condition ∂x/∂n = −0.55 κ x gives a
# straight boundary the interior's variance.
_ROBIN = 0.55
_TINY = 1e-200  # It keeps a missing triangle's or vertex's zeros from becoming NaN.


class Spde:
    """The finite elements of a mesh, which fill Q."""

    def __init__(self, elements: Elements) -> None:
        self.elements = elements
        self.stencil = Stencil(elements.triangles, elements.size)
        shapes, boundary = elements.shapes[..., None], elements.boundary[:, None]
        self._lane = LaneSpde(self.stencil, elements.triangles, shapes, boundary)
        self.mass = self._lane.mass[:, 0]
        self._operator_factor: Factor | None = None

    def root(self, parameters: np.ndarray) -> sp.csr_matrix:
        """Return R = C^-½ K τ, for which Q = RᵀR, given parameters at every vertex."""
        return self.stencil.narrow(self._lane.root(parameters[..., None])[:, 0])

    def precision(self, parameters: np.ndarray) -> np.ndarray:
        """Return Q's values on the stencil's wide pattern, given parameters at every vertex."""
        return gram(self.stencil, self._lane.root(parameters[..., None]))[:, 0]

    def log_determinant(self, parameters: np.ndarray) -> float:
        """Return log|Q| of the whole mesh by factorising K, whose stencil is narrower."""
        lower = sp.triu(self.stencil.narrow(self._operator(parameters)), format="csr").T
        earlier = self._operator_factor
        self._operator_factor = earlier.refactorise(lower) if earlier else factorise(lower)
        diagonal = 2 * _log_tau(parameters) - np.log(self.mass)
        return 2 * self._operator_factor.log_determinant + float(diagonal.sum())

    def operator(self, parameters: np.ndarray) -> sp.csr_matrix:
        """Return K for parameters that are the same at every vertex."""
        everywhere = np.broadcast_to(parameters, (self.mass.size, FIELD_PARAMETERS))
        return self.stencil.narrow(self._operator(everywhere))

    def row_weights(self, parameters: np.ndarray) -> np.ndarray:
        """Return τ / √C, the weights that make K's rows a root of Q."""
        return np.exp(_log_tau(parameters[None])) / np.sqrt(self.mass)

    def advection(self, east: float, north: float) -> sp.csr_matrix:
        """Return the skew part of ∫ ψᵢ v·∇ψⱼ, which omits only flow through the boundary."""
        first, second = self.elements.shapes.transpose(1, 2, 0).astype(float)
        opposite = np.array([second - first, -second, first])
        turn = np.sign(first[0] * second[1] - second[0] * first[1])
        slopes = (turn * (north * opposite[:, 0] - east * opposite[:, 1]) / 6).T
        skew = (slopes[:, None, :] - slopes[:, :, None]) / 2
        stencil = self.stencil
        return stencil.narrow(
            np.bincount(stencil.slots.ravel(), skew.ravel(), stencil.narrow_indices.size)
        )

    def _operator(self, parameters: np.ndarray) -> np.ndarray:
        return self._lane.operator(parameters[..., None])[:, 0]


class LaneSpde:
    """The finite elements of several meshes with one set of `triangles`, one mesh in each lane.

    Every other array has a last axis of lanes. A triangle that a mesh lacks has a shape of zeros.
    """

    def __init__(
        self, stencil: Stencil, triangles: np.ndarray, shapes: np.ndarray, boundary: np.ndarray
    ) -> None:
        self.stencil, self.triangles, self._boundary = stencil, triangles, boundary
        self._shapes = as_rows(np.asarray(shapes, np.float32))
        self.mass = np.zeros(boundary.shape)
        _lump(triangles, self._shapes, as_rows(self.mass))

    def operator(self, parameters: np.ndarray) -> np.ndarray:
        """Return K's values on the narrow pattern."""
        kappa = np.sqrt(8) * np.exp(-parameters[:, LOG_RANGE])
        diagonal = kappa * (kappa * self.mass + _ROBIN * self._boundary)
        values = empty_rows(self.stencil.narrow_indices.size, lanes=diagonal.shape[1])
        values.fill(0)
        given = parameters[:, STRETCH].astype(float), parameters[:, SHEAR].astype(float), diagonal
        mesh = self.triangles, self._shapes, self.stencil.slots
        _add_stiffness(*mesh, *map(as_rows, (*given, values)))
        return values

    def root(self, parameters: np.ndarray) -> np.ndarray:
        """Return the values of R = C^-½ K τ on the narrow pattern."""
        values, tau, stencil = self.operator(parameters), np.exp(_log_tau(parameters)), self.stencil
        _scale(
            stencil.narrow_indptr, stencil.narrow_indices, *map(as_rows, (self.mass, tau, values))
        )
        return values


def _log_tau(parameters: np.ndarray) -> np.ndarray:
    return parameters[:, LOG_RANGE] - parameters[:, LOG_SD] - 0.5 * np.log(32 * np.pi)


@kernel
def _lump(triangles: np.ndarray, shapes: np.ndarray, mass: np.ndarray) -> None:
    for t in range(len(triangles)):
        cross = load_double(shapes, 4 * t) * load_double(shapes, 4 * t + 3)
        cross -= load_double(shapes, 4 * t + 1) * load_double(shapes, 4 * t + 2)
        for m in range(3):
            add_to(mass, triangles[t, m], magnitude(cross) * (1 / 6))


@kernel
def _add_stiffness(
    triangles: np.ndarray,
    shapes: np.ndarray,
    slots: np.ndarray,
    stretch: np.ndarray,
    shear: np.ndarray,
    diagonal: np.ndarray,
    values: np.ndarray,
) -> None:
    """Add G(H), where G_ij = e_iᵀ adj(H) e_j / 4A and edge e_i faces i, and use up `diagonal`."""
    for t in range(len(triangles)):
        i, j, k = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        p = (load(stretch, i) + load(stretch, j) + load(stretch, k)) * (1 / 3)
        q = (load(shear, i) + load(shear, j) + load(shear, k)) * (1 / 3)
        r = sqrt(1.0 + p * p + q * q)
        east_k, north_k = load_double(shapes, 4 * t), load_double(shapes, 4 * t + 1)
        east_j, north_j = load_double(shapes, 4 * t + 2), load_double(shapes, 4 * t + 3)
        scale = 0.5 / (magnitude(east_j * north_k - east_k * north_j) + _TINY)
        along, across = (r - p) * east_j - q * north_j, (r + p) * north_j - q * east_j
        jj = scale * (along * east_j + across * north_j)
        jk = scale * (0.0 - along * east_k - across * north_k)
        kk = scale * (((r - p) * east_k - 2.0 * q * north_k) * east_k + (r + p) * north_k * north_k)
        ij, ik = 0.0 - jj - jk, 0.0 - kk - jk
        entries = (0.0 - ij - ik, ij, ik, ij, jj, jk, ik, jk, kk)
        for m in range(9):
            add_to(values, slots[t, m], entries[m])
        for m in range(3):
            add_to(values, slots[t, 4 * m], load(diagonal, triangles[t, m]))
            store(diagonal, triangles[t, m], 0.0)


@kernel
def _scale(
    indptr: np.ndarray, indices: np.ndarray, mass: np.ndarray, tau: np.ndarray, values: np.ndarray
) -> None:
    for i in range(indptr.size - 1):
        weight = 1.0 / sqrt(load(mass, i) + _TINY)
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            store(values, at, weight * load(values, at) * load(tau, indices[at]))


def oscillating_precision(spde: Spde, sd: float, range_: float, theta: float) -> np.ndarray:
    """Return an oscillating field's precision, as values on the stencil's wide pattern.

    The stationary field solves (κ² exp(iπθ) − Δ)(τx) = white noise, where τ keeps the SD as given.
    Its spectrum, 1 / (κ⁴ + 2 cos(πθ) κ² ω² + ω⁴), is the Matérn's (θ = 0) but for the term in ω².
    """
    parameters, kappa_squared = np.log([sd, range_, 1, 1]), 8 / range_**2
    matern = spde.precision(np.broadcast_to(parameters, (spde.mass.size, FIELD_PARAMETERS)))
    stiffness = spde.stencil.widen(spde.operator(parameters) - sp.diags(kappa_squared * spde.mass))
    reduction = (1 - np.cos(np.pi * theta)) / (2 * np.pi * sd**2)
    return (matern - reduction * stiffness) / np.sinc(theta)


def wavelength(range_: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Return the wavelength of the spectral peak at ω = κ √(−cos πθ), or NaN unless θ > ½."""
    peak = -np.cos(np.pi * theta)
    return 2 * np.pi * range_ / np.sqrt(8 * np.where(peak > 0, peak, np.nan))
