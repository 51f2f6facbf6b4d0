"""The engine against the same model written as one dense covariance over the pixels."""

from copy import copy
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from spatial_core.engines.shared import offset_fields
from spatial_core.engines.spacetime.estimation.likelihood import PatchModel, likelihood_terms
from spatial_core.engines.spacetime.parameters import model_parameters, natural
from spatial_core.engines.spacetime.slow import knots_for, slow_components
from spatial_core.models.dynamics import heat
from spatial_core.models.dynamics import matern as matern_root
from spatial_core.problem import Break, Covariate, Traits
from tests.engines import simulated_offsets

SHAPE, DAYS, RATIO = (13, 15), [0, 1, 3, 4, 24], 4
TRUE = {
    "noise_sd": 0.15,
    "persistent_sd": 0.8,
    "persistent_range": 4,
    "steady_sd": 0.7,
    "slow_sd": 0.6,
    "seasonal_sd": 0.9,
    "slow_range": 16,
    "daily_fine_sd": 0.5,
    "daily_fine_range": 5,
    "daily_fine_correlation": 0.5,
    "daily_coarse_sd": 0.6,
    "daily_coarse_range": 12,
    "daily_coarse_correlation": 0.3,
    "day_level_sd": 1.0,
    "day_slope_sd": 0.2,
    "day_class_sd": 0.3,
    "day_effect_correlation": -0.4,
    "day_bias_sd": 0.1,
}


@pytest.fixture(scope="module")
def days(make_days):
    """Day 3 is all cloud, and day 1 has a large gap. Some triangles hold many pixels."""
    rng = np.random.default_rng(0)

    def pixels(count, day, bias=0.0):
        x, y = rng.uniform(0, 14, count), rng.uniform(0, 12, count)
        x[:8], y[:8] = 1.1 + 0.3 * rng.random((2, 8))
        clear = (day != 1) | (x < 5)
        value = np.sin(x / 2) + np.cos(y / 3 + day) + bias + rng.normal(0, 0.2, count)
        return x[clear], y[clear], 280 + value[clear]

    found = {day: {"a": pixels(110, day)} for day in DAYS} | {3: {}}
    for day in (0, 4):
        found[day]["b"] = pixels(40, day, 0.5)
    rasters = [
        Covariate("h", rng.normal(size=SHAPE)),
        Covariate("c", rng.integers(0, 2, SHAPE) * 1.0, True),
    ]
    return make_days(SHAPE, found, covariates=rasters, references=["a"])


def fixed(days, **switches):
    """Settings that hold every parameter at its true value."""
    settings = {"anisotropy": False, "stationary": True, "offset_fields": False, **switches}
    kinds = {
        name.partition(":")[0]
        for name in model_parameters(days.window(RATIO, **settings), {}).names
    }
    return settings | {"priors": {kind: (TRUE[kind],) * 2 for kind in kinds}}


def slow_covariance(model, p):
    """Return the covariance between days of the slow and seasonal parts."""
    settings, times = model.settings, model.times
    knots, between = knots_for(slow_components(settings), times)
    apart = np.abs(knots[:, None] - knots)
    changing = (
        sum(p["slow_sd"] ** 2 * np.exp(-apart / scale) for scale in settings.slow_days) + 0 * apart
    )
    if settings.seasonal:
        changing += (
            p["seasonal_sd"] ** 2 * np.cos(2 * np.pi * apart / 365.2422) * np.exp(-apart / 7304.844)
        )
    return between @ changing @ between.T


