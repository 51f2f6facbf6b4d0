"""Leaving out the fine scales far from all data, where they are their prior and no more.

The chain runs on meshes that end a little beyond the data's reach. Towards that end a field fades
out with a weight w, and its prior fades in with √(1 − w²), as a variance or as a draw.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.multiscale.hierarchy import Hierarchy, NearData
from spatial_core.engines.multiscale.priors import LONGEST_RANGE
from spatial_core.engines.multiscale.settings import MultiscaleSettings
from spatial_core.linalg.lanes.dissection import dissect
from spatial_core.linalg.lanes.factor import SingleFactor
from spatial_core.models.priors import Prior
from spatial_core.models.spde import FIELD_PARAMETERS, LOG_SD, Spde

# A field is kept this many of its longest ranges from data. Correlation there is under 0.04.
_RANGES_REACHED = 1.5
_FADING_SHARE = 1 / 3
# A smaller saving would not pay for the second copy of the mesh.
_MOST_KEPT = 0.85


def near_data(model: Hierarchy, settings: MultiscaleSettings) -> Hierarchy:
    """Return the model on fine meshes that are cut back to the data, if that saves enough."""
    sums, fine = model.observed.sums, model.meshes[-1]
    meshes, near = list(model.meshes), [NearData(np.arange(model.meshes[0].size), np.ones(1))]
    needed = np.zeros(fine.size, bool)
    for k in range(model.finest, 0, -1):
        mesh, stated = model.meshes[k], settings.range_priors.get(k, (0, 0))[1]
        reach = int(_RANGES_REACHED * max(LONGEST_RANGE, stated / mesh.spacing))
        rings = model.rings_from_data(k, reach + 1)
        kept = (rings <= reach) | (mesh.adjacency @ needed)
        if k == model.finest and kept.mean() > _MOST_KEPT:
            return model
        meshes[k], vertices = mesh.among(kept)
        inside = np.clip((reach - rings[vertices]) / (_FADING_SHARE * reach), 0, 1)
        near.insert(1, NearData(vertices, np.sin(np.pi / 2 * inside)))
        needed = model.refinements[k - 1][vertices].getnnz(axis=0) > 0
    vertices, weights = near[-1]
    rows = replace(sums.rows, triangle=meshes[-1].find(fine.keys[sums.rows.triangle]))
    offsets = replace(model.offsets, vertices=np.searchsorted(vertices, model.offsets.vertices))
    if offsets.fields is not None:
        offsets = replace(
            offsets, fields=replace(offsets.fields, lift=offsets.fields.lift[vertices])
        )
    to_cells = (model.to_cells[:, vertices] @ sp.diags(weights)).tocsr()
    to_cells.eliminate_zeros()
    return replace(
        model,
        meshes=meshes,
        refinements=[
            refinement[finer.vertices][:, coarser.vertices]
            for refinement, coarser, finer in zip(model.refinements, near, near[1:], strict=False)
        ],
        to_cells=to_cells,
        observed=replace(model.observed, sums=replace(sums, rows=rows)),
        offsets=offsets,
        covariates=[replace(term, column=term.column[vertices]) for term in model.covariates],
        uncut=model,
        near=near,
    )


def mean_square(prior: Prior, which: int) -> float:
    """Return the mean of exp(2θ) for a parameter θ between nodes that follow the prior."""
    # A place's squared weights on its three nodes sum to a half, on average.
    return float(np.exp(2 * prior.mean[which] + prior.sd[which] ** 2))


def far_variance(model: Hierarchy, priors: list[Prior]) -> np.ndarray:
    """Return the variance in the cells of the fine fields that the chain leaves out."""
    total = np.zeros(model.to_cells.shape[0])
    for k in range(1, len(model.near)):
        total += mean_square(priors[k], LOG_SD) * model.in_cells(k, 1 - _weights(model, k) ** 2)
    return total


def add_far_draws(
    model: Hierarchy, priors: list[Prior], draws: list[np.ndarray], rng: np.random.Generator
) -> None:
    """Add to each draw in the cells an independent draw of what `far_variance` describes."""
    for k in range(1, len(model.near) if draws else 0):
        share = np.sqrt(1 - _weights(model, k) ** 2)
        if not share.any():
            continue
        whole = model.whole.meshes[k]
        mesh, vertices = whole.among(whole.adjacency @ (share > 0))
        parameters = priors[k].mean[:FIELD_PARAMETERS].copy()
        parameters[LOG_SD] = 0.5 * np.log(mean_square(priors[k], LOG_SD))
        spde = Spde(mesh.elements)
        operator, weights = spde.operator(parameters), spde.row_weights(parameters)
        fronts = dissect(operator.indptr, operator.indices, mesh.across_cuts())
        factor, field = SingleFactor(fronts, operator.data), np.zeros(whole.size)
        for draw in draws:
            field[vertices] = factor.unwhiten(
                factor.whiten(rng.standard_normal(mesh.size) / weights)
            )
            draw += model.in_cells(k, share * field)


def _weights(model: Hierarchy, k: int) -> np.ndarray:
    return model.extended(k, np.ones(model.meshes[k].size))
