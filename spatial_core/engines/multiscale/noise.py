"""The noise SD given the whole field."""

import numpy as np
import scipy.sparse as sp

from spatial_core.geometry.blocks import colour_graph
from spatial_core.geometry.mesh import Mesh, interpolation_matrix
from spatial_core.models.sums import TriangleSums


class NoiseUpdate:
    """Random-walk steps on the log noise SD's nodes, a colour at a time.

    Given each triangle's sum of squares this is a few array operations, so the driver does it.
    """

    def __init__(self, mesh: Mesh, basis: sp.csr_matrix, sums: TriangleSums) -> None:
        self._sums, self._corners = sums, mesh.elements.triangles[sums.triangle]
        middles = interpolation_matrix(self._corners, np.ones(self._corners.shape), mesh.size)
        self._basis = (middles @ basis).tocsc()
        self._colours = colour_graph((self._basis.T @ self._basis).tocsr())
        self._information = 2 * (self._basis.power(2).T @ sums.count)

    def __call__(
        self, field: np.ndarray, nodes: np.ndarray, mean: float, sd: float, rng: np.random.Generator
    ) -> np.ndarray:
        """New node values, under the prior N(mean, sd²) on each."""
        nodes = nodes.copy()
        _, squares = self._sums.residuals(field[self._corners])
        for group in self._colours:
            tents, old = self._basis[:, group], nodes[group]
            step = rng.standard_normal(old.size) * 2.4 / np.sqrt(self._information[group] + sd**-2)
            fitted = self._basis @ nodes
            log_noise = self._sums.log_noise(fitted)
            change = self._sums.log_noise(fitted + tents @ step) - log_noise
            scaled = squares * np.exp(-2 * log_noise)
            gains = -self._sums.count * change - 0.5 * scaled * np.expm1(-2 * change)
            gain = tents.sign().T @ gains - step * (old - mean + step / 2) / sd**2
            nodes[group] = old + step * (np.log(rng.random(old.size)) < gain)
        return nodes