def covariance(window, p):
    """Return the field's prior covariance, by day and fine vertex."""
    model, settings, times = window.model, window.model.settings, window.model.times
    lag, lift = np.abs(times[:, None] - times), model.lift.toarray()

    def shape(name):
        return np.array(
            [
                np.log(p.get(f"{name}_sd", 1) if name != "slow" else 1),
                np.log(p[f"{name}_range"]),
                0,
                0,
            ]
        )

    def matern(space, name):
        spde = model.spdes[space]
        precision = spde.precision(np.tile(shape(name), (spde.mass.size, 1)))
        found = np.linalg.inv(spde.stencil.wide(precision).toarray())
        return found if space == "fine" else lift @ found @ lift.T

    def daily(space):
        name = f"daily_{space}"
        if settings.dynamics == "ar1":
            return np.kron(p[f"{name}_correlation"] ** lag, matern(space, name))
        root = heat(
            model.spdes[space], shape(name), times, p[f"{name}_correlation"], settings.advection
        )
        size = np.prod(root.shape)
        draws = root.solve(np.eye(size).reshape(*root.shape, size))
        draws = (draws if space == "fine" else lift @ draws).reshape(-1, size)
        return draws @ draws.T

    changing, always = slow_covariance(model, p), np.ones(lag.shape)

    def trend(sds):
        return model.columns * np.square(sds) @ model.columns.T

    total = np.kron(always, trend(model.term_sds)) + np.kron(
        changing, trend([2, 0.3, 0.3, 0.3, 0.3])
    )
    if "slow_range" in p:
        total += np.kron(changing + p.get("steady_sd", 0) ** 2, matern("coarse", "slow"))
    if settings.persistent:
        total += np.kron(always, matern("fine", "persistent"))
    if settings.day_effects:
        sds = [p["day_level_sd"], p["day_slope_sd"], p["day_slope_sd"], 0, p["day_class_sd"]]
        total += np.kron(p["day_effect_correlation"] ** lag, trend(sds))
    return total + sum(daily(space) for space in ("fine", "coarse") if f"daily_{space}_sd" in p)


def dense(days, window, p, shared_errors=0.0):
    fine, rows, labels = window.meshes["fine"], [], []
    for t, sources in enumerate(days.pixels.values()):
        for source, (x, y, value) in sources.items():
            rows.append(
                np.kron(
                    np.eye(len(DAYS))[t], fine.interpolation(fine.lattice.points(x, y)).toarray()
                )
            )
            labels += [(t, source == "b", each - window.centre) for each in value]
    design, (day, second, values) = np.vstack(rows), np.array(labels).T
    field = covariance(window, p)
    pixels = design @ field @ design.T + p["noise_sd"] ** 2 * np.eye(values.size) + shared_errors
    if "day_bias_sd" in p:
        pixels += np.outer(second, second) * (
            window.model.sd**2 + p["day_bias_sd"] ** 2 * (day[:, None] == day)
        )
    to_cells = np.kron(np.eye(len(DAYS)), window.to_cells.toarray())
    shared = to_cells @ field @ design.T
    gain = np.linalg.solve(pixels, shared.T).T
    return SimpleNamespace(
        mean=gain @ values + window.centre,
        covariance=to_cells @ field @ to_cells.T - gain @ shared.T,
        log_likelihood=multivariate_normal.logpdf(values, cov=pixels),
    )


@pytest.mark.parametrize(
    "switches",
    [
        {},
        {"dynamics": "heat", "advection": (1.0, -0.5), "slow_days": [30, 3650]},
        {"persistent": False, "seasonal": 0, "slow_days": [], "sensor_effects": False},
        {"daily_fine": False, "day_effects": False},
        {"daily_coarse": False},
        {"daily_fine": False, "persistent": False},
    ],
    ids=str,
)
def test_means_sds_and_draws_are_the_dense_posteriors(days, switches):
    settings = fixed(days, **switches)
    p = {name: value for name, (value, _) in settings["priors"].items()}
    exact = dense(days, days.window(RATIO, **settings), p)
    count = 0 if switches else 250
    found = days.fit(
        effort="standard", draws=count, scale_ratio=RATIO, tile_vertices=120, **settings
    )
    assert found[0].settings["tiles"] > 2
    mean, sd = (np.ravel([getattr(found[day], name) for day in DAYS]) for name in ("mean", "sd"))
    exact_sd = np.sqrt(np.diag(exact.covariance))
    assert np.abs((mean - exact.mean) / exact_sd).max() < 0.01
    assert np.median(sd / exact_sd) == pytest.approx(1, abs=0.04)
    assert np.abs(np.log(sd / exact_sd)).max() < 0.3
    if count:
        draws = np.stack([found[day].draws for day in DAYS], axis=1).reshape(count, -1)
        for weights in np.array([[0, 1, 0, 0, 0], [-1, 1, 0, 0, 0], [0, 0, 1, 0, 0]]):
            of_area = np.repeat(weights, np.prod(SHAPE))
            z = (draws - exact.mean) @ of_area / np.sqrt(of_area @ exact.covariance @ of_area)
            assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.18)


