import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import CRS
from scipy import ndimage

from spatial_core.geometry.blocks import colour, footprint
from spatial_core.geometry.grid import EARTH_RADIUS_KM, Grid
from spatial_core.geometry.lattice import IcosahedralLattice, RasterLattice
from spatial_core.geometry.mesh import Elements
from spatial_core.geometry.meshing import Domain, coarsen, fine_mesh, tent_basis, without_creases
from spatial_core.geometry.tiling import shifted_tilings
from spatial_core.models.spde import Spde

SINUSOIDAL = CRS("+proj=sinu +R=6371007.181")
GLOBE = Grid(np.arange(2.5, 360, 5), np.arange(87.5, -90, -5), CRS(4326))
LATTICES = [
    RasterLattice.on(Grid(np.arange(40.0), np.arange(30.0), None), 20, 15),
    RasterLattice.on(Grid(-1e7 + 1e3 * np.arange(40), 4e6 - 1e3 * np.arange(30), SINUSOIDAL), 0, 0),
    IcosahedralLattice(GLOBE, 12),
]


@st.composite
def meshes(draw):
    lattice = draw(st.sampled_from(LATTICES))
    noise = np.random.default_rng(draw(st.integers(0, 999))).normal(size=lattice.grid.shape)
    blobs = ndimage.gaussian_filter(noise, draw(st.sampled_from([0.5, 3])))
    mask = blobs >= np.quantile(blobs, draw(st.sampled_from([0, 0.3, 0.8])))
    domain = Domain(lattice, mask, draw(st.booleans()))
    return domain, fine_mesh(domain, np.zeros(0, int), 1)


def random_precision(mesh, seed=0):
    parameters = np.random.default_rng(seed).normal(0, 0.3, (mesh.size, 4))
    parameters[:, 1] += np.log(4 * mesh.spacing)
    spde = Spde(mesh.elements)
    return parameters, spde.stencil.wide(spde.precision(parameters))


def assert_apart(blocks, groups, precision):
    assert sorted(np.concatenate(groups)) == list(range(len(blocks)))
    entries = precision.tocoo()
    for group in groups:
        owner = np.full(precision.shape[0], -1)
        for number in group:
            assert (owner[blocks[number].inner] == -1).all()
            owner[blocks[number].inner] = number
        first, second = owner[entries.row], owner[entries.col]
        assert not ((first != second) & (first >= 0) & (second >= 0)).any()


@given(meshes(), st.integers(16, 300))
def test_tiles_cover_the_mesh_and_one_colour_never_touches(built, tile_vertices):
    _, mesh = built
    _, precision = random_precision(mesh)
    for tiling in shifted_tilings(mesh, tile_vertices):
        covered = np.concatenate([tile.inner for tile in tiling.tiles])
        np.testing.assert_array_equal(np.sort(covered), np.arange(mesh.size))
        assert_apart(tiling.tiles, tiling.colours, precision)
        assert ((tiling.weight > 0) & (tiling.weight <= 1)).all()


