"""A chain as plain arrays, from which it goes on exactly as it would have."""

from collections.abc import Mapping

import numpy as np

from spatial_core.engines.multiscale.chain import Chain
from spatial_core.engines.multiscale.state import Given
from spatial_core.models.priors import Prior
from spatial_core.models.sums import SourceErrors


def chain_arrays(chain: Chain) -> dict[str, np.ndarray]:
    state = chain.state
    arrays = {
        "counters": np.array([chain.sweeps, chain.updates]),
        "coarse": state.coarse.values,
        "coefficients": state.coefficients,
        "errors": np.array(state.errors),
        "proposals": np.array([chain.coarse_proposals[given] for given in Given]),
    }
    for k, prior in enumerate(chain.priors):
        arrays |= {f"field_{k}": state.fields[k], f"prior_{k}": np.array([prior.mean, prior.sd])}
        if k:
            arrays |= {f"nodes_{k}": state.nodes[k], f"strides_{k}": chain.strides[k]}
    return arrays


def restore_chain(chain: Chain, arrays: Mapping[str, np.ndarray]) -> None:
    state = chain.state
    chain.sweeps, chain.updates = arrays["counters"].tolist()
    chain.coarse_proposals = dict(zip(Given, arrays["proposals"].copy(), strict=True))
    chain.priors = [Prior(*arrays[f"prior_{k}"]) for k in range(len(chain.priors))]
    state.set_coarse(arrays["coarse"])
    state.coefficients, state.errors = (
        arrays["coefficients"].copy(),
        SourceErrors(*arrays["errors"]),
    )
    state.fields = [arrays[f"field_{k}"].copy() for k in range(len(state.fields))]
    for k in state.scales:
        state.nodes[k], chain.strides[k] = (
            arrays[f"nodes_{k}"].copy(),
            arrays[f"strides_{k}"].copy(),
        )
    state.nodes_changed()
