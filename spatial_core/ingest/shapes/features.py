"""Reading the geometries and attributes of a vector file or a Python object, as they are."""

import json
import os
import re
import sqlite3
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError

from spatial_core.errors import InputError
from spatial_core.ingest.formats.containers import first_bytes, reading_file
from spatial_core.ingest.formats.isolation import isolated
from spatial_core.ingest.granule.limits import require_unpackable
from spatial_core.text_encoding import encoding_of

MAX_FEATURES, MAX_BYTES = 100_000, 1 << 29

_JSON_SUFFIXES = (".geojson", ".json")
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_MARKS = {".shp": b"\0\0\x27\x0a", ".fgb": b"fgb\x03", ".gpkg": b"SQLite format 3\0"}
_FORMATS = "GeoJSON, a shapefile, a GeoPackage or FlatGeobuf"


@dataclass(frozen=True, eq=False)
class Features:
    name: str  # What messages call them.
    geometries: np.ndarray  # Of shapely, with None where a feature has none.
    attributes: pd.DataFrame
    crs: CRS | None


def is_vector(given: Any) -> bool:
    """Tell a vector file or object from anything else, such as a raster or a table."""
    if not isinstance(given, str | os.PathLike):
        return _geometries_of(given) is not None
    path = Path(given).expanduser()
    suffix = path.suffix.lower()
    if suffix == ".gpkg":
        return _has_vector_layer(path)
    if suffix == ".zip":
        return bool(_zipped_shapefiles(path))
    return suffix in (*_JSON_SUFFIXES, *_SHAPEFILE_PARTS, ".fgb")


def read_features(given: Any, kind: str) -> Features:
    """Read a file or an object. Of several layers, the one of this `kind` of geometry is read."""
    if isinstance(given, str | os.PathLike):
        if "://" in str(given):
            raise InputError(f"The {kind.lower()}s are at a URL. Download the file; give its path.")
        path = _main_file(Path(given).expanduser())
        first_bytes(path, 1)  # Refuses a file that is absent or cannot be opened.
        parts = _parts_of(path)
        revision = tuple((each.stat().st_size, each.stat().st_mtime_ns) for each in parts)
        if (size := sum(size for size, _ in revision)) > MAX_BYTES:
            raise InputError(
                f"{path} has {size:,} bytes, and the limit is {MAX_BYTES:,}. Keep only the "
                "features that you need, or simplify them."
            )
        return _read_file(path.absolute(), kind, revision)
    if (geometries := _geometries_of(given)) is None:
        raise InputError(
            f"A {type(given).__name__} holds no {kind.lower()}. Give the path of {_FORMATS}, a "
            "GeoDataFrame, or a shapely geometry."
        )
    name = f"The {type(given).__name__}"
    _require_few(name, len(geometries))
    return Features(name, geometries, _attributes_of(given, len(geometries)), _crs_of(given, name))


def _geometries_of(given: Any) -> np.ndarray | None:
    if isinstance(given, shapely.Geometry):
        return np.array([given])
    if isinstance(given, pd.DataFrame | pd.Series):
        is_geopandas = hasattr(type(given), "to_crs")
        return np.asarray(given.geometry.array, object) if is_geopandas else None
    described = getattr(given, "__geo_interface__", given)
    if isinstance(described, Mapping) and isinstance(described.get("type"), str):
        try:
            own = (each.get("geometry", each) for each in described.get("features", [described]))
            return np.array([each and shapely.geometry.shape(each) for each in own], object)
        except Exception as error:  # Shapely raises whatever the nesting runs into.
            raise InputError(f"The GeoJSON object is not valid ({error}). Correct it.") from error
    listed = list(given.values()) if isinstance(given, Mapping) else given
    if isinstance(listed, list | tuple) and all(isinstance(g, shapely.Geometry) for g in listed):
        return np.array(listed, object) if listed else None
    return None


def _attributes_of(given: Any, count: int) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(given).select_dtypes(exclude=given.geometry.dtype)
        if given.index.name is None and given.index.dtype.kind in "iu":
            return frame.reset_index(drop=True)
        labels = given.index.to_flat_index().map(str)
        return frame.reset_index(drop=True).assign(**{str(given.index.name or "label"): labels})
    described = getattr(given, "__geo_interface__", given)
    if not isinstance(described, Mapping):
        return pd.DataFrame(index=range(count))
    if not isinstance(described.get("type"), str):
        return pd.DataFrame({"name": list(map(str, described))})
    features = described.get("features", [described])
    return pd.DataFrame([each.get("properties") or {} for each in features], index=range(count))


def _crs_of(given: Any, name: str) -> CRS | None:
    if isinstance(given, Mapping):
        named = given.get("crs") if isinstance(given.get("type"), str) else None
        return _parsed(named.get("properties", {}).get("name") if named else None, name)
    stated = getattr(given, "crs", None)
    return _parsed(stated if stated is None or isinstance(stated, CRS) else str(stated), name)


def _parsed(stated: Any, name: str) -> CRS | None:
    try:
        crs = None if stated is None else CRS.from_user_input(stated)
    except CRSError:
        raise InputError(
            f"{name} is in the CRS {str(stated)[:60]!r}, which is not known. Save it in EPSG:4326."
        ) from None
    # A GeoPackage names even its lack of a CRS.
    return crs if crs is not None and (crs.is_geographic or crs.is_projected) else None


