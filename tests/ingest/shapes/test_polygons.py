"""Polygons as people save them, and the cells that they cover."""

import json
import shutil
import zipfile

import geopandas as gpd
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from pyproj import CRS, Geod

from spatial_core import InputError, SpatialCoreWarning
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.granule.read_request import Hints
from spatial_core.ingest.shapes.cover import cells_under, in_cells, shares_covered, window_of
from spatial_core.ingest.shapes.points import read_points
from spatial_core.ingest.shapes.polygons import read_polygons

LONLAT = CRS.from_epsg(4326)
GRID = Grid(10.05 + 0.1 * np.arange(20), 51.95 - 0.1 * np.arange(20), LONLAT)
SINUSOIDAL = "+proj=sinu +R=6371007.181"
WITH_LAKE = shapely.Point(11, 51).buffer(0.6).difference(shapely.box(10.8, 50.8, 11.2, 51.2))
BASINS = gpd.GeoDataFrame(
    {"area": [1.5, 2.5], "NAME": ["Großer Bach", "007"]},
    geometry=[WITH_LAKE, shapely.box(10.1, 50.1, 10.35, 50.3)],
    crs=4326,
)


def shares(given, grid):
    found = np.zeros(grid.shape)
    for shape in in_cells(read_polygons(given), grid):
        if window := window_of(np.array([shape]), tuple(slice(0, side) for side in grid.shape)):
            found[window] += shares_covered(shape, window)
    return found


def exact_shares(shape, grid):
    x, y = np.meshgrid(grid.x, grid.y)
    cells = shapely.box(x - grid.dx / 2, y - grid.dy / 2, x + grid.dx / 2, y + grid.dy / 2)
    return shapely.area(shapely.intersection(cells, shape)) / shapely.area(cells)


def save(kind, folder):
    frame = BASINS.to_crs(kind[1])
    frame.to_file(path := folder / f"Einzugsgebiete [é].{kind[0]}")
    return path


@pytest.mark.parametrize(
    "kind",
    [("geojson", 4326), ("geojson", 25832), ("shp", 3035), ("gpkg", SINUSOIDAL), ("fgb", 3857)],
)
def test_every_format_and_crs_gives_the_same_cells_and_names(kind, tmp_path):
    path = save(kind, tmp_path)
    assert sorted(read_polygons(path).names) == ["007", "Großer Bach"]
    expected = exact_shares(BASINS.union_all(), GRID)
    np.testing.assert_allclose(shares(path, GRID), expected, atol=0.02)


def test_a_zipped_shapefile_and_any_of_its_parts_read_as_it_does(tmp_path):
    path = save(("shp", 3035), tmp_path)
    with zipfile.ZipFile(tmp_path / "basins.zip", "w") as archive:
        for part in tmp_path.glob("Einzug*"):
            archive.write(part, f"download/{part.name}")
        archive.writestr("__MACOSX/download/._basins.shp", "resource fork")
    found = {
        read_polygons(own).sha256 for own in (path, path.with_suffix(".dbf"), archive.filename)
    }
    assert len(found) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_geojson_reads_in_any_encoding(encoding, tmp_path):
    text = json.dumps(json.loads(BASINS.to_json()), ensure_ascii=False, indent=1)
    (path := tmp_path / "basins.JSON").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_polygons(path).names == ["Großer Bach", "007"]


def test_python_objects_are_named_as_far_as_they_can_be():
    assert read_polygons(BASINS).names == ["Großer Bach", "007"]
    assert read_polygons(BASINS.set_index("NAME").geometry).names == ["Großer Bach", "007"]
    assert read_polygons(BASINS.__geo_interface__).names == ["Großer Bach", "007"]
    assert read_polygons(BASINS, label="area").names == ["1.5", "2.5"]
    assert read_polygons({"lake": WITH_LAKE}).names == ["lake"]
    assert read_polygons(WITH_LAKE).names == ["polygon 1"]
    with pytest.raises(InputError, match=r"no column 'size'.*area, NAME"):
        read_polygons(BASINS, label="size")


@given(st.lists(st.tuples(st.floats(9.5, 12.5), st.floats(49.5, 52.5)), min_size=3, max_size=8))
def test_shares_match_exact_intersections(corners):
    shape = shapely.MultiPoint(corners).convex_hull.buffer(0.01, quad_segs=1)
    exact = exact_shares(shape, GRID)
    np.testing.assert_allclose(shares(shape, GRID), exact, atol=0.04)
    touched = cells_under(read_polygons(shape), GRID)
    assert touched[exact > 0.01].all() and not touched[exact == 0].any()


def test_a_box_on_the_cells_edges_takes_only_the_cells_inside():
    cells = cells_under(read_polygons(shapely.box(10.2, 50.2, 10.7, 50.5)), GRID)
    assert cells.sum() == 15


def test_a_polygon_far_smaller_than_a_cell_has_that_cell():
    pond = shapely.Point(10.52, 51.03).buffer(1e-5)
    assert np.argwhere(shares(pond, GRID)).tolist() == [[9, 5]]


@pytest.mark.parametrize("west", [-180, 0, 170])
def test_a_polygon_across_the_antimeridian_finds_its_cells(west):
    grid = Grid(west + 0.5 + np.arange(20 if west == 170 else 360), np.arange(-19.5, -10), LONLAT)
    halves = shapely.MultiPolygon(
        [shapely.box(178, -18, 180, -16), shapely.box(-180, -18, -177, -16)]
    )
    projected = gpd.GeoSeries([shapely.box(178, -18, 183, -16).segmentize(0.1)], crs=4326).to_crs(
        32760
    )
    expected = (np.abs((grid.x - 180.5 + 180) % 360 - 180) < 2.5) & (np.abs(grid.y + 17) < 1)[
        :, None
    ]
    for fiji in (halves, projected, shapely.box(178, -18, 183, -16)):
        np.testing.assert_allclose(shares(fiji, grid), expected, atol=0.01)
        assert read_polygons(fiji).box() == pytest.approx((178, -18, 183, -16), abs=1e-3)
    with pytest.warns(SpatialCoreWarning, match="cross the antimeridian"):
        np.testing.assert_allclose(shares(shapely.box(178, -18, -177, -16), grid), expected)


