"""Whole fits with default priors, on simulated fields."""

import json
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import CRS

from spatial_core.cluster.memory import Memory
from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.engines.spacetime import day_blocks
from spatial_core.engines.spacetime.fields import build_system
from spatial_core.engines.spacetime.memory import require_memory
from spatial_core.engines.spacetime.parameters import model_parameters
from spatial_core.engines.spacetime.solving.solver import Solver
from spatial_core.engines.spacetime.solving.tiles import overlapping_tiles
from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid, unit_vectors
from spatial_core.models.dynamics import heat
from spatial_core.problem import Period, Problem
from tests.engines.simulated_fields import cloudy_days, matern_field


def covered(truth, estimate, where):
    return np.mean((np.abs(truth - estimate.mean) < 1.96 * estimate.sd)[where])


@pytest.mark.slow
def test_planted_parameters_are_recovered_with_honest_intervals(make_days):
    rng, shape = np.random.default_rng(0), (40, 96)
    rough = np.interp(np.arange(96), [36, 60], [0.3, 0.9])
    fine = [matern_field(shape, 6, rng, on_lattice=True)]
    for _ in range(4):
        fine.append(0.5 * fine[-1] + np.sqrt(0.75) * matern_field(shape, 6, rng, on_lattice=True))
    lasting = 15 + matern_field(shape, 5, rng, on_lattice=True) + matern_field(shape, 40, rng)
    truth = [lasting + rough * f + 0.6 * matern_field(shape, 40, rng) + rng.normal() for f in fine]
    maps = [
        np.where(matern_field(shape, 15, rng) < 0.4, t + rng.normal(0, 0.2, shape), np.nan)
        for t in truth
    ]
    found = make_days.from_maps(maps).fit(effort="standard")
    first, p = found[0], found[0].parameters["spacetime"]
    assert first.convergence.converged and first.convergence.figures["parameters_converged"]
    assert p["daily_fine_correlation"]["value"] == pytest.approx(0.5, abs=0.15)
    for name, planted in (("persistent_sd", 1), ("persistent_range", 5), ("daily_fine_range", 6)):
        assert p[name]["value"] == pytest.approx(planted, rel=0.3)
        assert p[name]["lower"] < p[name]["value"] < p[name]["upper"]
    assert np.median(first.noise_sd) == pytest.approx(0.2, rel=0.25)
    sds = first.diagnostics.daily_fine_sd.values
    assert sds[:, 70:].mean() > 1.8 * sds[:, :26].mean()
    for side in (np.arange(96) < 40, np.arange(96) > 56):
        shares = [covered(truth[t], found[t], np.isnan(maps[t]) & side) for t in found]
        assert 0.89 < np.mean(shares) < 0.99
    json.dumps([first.parameters, first.settings, first.convergence.record()], allow_nan=False)


@pytest.mark.slow
def test_a_planted_velocity_is_recovered(make_days):
    rng = np.random.default_rng(1)
    window = make_days.from_maps(rng.normal(size=(1, 56, 56))).window(4)
    root = heat(window.model.spdes["fine"], np.log([1, 5, 1, 1]), np.arange(5.0), 0.8, (2, -1))
    truth = window.on_grid(
        root.solve(rng.normal(size=(*root.shape, 1)))[..., 0] @ window.to_cells.T
    )
    days = make_days.from_maps(truth + rng.normal(0, 0.1, truth.shape))
    model = {"dynamics": "heat", "advection": True, "persistent": False, "daily_coarse": False}
    fitted = days.fit(effort="standard", stationary=True, anisotropy=False, **model)
    p = fitted[0].parameters["spacetime"]
    found = [p[f"velocity_{way}"]["value"] for way in ("east", "north")]
    # Each has an SD of about 0.25.
    assert found == pytest.approx([2, -1], abs=0.6)


def test_iterations_stay_flat_as_the_domain_grows(make_days):
    counts = []
    for side in (40, 160):
        window = make_days.from_maps(cloudy_days((side, side), 3, 0)[1]).window(
            8, tile_vertices=400
        )
        parameters = model_parameters(window, {})
        system = build_system(window.model, parameters.values(parameters.prior.mean), {})
        solver = Solver(window, overlapping_tiles(window), system, InProcessWorkers())
        *_, outcome = solver.solve((0,), True, 1e-4, lambda share: None)
        assert outcome.converged
        counts.append(outcome.iterations)
    assert counts[1] <= counts[0] + 3 <= 25


