"""Running the chains, and what is kept of them."""

from collections import defaultdict
from dataclasses import dataclass
from time import perf_counter

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.interface import Progress
from spatial_core.engines.multiscale.chain import Chain
from spatial_core.engines.multiscale.hierarchy import Hierarchy
from spatial_core.engines.multiscale.moments import Moments
from spatial_core.engines.multiscale.priors import broad_priors
from spatial_core.engines.multiscale.scale import Scale
from spatial_core.engines.multiscale.schedule import Schedule
from spatial_core.engines.multiscale.settings import Settings
from spatial_core.engines.multiscale.start import start_at_mode
from spatial_core.engines.multiscale.state import State
from spatial_core.models.priors import Prior

# Rough costs in sweeps, for the progress bar.
_NEWTON_COST, _UPDATE_COST = 20, 60
_WARM_UP_SWEEPS = 6


@dataclass(frozen=True, eq=False)
class Draws:
    """Traces have the shape (chain, draw, ...)."""

    moments: Moments
    field: np.ndarray  # At the monitored cells.
    coarse: np.ndarray
    coefficients: np.ndarray
    nodes: dict[int, np.ndarray]  # By scale, with one draw for each update.
    priors: list[Prior]
    node_acceptance: list[float]
    seconds: dict[str, float]


class _Meter:
    """Reports progress and adds up the time of each stage."""

    def __init__(self, progress: Progress, schedule: Schedule) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._progress, self._done, self._last = progress, 0.0, perf_counter()
        updates = schedule.warm_up_updates + (schedule.sweeps - 1) // schedule.sweeps_per_update
        each = schedule.newton_steps * _NEWTON_COST + updates * _UPDATE_COST + schedule.sweeps
        self._total = schedule.chains * each

    def tick(self, stage: str, cost: float) -> None:
        now = perf_counter()
        self.seconds[stage] += now - self._last
        self._done, self._last = self._done + cost, now
        self._progress(stage, self._done / self._total)


def sample(
    model: Hierarchy,
    scales: dict[int, Scale],
    settings: Settings,
    schedule: Schedule,
    seed: int,
    monitored: sp.csr_matrix,
    progress: Progress,
) -> Draws:
    meter, moments = _Meter(progress, schedule), Moments(scales[model.finest].tilings)
    broad = broad_priors(model, settings)
    traces: dict[int | str, list[np.ndarray]] = defaultdict(list)
    priors: list[Prior] = []
    acceptance: list[float] = []
    for number in range(schedule.chains):
        nodes = {k: np.tile(broad[k].prior.mean, (scales[k].basis.shape[1], 1)) for k in scales}
        state = State(model, scales, broad[0].prior.mean, nodes)
        chain = Chain(state, [each.prior for each in broad], seed, number, settings.interweave)
        start_at_mode(
            chain, broad, schedule.newton_steps, lambda: meter.tick("start", _NEWTON_COST)
        )
        # All chains must have one posterior, so the first one's priors serve them all.
        chain.priors = priors = priors or chain.priors
        for update in range(schedule.warm_up_updates):
            chain.update_parameters(climb=update < 2)
            for _ in range(_WARM_UP_SWEEPS):
                chain.sweep(walk=True)
            meter.tick("warm-up", _UPDATE_COST)

        chain.adapting = False
        for sweep in range(schedule.sweeps):
            if sweep % schedule.sweeps_per_update == 0:
                if sweep:
                    chain.update_parameters()
                    meter.tick("sampling", _UPDATE_COST)
                for k in scales:
                    traces[k].append(state.nodes[k].copy())
            chain.sweep(sweep % schedule.sweeps_per_walk == 0, moments)
            traces["field"].append(monitored @ state.total())
            traces["coarse"].append(state.coarse.values)
            traces["coefficients"].append(state.coefficients.copy())
            meter.tick("sampling", 1)
        acceptance += chain.node_acceptance

    def by_chain(name: int | str) -> np.ndarray:
        return np.array(np.split(np.array(traces[name]), schedule.chains))

    return Draws(
        moments,
        by_chain("field"),
        by_chain("coarse"),
        by_chain("coefficients"),
        {k: by_chain(k) for k in scales},
        priors,
        acceptance,
        dict(meter.seconds),
    )