def test_overpass_errors_and_a_stations_step_give_the_dense_posterior(days, monkeypatch):
    """Source a has one overpass a day. The first 8 pixels of source b are one station's."""
    monkeypatch.setattr(offset_fields, "_RINGS_AROUND_OVERPASS", 20)
    settings, shifted = fixed(days), copy(days)
    traits = {
        "a": Traits(correlated_sd=0.5, correlated_range=9),
        "b": Traits(breaks=(Break(7, "buoy", min(days.period().problems) + timedelta(2)),)),
    }

    def named(batch):
        return lambda: replace(batch(), station=7 * (np.arange(batch().x.size) < 8))

    shifted.problems = {
        day: replace(problem, traits=traits, batches=list(map(named, problem.batches)))
        for day, problem in days.problems.items()
    }
    window = days.window(RATIO, **settings)
    fine, spde, blocks = window.meshes["fine"], window.model.spdes["coarse"], []
    root = matern_root(spde, np.log([0.5, 9, 1, 1])).toarray()
    for day, sources in days.pixels.items():
        for source, (x, y, _) in sources.items():
            lifted = fine.interpolation(fine.lattice.points(x, y)) @ window.model.lift
            step = 3 * window.model.sd * (np.arange(x.size)[:, None] < 8) * (day >= 2)
            blocks.append(lifted @ np.linalg.inv(root) if source == "a" else step)
    errors = block_diag(*blocks)
    p = {name: value for name, (value, _) in settings["priors"].items()}
    exact = dense(days, window, p, errors @ errors.T)
    found = shifted.fit(effort="standard", scale_ratio=RATIO, **settings)
    mean, sd = (np.ravel([getattr(found[day], name) for day in DAYS]) for name in ("mean", "sd"))
    exact_sd = np.sqrt(np.diag(exact.covariance))
    assert np.abs((mean - exact.mean) / exact_sd).max() < 0.01
    assert np.median(sd / exact_sd) == pytest.approx(1, abs=0.04)
    assert np.median(exact_sd / np.sqrt(np.diag(dense(days, window, p).covariance))) > 1.1


