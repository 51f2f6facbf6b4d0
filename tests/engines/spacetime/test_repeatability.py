"""The same bits after a checkpoint, on real Dask workers, and after losing one."""

import numpy as np
import pytest
from distributed import Client, LocalCluster

from spatial_core.cluster import residents
from spatial_core.cluster.connect import open_workers
from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.location import Location
from spatial_core.problem import Continuity
from spatial_core.products.archive.checkpoints import StoredCheckpoints
from tests.engines.saved_steps import EveryStep
from tests.engines.simulated_fields import cloudy_days


@pytest.fixture(scope="module")
def fit(make_days):
    days = make_days.from_maps(cloudy_days((20, 24), 3, 0)[1])
    period = days.period(wanted=[2], leaving=0)
    return lambda **how: days.fit(period, draws=9, tile_vertices=200, **how)[2]


@pytest.fixture(scope="module")
def whole(fit):
    checkpoints = EveryStep()
    return fit(continuity=Continuity(checkpoints=checkpoints)), checkpoints.states


def assert_same_bits(first, second):
    for name in ("mean", "sd", "noise_sd", "draws"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))
    assert first.diagnostics.identical(second.diagnostics)
    assert first.carried.identical(second.carried)
    assert (first.convergence, first.parameters) == (second.convergence, second.parameters)


@pytest.mark.parametrize("step", [1, 9, 10, 11, 15, -1])
def test_a_fit_resumes_to_the_same_bits(fit, whole, step):
    reference, states = whole
    checkpoints = EveryStep(states[step])
    assert_same_bits(fit(continuity=Continuity(checkpoints=checkpoints)), reference)
    assert len(checkpoints.states) == len(states[step:]) - 1


def test_a_checkpoint_survives_its_file(fit, whole, tmp_path):
    checkpoints = StoredCheckpoints(Location.parse(tmp_path / "fit.npz"), 1e9)
    checkpoints.save(whole[1][11])
    resumed = fit(continuity=Continuity(checkpoints=checkpoints))
    assert resumed.timings["resumed_after_steps"] == 12
    assert_same_bits(resumed, whole[0])


def test_a_checkpoint_of_the_first_form_is_passed_over(fit, whole):
    """Its search compares likelihoods of other samples, so the fit starts again."""
    older = {name: array for name, array in whole[1][0].items() if name != "form"}
    older |= {"search_height": np.array(1e9), "search_reach": np.array(1.0)}
    assert_same_bits(fit(continuity=Continuity(checkpoints=EveryStep(older))), whole[0])


@pytest.mark.slow
def test_workers_and_their_loss_change_no_bit(fit, whole):
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        reports, solving = [], "2024-06-03 solving"

        def lose_a_worker(stage, done):
            reports.append(stage)
            if stage == solving and reports.count(stage) == 3:
                client.restart_workers([min(client.nthreads())])

        with open_workers(client=client) as workers:
            assert_same_bits(fit(workers=workers, progress=lose_a_worker), whole[0])
        assert reports.count(solving) > 3
        assert set(client.run(residents.count_held).values()) == {0}


def test_threads_change_no_bit(fit, whole):
    assert_same_bits(fit(workers=InProcessWorkers(3)), whole[0])
