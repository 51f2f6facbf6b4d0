"""The first stage: its slopes, where its search ends, and how it follows a long record."""

import numpy as np
import pytest

from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.engines.spacetime.estimation.likelihood import PatchModel, likelihood_terms
from spatial_core.engines.spacetime.estimation.newton import ParameterEstimator
from spatial_core.engines.spacetime.estimation.search import ParameterSearch
from spatial_core.engines.spacetime.parameters import model_parameters
from spatial_core.engines.spacetime.schedule import schedule_for
from tests.engines.simulated_fields import cloudy_days, matern_field


@pytest.mark.parametrize("settings", [{}, {"dynamics": "heat", "advection": True}])
def test_every_slope_is_that_of_the_likelihood(make_days, settings):
    days = make_days.from_maps(cloudy_days((12, 14), 3, 0)[1], days=[0, 1, 3])
    window = days.window(4, **settings)
    sample = PatchModel(window.model, (0,))
    own = model_parameters(window, {})
    parameters = ParameterEstimator(own, [sample], InProcessWorkers(), 0).parameters
    names, rng = parameters.names, np.random.default_rng(0)
    point = parameters.prior.mean + rng.normal(0, 0.1, len(names))
    slopes = []
    for seed in range(12):
        sample.stream = (seed,)
        slopes.append((terms := likelihood_terms(sample, parameters.values(point), names)).slope)
    rises = [
        likelihood_terms(sample, parameters.values(point + 1e-6 * unit), []).log_likelihood
        - terms.log_likelihood
        for unit in np.eye(len(names))
    ]
    # The slopes' simulated parts give their own standard errors.
    error = np.std(slopes, axis=0) / np.sqrt(len(slopes) - 1)
    assert np.all(np.abs(np.mean(slopes, axis=0) - np.array(rises) / 1e-6) < 5 * error + 1e-2)
    assert np.linalg.eigvalsh(terms.curvature).min() > -1e-6 * terms.curvature.max()


def test_a_sample_gives_the_same_bits_whatever_it_was_asked_before(make_days):
    """The heat equation's matrices lose entries where the fields are isotropic."""
    window = make_days.from_maps(cloudy_days((12, 14), 3, 0)[1]).window(4, dynamics="heat")
    parameters = model_parameters(window, {})
    first, second = (parameters.values(parameters.prior.mean + shift) for shift in (0, 0.1))
    used, fresh = (PatchModel(window.model, (0,)) for _ in range(2))
    likelihood_terms(used, first, parameters.names)
    found = (likelihood_terms(each, second, parameters.names) for each in (used, fresh))
    for one, other in zip(*found, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.slow
def test_a_search_from_a_pilot_leaves_next_to_nothing_to_gain(make_days):
    window = make_days.from_maps(cloudy_days((110, 120), 3, 0)[1]).window(8)
    schedule, workers = schedule_for("standard", 0), InProcessWorkers()
    search = ParameterSearch(window, model_parameters(window, {}), schedule, (0,), workers)
    asked = []
    while not search.is_over:
        search.step(asked.append)
    assert search.newton.settled and asked[0] is search.pilot
    assert asked.count(search.estimator) == search.newton.steps <= 4
    again = search.estimator.start()
    again.best = search.newton.best.copy()
    search.estimator.step(again)
    assert again.promised < 6


@pytest.mark.slow
def test_updated_parameters_follow_a_change_of_season(make_days):
    rng, shape = np.random.default_rng(0), (30, 34)
    seasons = [(0.3, 3)] * 11 + [(1.5, 8)] * 11  # The daily field's SD and range.
    lasting = matern_field(shape, 5, rng, on_lattice=True)
    maps = [
        lasting + sd * matern_field(shape, range_, rng, on_lattice=True) + rng.normal(0, 0.1, shape)
        for sd, range_ in seasons
    ]
    found = make_days.from_maps(maps).fit(effort="standard", block_days=6, daily_coarse=False)
    for day in (0, 6, 21):
        fitted = found[day].parameters["spacetime"]
        values = [fitted[f"daily_fine_{name}"]["value"] for name in ("sd", "range")]
        assert values == pytest.approx(seasons[day], rel=0.3)
    steps = {day: each.convergence.figures["newton_steps"] for day, each in found.items()}
    assert max(steps[6], steps[21]) <= 2 < min(steps[0], max(steps[day] for day in range(9, 15)))


def test_cloudy_days_share_their_blocks_parameters(make_days):
    maps = np.full((12, 10, 10), np.nan)
    maps[:3] = cloudy_days((10, 10), 3, 0)[1]
    found = make_days.from_maps(maps).fit(block_days=3)
    assert len({id(each.timings) for each in found.values()}) == 3  # Fits of three cloudy days.
    assert all(
        each.parameters["spacetime"] == found[0].parameters["spacetime"] for each in found.values()
    )