def test_an_unfinished_solve_is_reported(make_days):
    found = make_days.from_maps(cloudy_days((20, 20), 2, 0)[1]).fit(most_iterations=2)[0]
    assert not found.convergence.converged
    assert "NOT converged (at most 2 iterations" in found.convergence.summary
    assert found.diagnostics.solve_error.max() > 0.005


def test_a_bias_is_measured_on_shared_days_and_else_said_to_be_aliased(make_days):
    rng = np.random.default_rng(2)

    def pixels(day, bias):
        x, y = rng.uniform(0, 19, (2, 250))
        return x, y, np.sin(x / 3) + np.cos(y / 4) + day + bias + rng.normal(0, 0.1, 250)

    seen = {
        0: {"a": pixels(0, 0), "b": pixels(0, 0.7)},
        1: {"b": pixels(1, 0.7)},
        2: {"c": pixels(2, 0.4)},
    }
    found = make_days((20, 20), seen, references=["a"]).fit()
    sources = found[1].parameters["sources"]
    assert sources["b"]["bias"] == pytest.approx(0.7, abs=0.1)
    assert [sources[name]["present"] for name in "abc"] == [False, True, False]
    rises = [np.mean(found[t].mean - found[0].mean) for t in (1, 2)]
    assert [rises[0], rises[1] + found[2].sources["c"].bias] == pytest.approx([1, 2.4], abs=0.1)
    assert abs(rises[1] - 2) < found[2].sd.min()
    assert "The bias of c is aliased with the day effects" in found[0].notes[0]


def test_the_sphere_with_a_barrier_is_filled(make_days):
    rng, grid = (
        np.random.default_rng(3),
        Grid(np.arange(-175.0, 180, 10), np.arange(-85.0, 90, 10), CRS(4326)),
    )
    lon, lat = np.meshgrid(grid.x, grid.y)
    sea = (np.abs(lon) > 30) | (np.abs(lat) > 50)
    truth = np.sin(3 * unit_vectors(lon, lat)).sum(axis=-1)
    seen = [sea & (np.abs(lon) < 150), sea]
    pixels = {
        t: {"a": (lon[s], lat[s], truth[s] + t + rng.normal(0, 0.05, s.sum()))}
        for t, s in enumerate(seen)
    }
    found = make_days(grid.shape, pixels, grid, sea, barrier=True).fit()[0]
    assert found.settings["mesh"] == "icosahedral"
    np.testing.assert_array_equal(np.isfinite(found.sd), sea)
    assert np.abs(found.mean - truth)[sea & ~seen[0]].mean() < 0.1


def test_a_prior_for_a_field_that_is_off_is_refused(make_days):
    days = make_days.from_maps(cloudy_days((12, 12), 2, 0)[1])
    with pytest.raises(InputError, match="persistent_sd, which this model does not have"):
        days.fit(persistent=False, priors={"persistent_sd": (1, 2)})


def test_a_fit_too_large_for_the_machine_is_refused():
    require_memory(1e6, 3, 8, Memory(16 * 2**30, 2))
    with pytest.raises(
        InputError, match=r"5 days on about 20,000,000 vertices would .* fewer days"
    ):
        require_memory(2e7, 5, 32, Memory(16 * 2**30, 2))


@given(
    st.dictionaries(st.integers(0, 90), st.booleans(), min_size=2, max_size=60), st.integers(3, 20)
)
def test_blocks_map_each_day_once_and_absorb_none_that_a_later_block_reads(has_data, length):
    first = date(2024, 1, 1)
    problems = {
        first + timedelta(n): Problem(None, None, [0] * seen)
        for n, seen in sorted(has_data.items())
    }
    blocks = day_blocks.blocks_of(Period(problems, list(problems)), length)
    assert [day for block in blocks for day in block.wanted] == list(problems)
    for block, later in pairwise(blocks):
        assert min(block.problems) <= block.leaving < min(later.problems)
    assert all(sum(len(p.batches) for p in block.problems.values()) <= length for block in blocks)