def _main_file(path: Path) -> Path:
    """Return the .shp for any part of a shapefile, and any other file as it is."""
    if path.suffix.lower() not in _SHAPEFILE_PARTS[1:]:
        return path
    return path.with_suffix(".SHP" if path.suffix.isupper() else ".shp")


def _parts_of(path: Path) -> list[Path]:
    if path.suffix.lower() != ".shp":
        return [path]
    spelt = (path.with_suffix(own) for each in _SHAPEFILE_PARTS for own in (each, each.upper()))
    return [each for each in spelt if each.is_file()]


def _has_vector_layer(path: Path) -> bool:
    address = f"{path.absolute().as_uri()}?mode=ro&immutable=1"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
        kinds = {kind for (kind,) in database.execute("SELECT data_type FROM gpkg_contents")}
        return "features" in kinds and kinds.isdisjoint({"tiles", "2d-gridded-coverage"})
    return False


def _zipped_shapefiles(path: Path) -> list[str]:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        names = (name for name in archive.namelist() if not Path(name).name.startswith("."))
        return [name for name in names if name.lower().endswith(".shp")]
    return []


@lru_cache(maxsize=4)  # Each panel of a grid asks for the mask again.
def _read_file(path: Path, kind: str, revision: object) -> Features:
    ((packed, attributes, crs),) = isolated(path, _read_unguarded, path, kind)
    # A ring that is not closed is closed, and what cannot be mended is reported as no geometry.
    geometries = shapely.from_wkb(packed, on_invalid="fix")
    return Features(path.name, geometries, attributes, _parsed(crs, path.name))


def _read_unguarded(path: Path, kind: str) -> Iterator[tuple[np.ndarray, pd.DataFrame, str | None]]:
    import pyogrio

    with reading_file(path), warnings.catch_warnings(action="ignore"):
        source = _source_for_gdal(path)
        layer = _layer(path, pyogrio.list_layers(source), kind)
        described, _, packed, columns = pyogrio.raw.read(
            source, layer=layer, force_2d=True, max_features=MAX_FEATURES + 1
        )
    _require_few(path.name, len(packed))
    attributes = dict(zip(described["fields"], columns, strict=True))
    # GDAL calls any GeoJSON degrees, though it may be in the coordinates of a map with no CRS.
    crs = None if isinstance(source, bytes) and b'"crs": {' not in source else described["crs"]
    yield packed, pd.DataFrame(attributes, index=range(len(packed))), crs


def _source_for_gdal(path: Path) -> str | bytes:
    """Check that a file is what its name says, since GDAL opens formats that follow links."""
    suffix = path.suffix.lower()
    if not (start := first_bytes(path, 16)):
        raise InputError(f"{path} is empty. Export or copy it again.")
    if suffix == ".zip" and (members := _zipped_shapefiles(path)):
        if members[1:]:
            raise InputError(f"{path} holds {len(members)} shapefiles. Unpack it, and give one.")
        with zipfile.ZipFile(path) as archive, archive.open(members[0]) as member:
            size, start = sum(each.file_size for each in archive.infolist()), member.read(16)
        require_unpackable(str(path), size, path.stat().st_size)
        if start.startswith(_MARKS[".shp"]):
            return f"/vsizip/{{{path}}}/{members[0]}"
    if suffix in _MARKS and start.startswith(_MARKS[suffix]):
        if suffix == ".shp" and ".shx" not in {each.suffix.lower() for each in _parts_of(path)}:
            raise InputError(
                f"{path} has no .shx file beside it. A shapefile is several files: copy them all."
            )
        return str(path)
    if suffix in _JSON_SUFFIXES:
        return _as_plain_geojson(path)
    raise InputError(f"{path} is not {_FORMATS}, or is damaged. Save it as one of those.")


def _as_plain_geojson(path: Path) -> bytes:
    """Return GeoJSON in UTF-8, however it was saved."""
    content = path.read_bytes()
    text = content.decode(encoding_of([content]), errors="replace")
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: it is not valid JSON ({error.msg}). Export it again."
        ) from None
    if not isinstance(document, dict) or not {"type", "features"} & set(document):
        raise InputError(f"{path} is JSON, but not GeoJSON. Export it again as GeoJSON.")
    plain = json.dumps(document, ensure_ascii=False)
    if re.search(r'(?i)"crs": \{[^}]*(\{[^}]*\}[^}]*)?"type": "(link|url)', plain):
        raise InputError(f"{path} gives its CRS as a link, which is not followed. Name its code.")
    return plain.encode(errors="replace")


def _layer(path: Path, layers: np.ndarray, kind: str) -> int:
    spatial = [number for number, (_, own) in enumerate(layers) if own]
    fitting = [number for number in spatial if kind in layers[number, 1]] or spatial
    if not fitting:
        raise InputError(f"{path} holds no geometry. Export it again.")
    if fitting[1:]:
        names = layers[fitting[:20], 0]
        raise InputError(
            f"{path} has several layers: {', '.join(names)}. Save one by itself, as with "
            f"`ogr2ogr one.gpkg FILE {names[0]}`."
        )
    return fitting[0]


def _require_few(name: str, count: int) -> None:
    if count > MAX_FEATURES:
        raise InputError(
            f"{name} has over {MAX_FEATURES:,} features, which is the limit. Split it."
        )
