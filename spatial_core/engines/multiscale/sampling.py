"""Running the chains, and what is kept of them."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.interface import FitOptions
from spatial_core.engines.multiscale.chain import Chain
from spatial_core.engines.multiscale.hierarchy import Hierarchy
from spatial_core.engines.multiscale.meter import Meter
from spatial_core.engines.multiscale.moments import Moments
from spatial_core.engines.multiscale.priors import broad_priors
from spatial_core.engines.multiscale.scale import Scale
from spatial_core.engines.multiscale.schedule import choose_schedule
from spatial_core.engines.multiscale.settings import Settings
from spatial_core.engines.multiscale.start import start_at_mode
from spatial_core.engines.multiscale.state import State
from spatial_core.models.priors import Prior
from spatial_core.models.spde import LOG_RANGE
from spatial_core.validation.convergence import Mixing

_WARM_UP_SWEEPS = 6
_CLIMBING_UPDATES = 2
_SWEEP_BATCH = 30
# In vertices. Below about this, a middle scale changes hold-out scores by no more than chance.
_RANGE_FOR_MIDDLE_SCALE = 11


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


class Sampler:
    """A model with its first chain brought to the mode, which settles the default priors."""

    def __init__(
        self,
        model: Hierarchy,
        options: FitOptions,
        settings: Settings,
        workers: Workers,
        factors_kept: float,
        meter: Meter,
    ) -> None:
        self.model, self._settings, self._seed, self._meter = model, settings, options.seed, meter
        self.scales = {
            k: Scale(model, k, settings, workers, factors_kept) for k in range(1, model.finest + 1)
        }
        self.schedule = schedule = choose_schedule(model, options.effort, settings)
        self._broad = broad_priors(model, settings)
        meter.expect(schedule, schedule.chains * schedule.sweeps, schedule.chains)
        meter.tick("meshing")
        self._first = self._start(0)

    @property
    def lacks_middle_scale(self) -> bool:
        """Whether the finest field reaches so far that it does a coarser scale's work."""
        reach = np.exp(self._first.priors[-1].mean[LOG_RANGE]) / self.model.meshes[-1].spacing
        return bool(reach > _RANGE_FOR_MIDDLE_SCALE)

    def run(self, cells: np.ndarray, deep: np.ndarray) -> Draws:
        """Sample, tracing these cells of the mask, of which some are `deep` in gaps."""
        schedule, meter, tracer = self.schedule, self._meter, self.model.to_cells[cells]
        finest = self.scales[self.model.finest]
        moments = Moments(finest.tilings, finest.cells, self.model.to_cells)
        traces: dict[int | str, list[np.ndarray]] = defaultdict(list)
        acceptance: list[float] = []
        sweeps = schedule.sweeps
        for number in range(schedule.chains):
            chain = self._start(number) if number else self._first
            # All chains must have one posterior, so the first one's priors serve them all.
            chain.adopt(self._first.priors)
            self._warm_up(chain)
            state, sweep = chain.state, 0
            while sweep < sweeps:
                if sweep % schedule.sweeps_per_update == 0:
                    if sweep:
                        chain.update_parameters()
                        meter.tick("updates")
                    for k in self.scales:
                        traces[k].append(state.nodes[k].copy())
                chain.sweep(sweep % schedule.sweeps_per_walk == 0, moments)
                traces["field"].append(tracer @ state.total())
                traces["coarse"].append(state.coarse.values)
                traces["coefficients"].append(state.coefficients.copy())
                meter.tick("sweeps")
                sweep += 1
                if number == 0 and sweep == sweeps < schedule.most_sweeps:
                    sweeps += self._further_sweeps(np.array([traces["field"]]), deep)
            acceptance += chain.node_acceptance

        def by_chain(name: int | str) -> np.ndarray:
            return np.array(np.split(np.array(traces[name]), schedule.chains))

        return Draws(
            moments,
            by_chain("field"),
            by_chain("coarse"),
            by_chain("coefficients"),
            {k: by_chain(k) for k in self.scales},
            self._first.priors,
            acceptance,
        )

    def _further_sweeps(self, trace: np.ndarray, deep: np.ndarray) -> int:
        """Zero once the first chain meets the target, else about a third as many again."""
        schedule, done = self.schedule, trace.shape[1]
        if schedule.target.met(Mixing.of(trace), deep):
            return 0
        more = min(max(done // 3 // _SWEEP_BATCH, 1) * _SWEEP_BATCH, schedule.most_sweeps - done)
        self._meter.expect(schedule, schedule.chains * (done + more) - done, schedule.chains - 1)
        return more

    def _start(self, number: int) -> Chain:
        priors = [each.prior for each in self._broad]
        nodes = {k: np.tile(priors[k].mean, (s.basis.shape[1], 1)) for k, s in self.scales.items()}
        state = State(self.model, self.scales, priors[0].mean, nodes)
        chain = Chain(state, priors, self._seed, number, self._settings)
        for _ in start_at_mode(chain, self._broad, self.schedule.newton_steps):
            self._meter.tick("start")
        return chain

    def _warm_up(self, chain: Chain) -> None:
        for update in range(self.schedule.warm_up_updates):
            chain.update_parameters(climb=update < _CLIMBING_UPDATES)
            for _ in range(_WARM_UP_SWEEPS):
                chain.sweep(walk=True)
            self._meter.tick("warm-up")
        chain.adapting = False
