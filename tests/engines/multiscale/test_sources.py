"""Several sources in one fit, on simulated pixels."""

from dataclasses import replace

import numpy as np
import pytest

from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.engines.multiscale.chain import Chain
from spatial_core.engines.multiscale.priors import source_priors
from spatial_core.engines.multiscale.scale import FineScale
from spatial_core.engines.multiscale.settings import MultiscaleSettings
from spatial_core.engines.multiscale.state import ChainState
from spatial_core.geometry.grid import Grid
from spatial_core.models.priors import Prior
from spatial_core.problem import Continuity
from spatial_core.validation.convergence import Mixing
from tests.engines import simulated_offsets


def square(side):
    return Grid(np.arange(float(side)), np.arange(float(side)), None)


def field(x, y):
    return 20 + np.sin(x / 2) + np.cos(y / 4 + x / 7)


@pytest.mark.parametrize("coverage", ["mixed", "side by side", "far apart"])
def test_the_bias_and_the_field_match_the_dense_posterior(make_case, coverage):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 15, (2, 400))
    if coverage == "far apart":
        x, y = x[np.abs(x - 7.5) > 4], y[np.abs(x - 7.5) > 4]
    other = rng.random(x.size) < 0.5 if coverage == "mixed" else x > 7.5
    noise = np.where(other, 0.2, 0.1)
    value = field(x, y) + 0.7 * other + noise * rng.normal(size=x.size)
    case = make_case(square(16), x, y, value, source=np.where(other, "b", "a"), references=["a"])
    settings = MultiscaleSettings(fine_scales=1, scale_ratio=2, tile_vertices=1000)
    model = case.model(**settings.model_dump())
    priors = [
        Prior(np.log([1.5, 25]), np.zeros(2)),
        Prior(np.log([0.7, 5, 1, 1, 0.1]), np.zeros(5)),
    ]
    sources = replace(source_priors(model, settings), log_scale=Prior(np.log([1, 2]), np.zeros(2)))
    scale = FineScale(model, 1, settings, InProcessWorkers())
    nodes = {1: np.tile(priors[1].mean, (scale.basis.shape[1], 1))}
    state = ChainState(model, {1: scale}, priors[0].mean, nodes, sources.centre)
    chain, draws = Chain(state, priors, sources, 0, 0, settings), []
    for _ in range(900):
        chain.sweep()
        draws.append([state.errors.bias[1], *(model.to_cells @ state.total())[::25]])
    draws = np.array(draws[50:])

    size = model.meshes[-1].size
    prior = np.zeros((size + 1, size + 1))
    prior[0, 0] = model.observed.sd**2
    prior[1:, 1:] = case.trend_covariance(model)
    prior[1:, 1:] += case.scale_covariance(model, 0, [*priors[0].mean, 0, 0])
    prior[1:, 1:] += case.scale_covariance(model, 1, priors[1].mean[:4])
    seen = np.column_stack([other, case.to_pixels(model)])
    gain = np.linalg.solve(seen @ prior @ seen.T + np.diag(noise**2), seen @ prior).T
    traced = np.zeros((draws.shape[1], size + 1))
    traced[0, 0], traced[1:, 1:] = 1, model.to_cells[::25].toarray()
    mean = traced @ gain @ (value - value.mean())
    sd = np.sqrt(np.diag(traced @ (prior - gain @ seen @ prior) @ traced.T))
    assert Mixing.of(draws[None, :, :1]).ess[0] > 100
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.3)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.2)