@given(meshes(), st.integers(5, 14), st.integers(0, 3))
def test_footprints_of_one_colour_share_no_vertex_and_no_parameter(built, spacing, halo):
    _, mesh = built
    basis = tent_basis(mesh, spacing)
    np.testing.assert_allclose(basis.sum(axis=1), 1)
    tents = basis.tocsc()
    blocks = [footprint(mesh, part, halo) for part in np.split(tents.indices, tents.indptr[1:-1])]
    groups = colour(blocks, mesh.size)
    parameters, precision = random_precision(mesh)
    assert_apart(blocks, groups, precision)
    for group in groups:
        for node in group:
            assert set(basis[blocks[node].region].indices) & set(group) == {node}
    block = blocks[len(blocks) // 2]
    shapes, boundary = mesh.elements.shapes[block.triangles], mesh.elements.boundary[block.region]
    local = Spde(Elements(block.corners(mesh), shapes, boundary))
    rows = local.stencil.wide(local.precision(parameters[block.region]))[: block.size]
    np.testing.assert_allclose(
        rows.toarray(), precision[block.inner][:, block.region].toarray(), atol=1e-9
    )
    assert rows.nnz == precision[block.inner].nnz


@given(meshes(), st.sampled_from([2, 3]), st.integers(0, 2))
def test_a_coarser_mesh_nests(built, ratio, margin):
    domain, fine = built
    coarse, refinement = coarsen(domain, fine, ratio, margin)
    np.testing.assert_allclose(refinement.sum(axis=1), 1)
    lifted = refinement @ fine.lattice.layout(coarse.vertices)
    np.testing.assert_allclose(lifted, fine.lattice.layout(fine.vertices), atol=0.05)
    # The sampler stores PᵀQP on the coarse precision's pattern.
    pattern = Spde(coarse.elements).stencil
    restricted = (refinement.T @ abs(random_precision(fine)[1]) @ refinement).tocsr()
    assert pattern.widen(restricted).sum() == pytest.approx(restricted.sum())


@given(meshes(), st.sampled_from([2, 3]))
def test_a_rounded_refinement_stays_on_the_coarser_patterns(built, outer_ratio):
    domain, fine = built
    middle, creased = coarsen(domain, fine, 3)
    coarse, outer = coarsen(domain, middle, outer_ratio)
    refinement = without_creases(fine, creased)
    np.testing.assert_allclose(refinement.sum(axis=1), 1)
    for mesh, lift, matrix in (
        (middle, refinement, abs(random_precision(fine)[1])),
        (coarse, refinement @ outer, fine.adjacency.astype(float)),
    ):
        restricted = (lift.T @ matrix @ lift).tocsr()
        assert np.count_nonzero(Spde(mesh.elements).stencil.widen(restricted)) == restricted.nnz


def test_rounding_takes_the_creases_out_of_a_smooth_field():
    lattice = LATTICES[0]
    domain = Domain(lattice, np.ones(lattice.grid.shape, bool), False)
    fine = fine_mesh(domain, np.zeros(0, int), 3)
    middle, creased = coarsen(domain, fine, 3)
    bowl = (lattice.positions(middle.vertices) ** 2).sum(axis=1)
    inside = fine.interpolation(domain.cells)

    def unevenness(refinement):
        values = (inside @ refinement @ bowl).reshape(lattice.grid.shape)
        return ndimage.laplace(values)[1:-1, 1:-1].std()

    assert unevenness(without_creases(fine, creased)) < 0.2 * unevenness(creased)


def test_every_vertex_is_deep_in_one_of_the_three_tilings_and_slivers_are_merged():
    grid = Grid(np.arange(150.0), np.arange(130.0), None)
    domain = Domain(RasterLattice.on(grid, 0, 0), np.ones(grid.shape, bool), False)
    tilings = shifted_tilings(fine_mesh(domain, np.zeros(0, int), 0), 900)
    assert len(tilings) == 3
    assert np.max([tiling.weight for tiling in tilings], axis=0).min() > 0.7
    assert min(tile.size for tiling in tilings for tile in tiling.tiles) >= 900 // 16


def test_the_icosahedral_mesh_has_the_earths_area_and_finds_poles_and_antimeridian():
    lattice = IcosahedralLattice(GLOBE, 24)
    mesh = fine_mesh(Domain(lattice, np.ones(GLOBE.shape, bool), False), np.zeros(0, int), 0)
    assert Spde(mesh.elements).mass.sum() == pytest.approx(4 * np.pi * EARTH_RADIUS_KM**2, rel=2e-3)
    lon, lat = np.array([0, 77, 180, -180, 36, 359.9]), np.array([90, -90, 3, 3, -26.565, 40])
    found = mesh.interpolation(lattice.points(lon, lat)) @ lattice.positions(mesh.vertices)
    np.testing.assert_allclose(found, GLOBE.positions(lon, lat), atol=4)


def test_a_small_hole_is_meshed_over_and_a_large_one_is_not():
    grid = Grid(np.arange(50.0), np.arange(50.0), None)
    mask = np.ones(grid.shape, bool)
    mask[10:14, 10:14] = mask[25:40, 25:40] = False
    mesh = fine_mesh(Domain(RasterLattice.on(grid, 0, 0), mask, True), np.zeros(0, int), 0)
    assert mesh.interpolation(mesh.lattice.points(np.array([11.5]), np.array([11.5]))).nnz
    with pytest.raises(ValueError, match="outside the mesh"):
        mesh.interpolation(mesh.lattice.points(np.array([32.0]), np.array([32.0])))


def test_margins_off_the_globe_borrow_sound_shapes():
    grid = Grid(-2.0e7 + 5e3 * np.arange(60), 6e5 - 5e3 * np.arange(60), SINUSOIDAL)
    on_globe = np.isfinite(grid.to_lonlat(*np.meshgrid(grid.x, grid.y))[0])
    assert not on_globe.all()
    domain = Domain(RasterLattice.on(grid, 40, 30), on_globe, False)
    coarse, _ = coarsen(domain, fine_mesh(domain, np.zeros(0, int), 3), 4, 3)
    np.testing.assert_allclose(np.abs(np.linalg.det(coarse.elements.shapes)), 400, rtol=0.01)
