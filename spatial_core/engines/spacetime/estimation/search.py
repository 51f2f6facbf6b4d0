"""A window's search for its parameters, from earlier ones or else from a pilot's."""

from collections.abc import Callable

import numpy as np

from spatial_core.cluster.workers import Workers
from spatial_core.engines.spacetime.estimation.newton import ParameterEstimator
from spatial_core.engines.spacetime.estimation.samples import choose_samples, size_of
from spatial_core.engines.spacetime.model import Window
from spatial_core.engines.spacetime.parameters import ParameterSet
from spatial_core.engines.spacetime.schedule import PREVIEW, SolveSchedule

_MOST_PILOT_STEPS = 6


class ParameterSearch:
    """The estimator of a window's parameters, and how far it has got.

    With no earlier parameters, the long first steps are a pilot's, on a preview's small samples.
    A model that is its own sample needs no pilot.
    """

    def __init__(
        self,
        window: Window,
        parameters: ParameterSet,
        schedule: SolveSchedule,
        stream: tuple[int, ...],
        workers: Workers,
    ) -> None:
        size = schedule.sample_size * (schedule.update_size if parameters.is_update else 1)
        samples = choose_samples(window, schedule.samples, size, stream)
        slack = schedule.update_slack if parameters.is_update else schedule.slack
        self.estimator = ParameterEstimator(parameters, samples, workers, slack)
        self.newton, self.is_update = self.estimator.start(), parameters.is_update
        self._most_steps = schedule.most_newton_steps
        self.pilot: ParameterEstimator | None = None
        patched = (each for each in samples if each.model.fine.size < window.model.fine.size)
        if not self.is_update and any(size_of(each) > 2 * PREVIEW.sample_size for each in patched):
            own_stream = (*stream, len(samples))
            small = choose_samples(window, PREVIEW.samples, PREVIEW.sample_size, own_stream)
            self.pilot = ParameterEstimator(parameters, small, workers, PREVIEW.slack)

    @property
    def is_over(self) -> bool:
        return self.newton.settled or self.newton.steps >= self._most_steps

    def step(self, announce: Callable[[ParameterEstimator], object]) -> None:
        """Take one Newton step, after any pilot's. Each is announced with its estimator."""
        if self.pilot is not None and not self.newton.steps:
            rough = self.pilot.start()
            while not rough.settled and rough.steps < _MOST_PILOT_STEPS:
                announce(self.pilot)
                self.pilot.step(rough)
            found = self.pilot.parameters.values(rough.best)
            own = self.estimator.parameters.values(self.newton.best)
            self.newton.best = np.array([found.get(name, value) for name, value in own.items()])
        announce(self.estimator)
        self.estimator.step(self.newton)
