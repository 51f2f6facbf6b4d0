"""The solver's parts against the dense precision of a small system, and on several threads."""

import numpy as np
import pytest

from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.engines.spacetime.fields import build_system
from spatial_core.engines.spacetime.parameters import model_parameters
from spatial_core.engines.spacetime.solving import least_squares
from spatial_core.engines.spacetime.solving import tiles as tiles_module
from spatial_core.engines.spacetime.solving.solver import Solver
from spatial_core.engines.spacetime.solving.tiles import overlapping_tiles
from spatial_core.linalg.simd import LANES
from tests.engines.simulated_fields import cloudy_days

# With the persistent field's two, the days' pivots fill more than one set of lanes.
DAYS = [0, 1, 2, 5, 6, 200, 201]


def solver_for(window, threads=0, **changes):
    parameters = model_parameters(window, {})
    values = parameters.values(parameters.prior.mean) | changes
    logs = np.random.default_rng(0).normal(0, 0.3, (len(window.model.days), 1))
    system = build_system(window.model, values, {"daily_fine": logs, "noise": -logs})
    return Solver(window, overlapping_tiles(window), system, InProcessWorkers(threads))


def solved(solver, tolerance):
    coefficients, x, outcome = solver.solve((0,), True, tolerance, lambda share: None)
    assert outcome.converged
    return solver.coarse.add_expanded(coefficients, x), outcome


def dense_precision(system):
    """Return JᵀJ, from the roots' blocks and the readings' designs."""
    model, total = system.model, np.zeros((system.size,) * 2)
    for name, field in system.fields.items():
        root, span = field.root.matrix().toarray(), system.spans[name]
        total[span, span] = root.T @ root
    for t, day in enumerate(system.days):
        lifts = {"coarse": model.lift.toarray(), "terms": model.columns}
        lifts["fine"] = np.eye(model.fine.size)
        field = np.hstack([np.kron(f.loading[t], lifts[f.space]) for f in system.fields.values()])
        rows = system.weights[t][:, None] * (day.design @ field)
        total += rows.T @ rows
    return total


@pytest.fixture(scope="module", params=["ar1", "heat"])
def window(request, make_days):
    days = make_days.from_maps(cloudy_days((8, 9), len(DAYS), 0)[1], DAYS)
    return days.window(4, tile_vertices=60, dynamics=request.param, slow_days=[], seasonal=0)


def test_products_and_the_tiles_conditionals_are_the_dense_ones(window):
    solver, days = solver_for(window), [0, 3, 6]
    precision, size = dense_precision(solver.system), window.model.fine.size
    x = np.random.default_rng(1).normal(size=(len(precision), LANES)).astype(np.float32)
    products = precision @ x
    np.testing.assert_allclose(solver.times(x), products, atol=1e-6 * np.abs(products).max())

    variances = solver.tiles.conditional_variances(days)
    shifts = solver.tiles.conditional_shifts(days, products)
    tiles = [tile for tile in overlapping_tiles(window) if tile.cells.size]
    assert len(tiles) > 1
    for tile in tiles:
        cells = window.to_cells[tile.cells][:, tile.vertices].toarray()
        for k, t in enumerate(days):
            own = t * size + tile.vertices
            covariance = np.linalg.inv(precision[np.ix_(own, own)])
            exact = np.diag(cells @ covariance @ cells.T), cells @ covariance @ products[own]
            np.testing.assert_allclose(variances[k, tile.cells], exact[0], rtol=1e-4)
            assert np.abs(shifts[k, tile.cells] - exact[1]).max() < 0.01 * np.abs(exact[1]).max()


def test_threads_and_the_size_of_rounds_change_no_bit(window, monkeypatch):
    monkeypatch.setattr(least_squares, "_PIECE_VERTICES", 50)
    alone = solved(solver_for(window), 1e-3)
    monkeypatch.setattr(tiles_module, "_ROUND_BYTES", 0)
    monkeypatch.setattr(tiles_module, "_FEWEST_AT_ONCE", 1)
    together = solved(solver_for(window, threads=3), 1e-3)
    np.testing.assert_array_equal(alone[0], together[0])
    assert alone[1] == together[1]


@pytest.mark.parametrize(("spacings", "noise"), [(2, 0.3), (24, 0.3), (24, 0.003), (2, 0.003)])
def test_the_error_estimate_holds_at_the_bounds_of_the_parameters(make_days, spacings, noise):
    window = make_days.from_maps(cloudy_days((48, 48), 3, 0)[1]).window(8, tile_vertices=400)
    reach = np.log(spacings * window.meshes["fine"].spacing)
    changes = {"noise_sd:a": np.log(noise * window.model.sd), "daily_fine_correlation": 1.1}
    solver = solver_for(window, persistent_range=reach, daily_fine_range=reach, **changes)
    (x, outcome), (closer, _) = (solved(solver, tolerance) for tolerance in (5e-3, 2e-5))
    errors = np.sqrt(np.mean((x - closer) * solver.times(x - closer), axis=0))
    assert errors.max() < 3 * outcome.error
