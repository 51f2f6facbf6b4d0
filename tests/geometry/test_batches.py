import numpy as np
import pytest
from pyproj import CRS

from spatial_core.geometry.batches import batched
from spatial_core.geometry.grid import Grid
from spatial_core.geometry.lattice import IcosahedralLattice, RasterLattice
from spatial_core.geometry.meshing import Domain, fine_mesh
from spatial_core.geometry.tiling import shifted_tilings
from spatial_core.linalg.lanes.dissection import dissect
from spatial_core.linalg.lanes.factor import LaneFactor
from spatial_core.linalg.lanes.packing import in_lanes
from spatial_core.linalg.lanes.sparse import gram
from spatial_core.linalg.stencil import Stencil
from spatial_core.models.spde import LaneSpde, Spde


def build(kind):
    if kind == "sphere":
        grid = Grid(np.arange(-177.5, 180, 5), np.arange(-87.5, 90, 5), CRS(4326))
        domain = Domain(IcosahedralLattice(grid, 16), np.ones(grid.shape, bool), False)
    else:
        grid = Grid(np.arange(70.0), np.arange(60.0), None)
        mask = np.ones(grid.shape, bool)
        if kind == "split coast":
            mask[:50, 30] = mask[25, 10:] = False
        domain = Domain(RasterLattice.on(grid, 0, 0), mask, kind == "split coast")
    return fine_mesh(domain, np.zeros(0, int), 0)


@pytest.mark.parametrize("kind", ["plane", "split coast", "sphere"])
def test_each_lane_holds_its_own_blocks_precision(kind):
    mesh = build(kind)
    parameters = np.random.default_rng(0).normal(0, 0.2, (mesh.size, 4))
    parameters[:, 1] += np.log(4 * mesh.spacing)
    whole = Spde(mesh.elements)
    precision = whole.stencil.wide(whole.precision(parameters))
    tiles = shifted_tilings(mesh, 150)[1].tiles
    for start in range(0, len(tiles), 7):
        blocks = tiles[start : start + 7]
        batch = batched(mesh, list(range(len(blocks))), blocks, 8)
        template = batch.template
        stencil = Stencil(template.triangles, template.size, len(template.steps))
        shapes = batch.shapes(mesh)
        boundary = in_lanes(mesh.elements.boundary, batch.vertices)
        spde = LaneSpde(stencil, template.triangles, shapes, boundary)
        values = gram(stencil, spde.root(in_lanes(parameters, batch.vertices)))
        fronts = dissect(*stencil.wide_pattern, template.steps)
        found = LaneFactor(fronts, values, batch.active, np.float32).log_determinant
        expected = [np.linalg.slogdet(precision[b.inner][:, b.inner].toarray())[1] for b in blocks]
        np.testing.assert_allclose(found, np.pad(expected, (0, 8 - len(blocks))), atol=1e-4)
        assert sorted(batch.inner) == sorted(np.concatenate([block.inner for block in blocks]))
        # Coasts and the icosahedron's edges must not undo the saving.
        assert len(template.steps) < 2 * max(block.size for block in blocks)


def test_whole_tiles_share_one_template_with_no_waste():
    mesh = build("plane")
    tiles = sorted(shifted_tilings(mesh, 100)[0].tiles, key=lambda tile: -tile.region.size)
    first, second = (batched(mesh, [0] * 8, tiles[n : n + 8], 8) for n in (0, 8))
    assert first.active.all()
    assert first.template is second.template
