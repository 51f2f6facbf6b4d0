"""Inputs of no known product."""

from spatial_core.ingest.readers import Reader

READERS = (
    Reader(
        name="cf",
        inputs="Any CF netCDF or Zarr: grid, swath or points, one or many days",
        real_files="Plain grids",
        recognises=lambda contents: contents.kind in ("netcdf", "zarr"),
        generality=2,
    ),
    Reader(
        name="geotiff",
        inputs="Any GeoTIFF; also `.asc`, `.bil`, `.gpkg`, `.hgt`, `.img` and `.jp2` rasters",
        real_files="Elevation, land cover",
        recognises=lambda contents: contents.kind == "raster",
        generality=2,
    ),
    Reader(
        name="table",
        inputs="CSV, Parquet or a `DataFrame`: points or cells",
        real_files="AIRS CO₂, NOAA stations, a MODIS cloud mask",
        recognises=lambda contents: contents.kind == "table",
        generality=-2,  # A column may have any name, so no product's reader is asked.
    ),
    Reader(
        name="xarray",
        inputs="A `DataArray` or `Dataset`, decoded or not",
        real_files="L2P, AppEEARS",
        recognises=lambda contents: contents.kind == "xarray",
        generality=2,
    ),
)
