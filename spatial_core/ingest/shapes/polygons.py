"""Checked and named polygons, and where they lie on the globe."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from pyproj import CRS, Transformer

from spatial_core.errors import InputError, warn
from spatial_core.geometry.grid import EARTH_RADIUS_KM
from spatial_core.ingest.granule.positions import LONLAT, joint_extent, units_per_degree
from spatial_core.ingest.granule.record import Bounds
from spatial_core.ingest.shapes.features import read_features
from spatial_core.ingest.shapes.names import names_in

# An edge is straight in its own CRS, and bends in another. Pieces this short hardly do.
EDGE_DEGREES = 0.05
# An edge that spans more longitude than this, but not all, goes the short way round.
_WIDEST_EDGE_DEGREES = 270
_POLYGON = shapely.GeometryType.POLYGON


@dataclass(frozen=True, eq=False)
class Polygons:
    source: str  # What messages call them.
    names: list[str]
    shapes: np.ndarray  # Valid polygons of shapely, in `crs`.
    crs: CRS | None
    # By their numbers, those that would cross the antimeridian if they are in degrees, unwrapped.
    crossing: Mapping[int, shapely.Geometry] = field(default_factory=dict)

    @property
    def sha256(self) -> str:
        stated = b"" if self.crs is None else self.crs.to_wkt().encode()
        return hashlib.sha256(b"".join([stated, *shapely.to_wkb(self.shapes)])).hexdigest()

    @cached_property
    def in_degrees(self) -> np.ndarray:
        """The shapes in longitude and latitude. One across the antimeridian runs past ±180°."""
        if self.crs is None or (self.crs.is_geographic and self.crs.equals(LONLAT, True)):
            west, south, east, north = shapely.total_bounds(self.shapes)
            if max(-west, east) > 540 or max(-south, north) > 90.001:
                raise InputError(
                    f"{self.source} runs from ({west:g}, {south:g}) to ({east:g}, {north:g}), "
                    "which is not longitude and latitude. Swap the two if they are swapped, or "
                    "state its CRS, as with a .prj file or a GeoDataFrame's set_crs."
                )
            shapes = self.shapes.copy()
            for number, unwrapped in self.crossing.items():
                shapes[number] = unwrapped
                warn(
                    f"{self.source}: {self.names[number]!r} is taken to cross the antimeridian, "
                    "and not to go round the globe."
                )
            return shapes
        to_degrees = Transformer.from_crs(self.crs, LONLAT, always_xy=True)
        whole = [self.crossing.get(number, own) for number, own in enumerate(self.shapes)]
        dense = shapely.segmentize(whole, EDGE_DEGREES * units_per_degree(self.crs))
        found = shapely.transform(dense, to_degrees.transform, interleaved=False)
        if not np.isfinite(shapely.get_coordinates(found)).all():
            raise InputError(
                f"{self.source} lies partly off the Earth in its CRS, {self.crs.name}. Check that "
                "CRS, or cut the polygons to the globe."
            )
        return np.array([_mended(_unwrapped(each, 180)) for each in found])

    @property
    def is_on_globe(self) -> bool:
        """Whether they have a CRS, or could be in degrees. Others may lie on a map's own plane."""
        west, south, east, north = shapely.total_bounds(self.shapes)
        return self.crs is not None or (max(-west, east) <= 360 and max(-south, north) <= 90)

    def box(self) -> Bounds:
        """Return the west, south, east and north of all. Across the antimeridian, east > 180."""
        parts = shapely.bounds(shapely.get_parts(self.in_degrees))
        # The first and last of each degree of longitude are enough to trace them all.
        keys = np.floor(parts[:, [0, 2]]) @ (1000, 1)
        merged = [
            (*parts[keys == key, :2].min(axis=0), *parts[keys == key, 2:].max(axis=0))
            for key in np.unique(keys)
        ]
        found = joint_extent(merged, geographic=True)
        assert found is not None
        west, south, east, north = found
        south, north = max(south, -90), min(north, 90)
        return (-180, south, 180, north) if east - west > 355 else (west, south, east, north)

    def areas_km2(self) -> np.ndarray:
        """Return each polygon's area on the sphere."""

        def equal_area(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return np.radians(lon), np.sin(np.radians(lat))

        dense = shapely.segmentize(self.in_degrees, 10 * EDGE_DEGREES)
        flat = shapely.transform(dense, equal_area, interleaved=False)
        return EARTH_RADIUS_KM**2 * shapely.area(flat)


def read_polygons(given: Any, label: str | None = None) -> Polygons:
    """Read a vector file, a GeoDataFrame or geometries. `label` is the column that names them."""
    features = read_features(given, "Polygon")
    source, geometries = features.name, features.geometries
    names = names_in(features.attributes, source, label)
    names = [name or f"polygon {number}" for number, name in enumerate(names, 1)]
    absent = shapely.is_missing(geometries) | shapely.is_empty(geometries)
    if absent.all():
        raise InputError(f"{source} holds no polygon. Export it again with its geometries.")
    if absent.any():
        warn(
            f"{source}: {absent.sum():,} of its features have no geometry and are left out, such "
            f"as {names[absent.argmax()]!r}."
        )
    names = [name for name, is_absent in zip(names, absent, strict=True) if not is_absent]
    shapes, crossing = [], {}
    for number, (name, geometry) in enumerate(zip(names, geometries[~absent], strict=True)):
        shape = _polygonal(geometry, subject := f"{source}: {name!r}")
        if (unwrapped := _across_antimeridian(shape, features.crs)) is not None:
            crossing[number] = _valid(unwrapped, subject)
        shapes.append(_valid(shape, subject) if unwrapped is None else _mended(shape))
    return Polygons(source, names, np.array(shapes), features.crs, crossing)


def _polygonal(geometry: shapely.Geometry, subject: str) -> shapely.Geometry:
    if not np.isfinite(shapely.get_coordinates(geometry)).all():
        raise InputError(f"{subject} has a coordinate that is not a number. Correct it.")
    if not (parts := _polygons_in(shapely.force_2d(geometry))).size:
        remedy = "Give points with --points" if "Point" in geometry.geom_type else "Buffer it"
        raise InputError(f"{subject} is a {geometry.geom_type}, not a polygon. {remedy}.")
    return shapely.multipolygons(parts)


def _across_antimeridian(shape: shapely.Geometry, crs: CRS | None) -> shapely.Geometry | None:
    """Return a shape unwrapped, if it may be in degrees and has an edge that jumps across."""
    west, south, east, north = shape.bounds
    in_degrees = (
        max(-west, east, -4 * south, 4 * north) <= 360 if crs is None else crs.is_geographic
    )
    if not in_degrees or east - west <= _WIDEST_EDGE_DEGREES:
        return None
    unwrapped = _unwrapped(shape, _WIDEST_EDGE_DEGREES)
    return None if np.array_equal(*map(shapely.get_coordinates, (shape, unwrapped))) else unwrapped


def _valid(shape: shapely.Geometry, subject: str) -> shapely.Geometry:
    """Refuse rings that cross. Those that only touch, as traced cells' do, are mended."""
    for part in shapely.get_parts(shape):
        mended = _mended(part)
        if not mended.area or abs(mended.area - part.area) > 1e-3 * mended.area:
            cause = shapely.is_valid_reason(part) if mended.area else "it has no area"
            raise InputError(
                f"{subject} is not a valid polygon ({cause}). Mend it, as with QGIS's Fix "
                "geometries or shapely's make_valid."
            )
    return _mended(shape)


def _polygons_in(geometry: shapely.Geometry) -> np.ndarray:
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return parts[(shapely.get_type_id(parts) == _POLYGON) & ~shapely.is_empty(parts)]


def _mended(shape: shapely.Geometry) -> shapely.Geometry:
    if shape.is_valid:
        return shape
    return shapely.make_valid(shape, method="structure", keep_collapsed=False)


def _unwrapped(shape: shapely.Geometry, widest: float) -> shapely.Geometry:
    """Make longitudes continuous along each ring, and close a ring that circles a pole over it."""

    def ring(points: np.ndarray) -> np.ndarray:
        steps = np.diff(points[:, 0])
        jumps = np.where((np.abs(steps) > widest) & (np.abs(steps) < 360 - 1e-6), np.sign(steps), 0)
        points = points - 360 * np.outer(np.r_[0, jumps.cumsum()], (1, 0))
        if not jumps.sum():
            return points
        pole = np.copysign(90, points[:, 1].mean())
        return np.vstack([points, (points[-1, 0], pole), (points[0, 0], pole), points[0]])

    parts = []
    for part in shapely.get_parts(shape):
        outer, *holes = (ring(shapely.get_coordinates(each)) for each in shapely.get_rings(part))
        middle = (outer[:, 0].min() + outer[:, 0].max()) / 2
        holes = [own - (360 * np.round((own[:, 0].mean() - middle) / 360), 0) for own in holes]
        parts.append(shapely.Polygon(outer, holes))
    return shapely.multipolygons(parts)
