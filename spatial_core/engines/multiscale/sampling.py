"""Running the chains from the mode through warm-up and sampling, with checkpoints on the way."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.multiscale.chain import Chain, RandomStream
from spatial_core.engines.multiscale.far_field import add_far_draws
from spatial_core.engines.multiscale.hierarchy import Hierarchy
from spatial_core.engines.multiscale.likelihood import LOG_NOISE
from spatial_core.engines.multiscale.moments import Moments
from spatial_core.engines.multiscale.previous_day import PreviousDay
from spatial_core.engines.multiscale.priors import broad_priors, source_priors
from spatial_core.engines.multiscale.scale import FineScale
from spatial_core.engines.multiscale.schedule import SweepTracker, choose_schedule
from spatial_core.engines.multiscale.settings import MultiscaleSettings
from spatial_core.engines.multiscale.start import start_at_mode
from spatial_core.engines.multiscale.state import ChainState
from spatial_core.models.priors import Prior
from spatial_core.models.spde import LOG_RANGE
from spatial_core.problem import FitOptions
from spatial_core.validation.convergence import Mixing, Monitors, is_stuck

# A checkpoint that lacks this array is from a release whose meshes differ.
CHECKPOINT_MARK = "vertices_near_data"
_WARM_UP_SWEEPS = 6
_CLIMBING_UPDATES = 2
_SWEEP_BATCH = 30
_NEWTON_STEPS_SAVED = 2  # By starting from an earlier day.
# Below this finest range, in vertices, a middle scale changes hold-out scores only by chance.
_RANGE_FOR_MIDDLE_SCALE = 11


@dataclass(frozen=True, eq=False)
class Draws:
    """What is kept of the chains. Traces have the shape (chain, draw, ...)."""

    moments: Moments
    field: np.ndarray  # At the monitored cells.
    coarser: np.ndarray  # All but the finest field, at the monitored cells that are observed.
    coarse: np.ndarray
    coefficients: np.ndarray
    nodes: dict[int, np.ndarray]  # By scale, with one draw for each update.
    offsets: np.ndarray  # On the offsets' mesh, for one source after another.
    bias: np.ndarray  # By source, like the next two, which have one draw for each update.
    log_noise_scale: np.ndarray
    noise_sd: np.ndarray
    priors: list[Prior]
    node_acceptance: list[float]
    kept: list[np.ndarray]  # Whole maps in the mask's cells, if any were asked for.


class BlockSampler:
    """A fit's chains, run in turn. Making it finds the mode, which settles the default priors."""

    def __init__(
        self,
        model: Hierarchy,
        options: FitOptions,
        settings: MultiscaleSettings,
        workers: Workers,
        factors_kept: float,
        tracker: SweepTracker,
        previous: PreviousDay,
        saved: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self.model, self._settings, self._tracker = model, settings, tracker
        self.scales = {
            k: FineScale(model, k, settings, workers, factors_kept)
            for k in range(1, model.finest + 1)
        }
        self.schedule = schedule = choose_schedule(model, options, settings)
        self._seed, self._draws_wanted = options.seed, options.draws
        self._broad, self._previous = broad_priors(model, settings), previous
        self.sources = source_priors(model, settings, previous.sources)
        finest = self.scales[model.finest]
        self._moments = Moments(
            finest.cells, model.to_cells, model.meshes[0].size + len(model.terms)
        )
        self._traces: dict[str, list[np.ndarray]] = defaultdict(list)
        # The chain's number, its steps of warm-up and sweeps so far, and the sweeps that it needs.
        self._number, self._step, self._sweeps = 0, 0, schedule.sweeps
        tracker.expect(schedule, schedule.chains * schedule.sweeps, schedule.chains)
        tracker.tick("meshing")
        self._chain = self._start(0) if saved is None else self._restore(saved)

    @property
    def lacks_middle_scale(self) -> bool:
        """Whether the finest field reaches so far that it does a coarser scale's work."""
        field_range = np.exp(self._chain.priors[-1].mean[LOG_RANGE]) / self.model.meshes[-1].spacing
        return bool(field_range > _RANGE_FOR_MIDDLE_SCALE)

    def run(self, monitors: Monitors) -> Draws:
        """Run all the chains, tracing the monitored cells."""
        schedule = self.schedule
        while True:
            self._tracker.checkpoint(self._arrays)
            sweep = self._step - schedule.warm_up_updates
            if sweep < 0:
                self._warm_up()
            elif sweep < self._sweeps:
                self._sample(sweep, monitors)
                if self._number == 0 and sweep + 1 == self._sweeps < schedule.most_sweeps:
                    self._sweeps += self._further_sweeps(monitors.deep)
            elif self._number + 1 < schedule.chains:
                self._next_chain()
                continue
            else:
                return self._draws()
            self._step += 1

    def _warm_up(self) -> None:
        chain = self._chain
        if not self._step:
            chain.apply_fixed_values()
        chain.update_parameters(climb=self._step < _CLIMBING_UPDATES)
        for sweep in range(_WARM_UP_SWEEPS):
            chain.sweep(self.schedule.warm_up_walks(sweep, _WARM_UP_SWEEPS))
        self._tracker.tick("warm-up")

    def _sample(self, sweep: int, monitors: Monitors) -> None:
        chain, state, traces = self._chain, self._chain.state, self._traces
        chain.adapting = False
        if sweep % self.schedule.sweeps_per_update == 0:
            if sweep:
                chain.update_parameters()
                self._tracker.tick("updates")
            if sweep // self.schedule.sweeps_per_update % self.schedule.updates_per_variance == 0:
                self._moments.renew_variances()
            for k in self.scales:
                traces[f"nodes_{k}"].append(state.nodes[k].copy())
            noise = state.nodes[self.model.finest][:, LOG_NOISE]
            traces["noise_sd"].append(chain.noise.typical_sd(noise, state.errors))
            traces["log_noise_scale"].append(state.errors.log_scale)
        chain.sweep(self.schedule.walks(sweep), self._moments)
        traces["field"].append(self._moments.latest_draw(monitors.cells))
        traces["coarser"].append(self._moments.latest_coarser(monitors.observed))
        # The joint draws are spread evenly over the planned sweeps of all the chains.
        done, planned = self._number * self.schedule.sweeps + sweep + 1, self.schedule.sweeps
        due = done * self._draws_wanted // (self.schedule.chains * planned)
        if sweep < planned and due > len(traces.get("kept", ())):
            traces["kept"].append(self._moments.latest_draw().astype(np.float32))
        traces["coarse"].append(state.coarse.values)
        traces["coefficients"].append(state.coefficients.copy())
        traces["bias"].append(self.model.offsets.to_means @ state.offsets)
        traces["offsets"].append((self.model.offsets.to_mesh @ state.offsets).astype(np.float32))
        self._tracker.tick("sweeps")

    def _next_chain(self) -> None:
        earlier, self._number, self._step = self._chain, self._number + 1, 0
        self._chain = self._start(self._number)
        # All chains must have one posterior, so the first one's priors serve them all.
        self._chain.priors = earlier.priors
        self._chain.node_acceptance = earlier.node_acceptance

    def _draws(self) -> Draws:
        by_chain = {
            name: np.array(np.split(np.array(trace), self.schedule.chains))
            for name, trace in self._traces.items()
            if name != "kept"
        }
        kept, rng = self._traces.get("kept", []), self._chain.stream(RandomStream.FAR_FIELD)
        add_far_draws(self.model, self._chain.priors, kept, np.random.default_rng(rng))
        return Draws(
            self._moments,
            nodes={k: by_chain.pop(f"nodes_{k}") for k in self.scales},
            priors=self._chain.priors,
            node_acceptance=self._chain.node_acceptance,
            kept=kept,
            **by_chain,
        )

    def _further_sweeps(self, deep: np.ndarray) -> int:
        """Return how many sweeps to add: none once the target is met, else about a third more."""
        schedule, done = self.schedule, len(self._traces["field"])
        field, coarser = (
            Mixing.of(np.array([self._traces[name]])) for name in ("field", "coarser")
        )
        if schedule.target.met(field, deep) and not is_stuck(coarser):
            return 0
        more = min(max(done // 3 // _SWEEP_BATCH, 1) * _SWEEP_BATCH, schedule.most_sweeps - done)
        self._tracker.expect(schedule, schedule.chains * (done + more) - done, schedule.chains - 1)
        self._tracker.announce_extension()
        return more

    def _new_chain(self, number: int) -> Chain:
        priors = [each.prior for each in self._broad]
        values = self._previous.start_values(priors)
        nodes = {k: np.tile(values[k], (s.basis.shape[1], 1)) for k, s in self.scales.items()}
        errors = self._previous.start_errors(self.model.observed.sources, self.sources)
        state = ChainState(self.model, self.scales, values[0], nodes, errors)
        proposals = self.schedule.proposals
        return Chain(state, priors, self.sources, self._seed, number, self._settings, proposals)

    def _start(self, number: int) -> Chain:
        chain = self._new_chain(number)
        fewer = _NEWTON_STEPS_SAVED if self._previous.fits(chain.priors) else 0
        for _ in start_at_mode(chain, self._broad, self.schedule.newton_steps - fewer):
            self._tracker.tick("start")
        return chain

    def _arrays(self) -> dict[str, np.ndarray]:
        return {
            "position": np.array([self._number, self._step, self._sweeps]),
            CHECKPOINT_MARK: np.array(self.model.meshes[-1].size),
            "fine_scales": np.array(self.model.finest),
            "acceptance": np.array(self._chain.node_acceptance),
            **self._chain.arrays(),
            **{f"moments_{name}": array for name, array in self._moments.arrays().items()},
            **{f"trace_{name}": np.array(trace) for name, trace in self._traces.items()},
        }

    def _restore(self, saved: Mapping[str, np.ndarray]) -> Chain:
        self._number, self._step, self._sweeps = saved["position"].tolist()
        chain = self._new_chain(self._number)
        chain.restore(saved)
        chain.node_acceptance = saved["acceptance"].tolist()
        for name, array in self._moments.arrays().items():
            array[...] = saved[f"moments_{name}"]
        for name in saved:
            if name.startswith("trace_"):
                self._traces[name.removeprefix("trace_")] = list(saved[name])
        chains, done = self.schedule.chains, len(saved.get("trace_field", ()))
        self._tracker.expect(self.schedule, chains * self._sweeps - done, chains - self._number - 1)
        self._tracker.totals["resumed_after_sweeps"] = done
        return chain