def test_a_cap_round_the_pole_has_its_area_on_either_kind_of_grid():
    cap = gpd.GeoSeries([shapely.Point(0, 0).buffer(1e6, quad_segs=64)], crs=6931)  # Equal area.
    polygons = read_polygons(cap)
    assert polygons.areas_km2() == pytest.approx(np.pi * 1e6, rel=0.01)
    axis = np.arange(-1.5e6, 1.5e6, 5e4) + 2.5e4
    for grid in (
        Grid(np.arange(0.5, 360), np.arange(70.25, 90, 0.5), LONLAT),
        Grid(axis, axis, CRS(3413)),
    ):
        area = shares(cap, grid) * grid.cell_areas(*np.meshgrid(grid.x, grid.y))
        assert area.sum() == pytest.approx(polygons.areas_km2()[0], rel=0.01)


def test_areas_are_those_on_the_sphere():
    sphere = Geod(a=6371008.8, f=0)
    expected = [
        abs(sphere.geometry_area_perimeter(shapely.orient_polygons(g).segmentize(0.01))[0])
        for g in BASINS.geometry
    ]
    assert read_polygons(BASINS).areas_km2() * 1e6 == pytest.approx(expected, rel=1e-4)


def test_rings_that_only_touch_and_parts_that_overlap_are_no_fault():
    traced = shapely.from_wkt("POLYGON ((0 0, 1 0, 1 1, 2 1, 2 2, 1 2, 1 1, 0 1, 0 0))")
    overlapping = shapely.MultiPolygon([shapely.box(0, 0, 2, 1), shapely.box(1, 0, 3, 1)])
    assert shapely.area(read_polygons([traced, overlapping]).shapes).tolist() == [2, 3]


@pytest.mark.parametrize(
    ("wkt", "message"),
    [
        (
            "POLYGON ((0 0, 2 2, 2 0, 0 1, 0 0))",
            "not a valid polygon.*Self-intersection.*make_valid",
        ),
        ("POLYGON ((0 0, 1 1, 2 2, 0 0))", "no area"),
        ("LINESTRING (0 0, 1 1)", "LineString, not a polygon"),
        ("POINT (0 0)", "--points"),
        ("POLYGON EMPTY", "holds no polygon"),
        ("POLYGON ((5e5 5e6, 6e5 5e6, 6e5 6e6, 5e5 5e6))", "not longitude and latitude.*CRS"),
    ],
)
def test_bad_polygons_are_refused(wkt, message):
    with pytest.raises(InputError, match=message):
        in_cells(read_polygons(shapely.from_wkt(wkt)), GRID)


def test_bad_files_are_refused_by_name(tmp_path):
    shapefile, package = save(("shp", 3035), tmp_path), save(("gpkg", 4326), tmp_path)
    BASINS.to_file(package, layer="others")
    shutil.copy(shapefile, tmp_path / "lone.shp")
    linked = {"type": "link", "properties": {"href": "file:///absent"}}
    files = {
        "cut.geojson": (BASINS.to_json()[:200], "not valid JSON"),
        "empty.geojson": ("", "is empty"),
        "none.geojson": ('{"type": "FeatureCollection", "features": []}', "holds no"),
        "list.json": ("[1, 2]", "not GeoJSON"),
        "link.geojson": (json.dumps(json.loads(BASINS.to_json()) | {"crs": linked}), "a link"),
        "other.shp": ("<OGRVRTDataSource></OGRVRTDataSource>", "is not GeoJSON, a shapefile"),
        "lone.shp": (None, "no .shx"),
        "absent.gpkg": (None, "does not exist"),
        package.name: (None, "several layers"),
    }
    for name, (content, message) in files.items():
        if content is not None:
            (tmp_path / name).write_text(content)
        with pytest.raises(InputError, match=message) as refusal:
            read_polygons(tmp_path / name)
        assert name in str(refusal.value)


def test_points_come_from_tables_files_and_pairs(tmp_path):
    towers = gpd.GeoDataFrame(
        {"site": ["a", "b"]}, geometry=shapely.points([(10.52, 51.03), (11.01, 50.27)]), crs=4326
    )
    towers.to_crs(25832).to_file(tmp_path / "towers.gpkg")
    rows = "Station;Breite;Länge;date;t\na;51,03;10,52;2024-06-01;1\n"
    rows += "a;51,03;10,52;2024-06-02;2\nb;50,27;11,01;2024-06-01;3\n"
    (tmp_path / "towers.csv").write_text(rows)
    pairs = {"a": (10.52, 51.03), "b": (11.01, 50.27)}
    for own in (towers, tmp_path / "towers.gpkg", tmp_path / "towers.csv", pairs):
        points = read_points(own, None, Hints())
        assert (points.names, points.cells(GRID).tolist()) == (["a", "b"], [185, 350])
    assert read_points((-3.5, 40.25), None, Hints()).names == ["40.2500N 3.5000W"]
    (tmp_path / "empty.csv").write_text("name,lon,lat\n")
    for own, message in (
        (tmp_path / "empty.csv", "empty.csv has no row"),
        (BASINS, "--area"),
        ([1, 2, 3], "pairs"),
    ):
        with pytest.raises(InputError, match=message):
            read_points(own, None, Hints())