def test_offset_fields_area_means_and_a_dated_covariate_give_the_dense_posterior(days, make_days):
    """Source m has area means on days 1 and 3, the second of which has no other pixel."""
    rng, priors = np.random.default_rng(3), dict.fromkeys("bm", simulated_offsets.prior(SHAPE))
    weather = rng.normal(size=(len(DAYS), *SHAPE)) + rng.normal(0, 2, (len(DAYS), 1, 1))
    merged = make_days(SHAPE, days.pixels, references=["a"], offsets=priors)
    for day, slice_ in zip(DAYS, weather, strict=True):
        areas = [simulated_offsets.overlapping_means(280 + slice_, rng)] * (day in (1, 3))
        rasters = [*days.problems[day].covariates, Covariate("w", slice_, dated=True)]
        merged.problems[day] = replace(merged.problems[day], area_means=areas, covariates=rasters)
    settings = fixed(merged)
    p = {name: value for name, (value, _) in settings["priors"].items()}
    window = merged.window(RATIO, **settings)
    model, fine, to_cells = window.model, window.meshes["fine"], window.to_cells.toarray()

    designs, values, noise = [], [], []
    for t, (day, sources) in enumerate(days.pixels.items()):
        for source, (x, y, value) in sources.items():
            designs.append(
                ((t, source, ""), fine.interpolation(fine.lattice.points(x, y)).toarray())
            )
            values.append(value)
            noise.append(np.full(x.size, p["noise_sd"]))
        for means in merged.problems[day].area_means:
            designs.append(((t, "m", ""), means.weights @ to_cells))
            values.append(means.values)
            noise.append(np.hypot(means.noise_sd, means.shape_sds))
    design = np.vstack([np.kron(np.eye(len(DAYS))[key[0]], rows) for key, rows in designs])
    day, source = (np.concatenate([[key[k]] * len(rows) for key, rows in designs]) for k in (0, 1))
    static = replace(model, columns=model.columns[:, :-1], term_sds=model.term_sds[:-1])
    column = np.concatenate([model.columns_on(each.day)[:, -1] for each in model.days])
    field = covariance(replace(window, model=static), p)
    slope = model.term_sds[-1] ** 2 + 0.3**2 * slow_covariance(model, p)
    field += np.outer(column, column) * np.kron(slope, np.ones((fine.size,) * 2))
    same = (source[:, None] == source) & (source != "a")
    pixels = design @ field @ design.T + np.diag(np.concatenate(noise) ** 2)
    pixels += same * (model.sd**2 + simulated_offsets.SIZES.day_sd**2 * (day[:, None] == day))
    pixels += simulated_offsets.field_covariance(model.effects.offsets, designs)
    cells = np.kron(np.eye(len(DAYS)), to_cells)
    shared = cells @ field @ design.T
    gain = np.linalg.solve(pixels, shared.T).T
    exact_sd = np.sqrt(np.diag(cells @ field @ cells.T - gain @ shared.T))

    found = merged.fit(effort="standard", scale_ratio=RATIO, tile_vertices=120, **settings)
    mean, sd = (np.ravel([getattr(found[day], name) for day in DAYS]) for name in ("mean", "sd"))
    exact_mean = gain @ (np.concatenate(values) - window.centre) + window.centre
    assert np.abs((mean - exact_mean) / exact_sd).max() < 0.01
    ratios = (sd / exact_sd).reshape(len(DAYS), -1)
    assert np.median(ratios, axis=1) == pytest.approx(1, abs=0.06)


def test_the_likelihood_and_its_slope_are_the_dense_ones(days):
    window = days.window(RATIO, **fixed(days))
    parameters = model_parameters(window, {})
    values = parameters.values(parameters.prior.mean)
    moving = [
        "daily_fine_range",
        "daily_coarse_correlation",
        "persistent_sd",
        "slow_range",
        "noise_sd",
    ]
    free = [name for name in values if name.partition(":")[0] in moving]
    sample = PatchModel(window.model, (0,))
    found = []
    for seed in range(8):
        sample.stream = (seed,)
        found.append(likelihood_terms(sample, values, free))
    slope, scale = (
        np.mean([each.slope for each in found], axis=0),
        np.sqrt(np.diag(found[0].curvature)),
    )
    base = dense(days, window, TRUE).log_likelihood
    for kind in moving:
        own = np.array([name.partition(":")[0] == kind for name in free])
        moved = values | {name: values[name] + 1e-3 for name in np.array(free)[own]}
        rise = (
            dense(
                days, window, TRUE | {kind: natural(kind, moved[free[own.argmax()]])}
            ).log_likelihood
            - base
        )
        assert likelihood_terms(sample, moved, free[:1]).log_likelihood - found[
            0
        ].log_likelihood == pytest.approx(rise, abs=1e-5)
        # The simulated part of the slope has an SD of about 1/√56 of the slope's own.
        assert slope[own].sum() == pytest.approx(rise / 1e-3, abs=0.6 * np.linalg.norm(scale[own]))
