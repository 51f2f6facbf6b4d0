"""The regional trend: the design's terms plus a coarse field, fitted to the regions' means."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from spatial_core.engines.design import POLYNOMIAL_TERMS, Design
from spatial_core.engines.local.regions import Regions
from spatial_core.engines.local.surface import Smoothed, Surface, smooth
from spatial_core.models.priors import Prior

_PRIOR_SD = 1.0
_CELLS_AT_ONCE = 200_000


@dataclass(frozen=True, eq=False)
class Regional:
    """Maps are in the mask's cells."""

    mean: np.ndarray
    variance: np.ndarray  # With what regions' means differ from it by.
    at_points: np.ndarray
    coefficients: tuple[np.ndarray, np.ndarray]  # Their mean and SD.
    parameters: np.ndarray  # The field's SD and range, and the SD of a region's mean about it.


def fit_regional(
    design: Design, regions: Regions, surface: Surface, products: np.ndarray
) -> Regional:
    """`products` are summed over the regions' fits: what contrasts within them say of covariates."""
    points, size = design.sample.points, surface.to_centres.shape[1]
    information, own = np.eye(design.at_points.shape[1]), slice(POLYNOMIAL_TERMS, None)
    information[own, own] += products[1:, 1:]
    within = np.zeros(len(information))
    within[own] = np.linalg.solve(information[own, own], products[1:, 0])
    means = regions.means(np.column_stack([points.value - design.at_points @ within]))[:, 0]
    rows = sp.hstack([surface.to_centres, regions.means(design.at_points)], format="csr")

    def fitted(logs: np.ndarray) -> Smoothed:
        sd, reach, nugget = np.exp(logs)
        field, log_determinant = surface.field_precision(sd, reach)
        prior = sp.block_diag([field, information])
        found = smooth(prior, rows, means, np.full(means.size, nugget**-2))
        return found._replace(log_evidence=found.log_evidence + log_determinant / 2)

    reach = np.sqrt(2 * surface.spacing * max(design.extent, surface.spacing))
    prior = Prior(np.log([0.7, reach, 0.2]), np.full(3, _PRIOR_SD))
    logs = minimize(
        lambda logs: -(fitted(logs).log_evidence + prior.log_density(logs)) / means.size,
        prior.mean,
        method="L-BFGS-B",
        bounds=prior.mean[:, None] + [-5, 5],
        options={"eps": 1e-4, "ftol": 0.05 / means.size, "maxiter": 25},
    ).x
    found = fitted(logs)
    field, coefficients = found.mean[:size], found.mean[size:] + within
    # The coefficients' covariance with everything, which the factor's pattern may not hold.
    shared = found.factor.solve(np.eye(size + within.size, within.size, -size))
    variance = found.factor.variances(surface.to_cells) + np.exp(2 * logs[2])
    at_cells = surface.to_cells @ field
    mean = at_cells.copy()
    for start in range(0, mean.size, _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        columns = design.at_cells(part)
        mean[part] += columns @ coefficients
        crossed = 2 * surface.to_cells[part] @ shared[:size] + columns @ shared[size:]
        variance[part] += np.sum(columns * crossed, axis=1)
    at_points = at_cells[design.cell_numbers] + design.at_points @ coefficients
    sds = np.sqrt(np.diag(shared[size:]))
    return Regional(mean, variance, at_points, (coefficients, sds), np.exp(logs))
