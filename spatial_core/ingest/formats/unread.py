"""Recognising the formats that are not read, to say what a file is and how to convert it."""

import re
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from spatial_core.errors import InputError

SHAPES_REMEDY = (
    "Save points as a table, with `ogr2ogr -t_srs EPSG:4326 -lco GEOMETRY=AS_WKT points.csv FILE`. "
    "Polygons serve as a --mask or an --area; for a covariate, burn them with gdal_rasterize."
)
_SAVE_AS = "Save it as netCDF, GeoTIFF or CSV."
_SQLITE = b"SQLite format 3\0"
_ENVI_SUFFIXES = (".img", ".dat", ".bin", ".envi", ".bsq", ".bil", ".bip")
_BOM = rb"(\xef\xbb\xbf)?\s*"
# A bulletin's heading may come first. The edition's number tells a message from the word.
_BULLETIN = rb"[\0-\x7f]{0,200}?"

# What a file's first bytes match, what it then is, and the remedy.
_FORMATS = (
    (
        _BULLETIN + rb"GRIB...[\x01\x02]",
        "GRIB, which is not read",
        "Convert it to GeoTIFF with `gdal_translate FILE out.tif`, or to netCDF with "
        "`cdo -f nc copy FILE out.nc`.",
    ),
    (
        _BULLETIN + rb"BUFR...[\x02-\x04]",
        "BUFR, which is not read",
        "Decode it, for example with pdbufr, and save the positions, times and values as CSV.",
    ),
    (rb"\0\0\x27\x0a\0{20}", "part of a shapefile, which is not read", SHAPES_REMEDY),
    (rb"fgb\x03fgb", "FlatGeobuf, which is not read", SHAPES_REMEDY),
    (
        _BOM + rb'\x1e?\{.*?"type"\s*:\s*"(Feature(Collection)?|(Multi)?(Point|Polygon)|Topology)"',
        "GeoJSON, which is not read",
        SHAPES_REMEDY,
    ),
    (_BOM + rb"(<\?xml[^>]*>\s*)?<(kml|gpx)\b", "KML or GPX, which is not read", SHAPES_REMEDY),
    (
        _BOM + rb"<VRTDataset",
        "a GDAL virtual raster, which is not read",
        "Convert it with `gdal_translate FILE out.tif`.",
    ),
    (
        _BOM + rb"(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?(?i:<(!doctype html|html|head|body)\b)",
        "not netCDF, HDF or GeoTIFF but a web page; a failed download often leaves a login page",
        "Download it again while logged in; for NASA's archives, put your Earthdata login in "
        "~/.netrc.",
    ),
    (
        _BOM + rb"((<\?xml[^>]*>\s*)?<(\w+:)?(Error|(Service)?ExceptionReport)\b|Error \{"
        rb"|HTTP Basic: Access denied)",
        "a server's error message, left by a failed download",
        "Open it as text to see the cause, and download it again.",
    ),
    (
        rb"version https://git-lfs",
        "a Git LFS pointer, and not the file that it stands for",
        "Fetch the file with `git lfs pull`.",
    ),
    (
        rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
        "an Excel spreadsheet or another Office document",
        "Save the table as CSV.",
    ),
    (rb"%PDF-", "a PDF document", "Give the data as netCDF, GeoTIFF or CSV."),
    (
        rb"\x89PNG\r\n|\xff\xd8\xff|GIF8[79]a",
        "a picture, whose colours are no measurements",
        "Give the data that it shows, as netCDF or GeoTIFF.",
    ),
    (
        rb".{257}ustar[\0 ]|7z\xbc\xaf\x27\x1c|Rar!\x1a\x07",
        "a tar, 7-Zip or RAR archive",
        "Unpack it, and give the folder.",
    ),
    (rb"\x1f\x9d", "packed by Unix compress", "Unpack it with `gzip -d`."),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file, which is not read", _SAVE_AS),
    (rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]", "an R data file, which is not read", _SAVE_AS),
    (rb"\x93NUMPY", "a NumPy array, which has no coordinates", _SAVE_AS),
    (rb"ARROW1\0\0", "an Arrow or Feather table, which is not read", "Save it as Parquet or CSV."),
)


def refuse_unread_format(path: Path, start: bytes) -> None:
    """Refuse a file whose first bytes, `start`, show a format that is not read."""
    for pattern, what, remedy in _FORMATS:
        if re.match(pattern, start, re.DOTALL):
            raise InputError(f"{path.name} is {what}. {remedy}")
    if start.startswith(_SQLITE):
        _require_one_raster(path)
    if path.suffix.lower() in _ENVI_SUFFIXES and not start.startswith(b"EHFA") and _is_envi(path):
        raise InputError(
            f"{path.name} is an ENVI raster, which is not read. Convert it with "
            "`gdal_translate FILE out.tif`."
        )


def _is_envi(path: Path) -> bool:
    """Return whether an ENVI header lies beside a file, whose own bytes are bare numbers."""
    for header in (path.with_suffix(".hdr"), path.with_name(f"{path.name}.hdr")):
        if header.is_file():
            with suppress(OSError), header.open("rb") as file:
                return file.read(4) == b"ENVI"
    return False


def _require_one_raster(path: Path) -> None:
    """Refuse an SQLite file that is not a GeoPackage of one raster. GDAL reports any damage."""
    address = f"{path.absolute().as_uri()}?mode=ro&immutable=1"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
        tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        if ("gpkg_contents",) not in tables:
            raise InputError(f"{path.name} is an SQLite database, which is not read. {_SAVE_AS}")
        layers = database.execute("SELECT table_name, data_type FROM gpkg_contents").fetchall()
        rasters = [name for name, kind in layers if kind in ("tiles", "2d-gridded-coverage")]
        if not rasters:
            raise InputError(
                f"{path.name} is a GeoPackage of vector features, and only one that holds a raster "
                f"is read. {SHAPES_REMEDY}"
            )
        if len(rasters) > 1:
            raise InputError(
                f"{path.name} is a GeoPackage of {len(rasters)} rasters. Save one by itself, as "
                f"with `gdal_translate GPKG:FILE:{rasters[0]} out.tif`."
            )
        if path.suffix.lower() != ".gpkg":
            raise InputError(f"{path.name} is a GeoPackage. End its name with .gpkg.")