def test_offset_fields_and_area_means_match_the_dense_posterior(make_case):
    """a sees the west and b the south. m's means cover all, and alone see the north-east."""
    rng, shape = np.random.default_rng(2), (16, 16)
    x, y = rng.uniform(0, 15, (2, 500))
    x, y = x[(x < 7) | (y < 6)], y[(x < 7) | (y < 6)]
    other = (y < 6) & ((x > 7) | (rng.random(x.size) < 0.5))
    value = field(x, y) + other * (0.7 + x / 20) + rng.normal(0, 0.1, x.size)
    means = simulated_offsets.overlapping_means(field(*np.indices(shape)[::-1]), rng)
    offsets = dict.fromkeys("bm", simulated_offsets.prior(shape))
    source = np.where(other, "b", "a")
    case = make_case(
        square(16),
        x,
        y,
        value,
        source=source,
        references=["a"],
        offsets=offsets,
        area_means=[means],
    )
    settings = MultiscaleSettings(fine_scales=1, scale_ratio=2, tile_vertices=120)
    model = case.model(**settings.model_dump())
    priors = [
        Prior(np.log([1.5, 25]), np.zeros(2)),
        Prior(np.log([0.7, 5, 1, 1, 0.1]), np.zeros(5)),
    ]
    sources = source_priors(model, settings)
    sources = replace(sources, log_scale=Prior(sources.log_scale.mean, np.zeros(3)))
    scale = FineScale(model, 1, settings, InProcessWorkers())
    nodes = {1: np.tile(priors[1].mean, (scale.basis.shape[1], 1))}
    state = ChainState(model, {1: scale}, priors[0].mean, nodes, sources.centre)
    chain, draws = Chain(state, priors, sources, 0, 0, settings), []
    for _ in range(1600):
        chain.sweep()
        draws.append((model.to_cells @ state.total())[::7])
    draws = np.array(draws[20:])

    prior = case.trend_covariance(model) + case.scale_covariance(model, 0, [*priors[0].mean, 0, 0])
    prior += case.scale_covariance(model, 1, priors[1].mean[:4])
    points, areas = case.to_pixels(model), (means.weights @ model.to_cells).toarray()
    designs = [((0, "a", ""), points[~other]), ((0, "b", ""), points[other]), ((0, "m", ""), areas)]
    seen = np.vstack([rows for _, rows in designs])
    name = np.concatenate([[key[1]] * len(rows) for key, rows in designs])
    noise = np.append(np.full(x.size, 0.1), np.hypot(means.noise_sd, means.shape_sds))
    errors = np.diag(noise**2) + model.observed.sd**2 * ((name[:, None] == name) & (name != "a"))
    errors += simulated_offsets.field_covariance(model.offsets.fields, designs)
    gain = np.linalg.solve(seen @ prior @ seen.T + errors, seen @ prior).T
    traced = model.to_cells[::7].toarray()
    values = np.concatenate([value[~other], value[other], means.values])
    mean = traced @ gain @ (values - model.observed.sums.rows.centre)
    sd = np.sqrt(np.diag(traced @ (prior - gain @ seen @ prior) @ traced.T))
    assert Mixing.of(draws[None]).ess.min() > 100
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.3)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.2)


@pytest.fixture(scope="module")
def three_sources():
    """Return x, y, value and source. b reads 0.8 high, with three times the others' noise."""
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0, 29, (2, 3600))
    source = np.where(x < 18, rng.choice(list("abc"), x.size), "b")
    bias = np.select([source == "b", source == "c"], [0.8, -0.3])
    noise = np.where(source == "b", 0.3, 0.1)
    return x, y, field(x, y) + bias + noise * rng.normal(size=x.size), source


@pytest.fixture(scope="module")
def all_three(make_case, three_sources):
    *pixels, source = three_sources
    return make_case(square(30), *pixels, source=source, references=["a"]).fit(effort="quick")


def test_planted_biases_and_noise_are_recovered(all_three):
    found = all_three.parameters["sources"]
    assert [name for name in found if found[name]["reference"]] == ["a"]
    for name, bias, noise in (("a", 0, 0.1), ("b", 0.8, 0.3), ("c", -0.3, 0.1)):
        error = abs(found[name]["bias"] - bias)
        assert error <= 3 * found[name]["bias_sd"] < 0.07 and error < 0.06
        assert found[name]["noise_sd"] == pytest.approx(noise, rel=0.15)
    errors = all_three.mean - field(*np.meshgrid(np.arange(30), np.arange(30)))
    assert abs(errors[:, 20:].mean()) < 0.05
    assert all_three.diagnostics.source_name.values.tolist() == ["a", "b", "c"]


def test_the_map_keeps_its_level_on_a_day_without_the_reference(
    make_case, three_sources, all_three
):
    *pixels, source = (part[three_sources[3] == "b"] for part in three_sources)
    case = make_case(square(30), *pixels, source=source, references=["a"])
    alone = case.fit(effort="quick", sweeps=24, continuity=Continuity(all_three.parameters))
    assert abs((alone.mean - all_three.mean).mean()) < 0.05
    known, now = all_three.parameters["sources"], alone.parameters["sources"]
    assert not now["c"]["present"] and now["b"]["bias_sd"] == known["b"]["bias_sd"]
    assert alone.sd.min() > known["b"]["bias_drift"] > 0


def test_a_few_cold_pixels_of_the_reference_do_not_shift_a_known_level(
    make_case, three_sources, all_three
):
    x, y, value, source = three_sources
    kept = source == "b"
    kept[np.flatnonzero(source == "a")[:3]] = True
    pixels = (part[kept] for part in (x, y, value - 0.5 * (source == "a")))
    case = make_case(square(30), *pixels, source=source[kept], references=["a"])
    fits = [
        case.fit(effort="quick", sweeps=24, continuity=Continuity(known))
        for known in ({}, all_three.parameters)
    ]
    fresh, informed = (abs((fit.mean - all_three.mean).mean()) for fit in fits)
    assert informed < 0.15 and fresh > 0.3
