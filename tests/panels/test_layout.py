"""Cutting grids into panels, and going between cells and an overview's blocks."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pyproj import CRS

from spatial_core.geometry.grid import Grid
from spatial_core.geometry.patches import Patch, coarser
from spatial_core.panels.blocks import Blocks, diffused, nearest_within
from spatial_core.panels.layout import HALO, cut_levels


def plane(rows, columns):
    return Grid(np.arange(columns) * 2.0, -np.arange(rows) * 2.0, None)


def globe(rows, first_longitude=-180):
    step = 180 / rows
    centres = (np.arange(2 * rows) + 0.5) * step
    return Grid(first_longitude + centres, centres[:rows] - 90, CRS.from_epsg(4326))


grids = st.one_of(
    st.builds(plane, st.integers(2, 400), st.integers(2, 400)),
    st.builds(globe, st.integers(20, 300), st.sampled_from([-180, 0])),
)


@given(grids, st.integers(32, 150))
def test_cores_tile_each_level_and_no_weight_jumps(grid, size):
    levels = cut_levels(grid, size, grid.wraps)
    assert len(levels[-1].panels) == 1
    for level in levels:
        whole, (cores, total) = Patch.whole(level.grid), np.zeros((2, *level.grid.shape))
        for panel in level.panels:
            weights = np.zeros(level.grid.shape)
            for here, _ in whole.overlaps(panel.core, level.grid):
                cores[here] += 1
            for here, there in whole.overlaps(panel.window, level.grid):
                weights[here] += panel.weights()[there]
            round_the_globe = np.hstack([weights, weights[:, :1]]) if grid.wraps else weights
            assert np.abs(np.diff(round_the_globe, axis=1)).max() < 0.1
            assert np.abs(np.diff(weights, axis=0)).max() < 0.1
            total += weights
        assert (cores == 1).all()
        assert total.min() > 0.24


def test_panels_on_the_globe_have_like_areas():
    level = cut_levels(globe(3600), 384, on_sphere=True)[0]
    widths = np.cos(np.radians(level.grid.y))
    areas = [widths[p.window.rows].sum() * len(p.window.columns) for p in level.panels]
    assert 0.5 < min(areas) / (384 + 2 * HALO) ** 2 < max(areas) / (384 + 2 * HALO) ** 2 < 1.1
    assert [p.is_ring for p in level.panels] == [True, *[False] * (len(areas) - 2), True]


def test_a_window_across_the_antimeridian_finds_the_cells_of_both_sides():
    grid = globe(90)
    part = Patch(range(10, 20), range(-5, 5)).grid(grid)
    assert part.cell(np.array([179.0, -179.0, 0.0]), np.full(3, grid.y[10])).tolist() == [4, 5, -1]


@given(st.integers(30, 90), st.integers(30, 90), st.integers(0, 9))
def test_blocks_keep_a_plane_whatever_their_alignment(rows, columns, start):
    grid = plane(rows, columns)
    overview, window = coarser(grid, 4), Patch(range(start, rows), range(start, columns - 1))
    blocks, part = Blocks(grid, overview, window), window.grid(grid)
    values, mask = part.x + 3 * part.y[:, None], np.ones(part.shape, bool)
    above = blocks.patch.grid(overview)
    inner = np.s_[1:-1, 1:-1]
    exact = above.x + 3 * above.y[:, None]
    np.testing.assert_allclose(blocks.means(values, mask)[inner], exact[inner], atol=0.3)
    found = blocks.interpolate(exact, np.ones(exact.shape, bool))
    np.testing.assert_allclose(found[2:-2, 2:-2], values[2:-2, 2:-2], atol=1e-9)


@given(st.integers(8, 30), st.integers(1, 3))
def test_no_open_blocks_join_across_a_thin_wall(column, width):
    grid, mask = plane(40, 43), np.ones((40, 43), bool)
    mask[:, column : column + width] = False
    mask[20, 2] = False  # An islet closes nothing.
    blocks = Blocks(grid, coarser(grid, 4), Patch.whole(grid))
    is_open = blocks.open_blocks(mask, barrier=True)
    assert is_open[:, 0].all() and is_open[:, -1].all()
    west = np.where(is_open, 1.0 * (np.arange(11) < blocks.of_cell[0, column]), np.nan)
    np.testing.assert_allclose(diffused(west, 20), west)
    nearest, steps = nearest_within(mask, mask & is_open.ravel()[blocks.of_cell])
    assert np.isfinite(steps[mask]).all()
    assert ((nearest % 43 < column) == (np.arange(43) < column))[mask].all()
