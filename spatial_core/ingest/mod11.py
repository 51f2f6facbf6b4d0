"""MOD11A1 and MYD11A1: daily land surface temperature tiles from MODIS, in HDF4."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from spatial_core.errors import InputError
from spatial_core.ingest.land_tiles import bit_pair, sinusoidal_grid, tile_granule
from spatial_core.ingest.packing import Layer, text
from spatial_core.ingest.quantities import canonical_units, choose_variable, period_of
from spatial_core.ingest.record import Description, Granule
from spatial_core.ingest.screens import Screen

PRODUCTS = ("MOD11A1", "MYD11A1")
SCREEN_KEYS = ("max_mandatory_qa", "max_lst_error_kelvin")


def stated_error(qc: np.ndarray) -> np.ndarray:
    """The upper limit of each pixel's error class in kelvin, taking 4 for "above 3"."""
    return bit_pair(qc, 6) + np.float32(1)


def rejections(qc: np.ndarray, screen: Screen) -> dict[str, np.ndarray]:
    return {
        "mandatory_qa": bit_pair(qc, 0) > screen.max_mandatory_qa,
        "lst_error": stated_error(qc) > (screen.max_lst_error_kelvin or np.inf),
    }


def read(path: Path, sha256: str, variable: str | None, screen: Screen) -> Granule:
    try:
        from pyhdf.SD import SD, HDF4Error
    except ImportError as error:
        raise InputError(f"{path} is HDF4, which needs pyhdf. Run: pip install pyhdf") from error

    try:
        file = SD(str(path))
        try:
            return _read_tile(file, path.name, sha256, variable, screen)
        finally:
            file.end()
    except HDF4Error as error:
        raise OSError(str(error)) from error


def _read_tile(file: Any, name: str, sha256: str, variable: str | None, screen: Screen) -> Granule:
    attributes = file.attributes()
    inventory = text(attributes.get("CoreMetadata.0"))
    product = _inventory_value(inventory, "SHORTNAME")
    if product not in PRODUCTS:
        raise InputError(
            f"{name} is {product or 'an unknown HDF4 product'}, which is not supported. Of HDF4 "
            f"files, give {' or '.join(PRODUCTS)} tiles; convert others to CF netCDF."
        )
    names = list(file.datasets())
    variable = choose_variable(name, variable, [key for key in names if not key.startswith("QC")])
    grid = sinusoidal_grid(name, text(attributes.get("StructMetadata.0")))

    def layer(key: str) -> Layer:
        dataset = file.select(key)
        try:
            return Layer(dataset.get(), dataset.attributes())
        finally:
            dataset.endaccess()

    period = period_of(variable) or "day"
    measured, qc = layer(variable), layer(f"QC_{period.title()}").raw
    view_time = f"{period.title()}_view_time"
    return tile_granule(
        Description(
            name=name,
            sha256=sha256,
            reader="mod11",
            source=product,
            variable=variable,
            units=canonical_units(text(measured.attributes.get("units"))),
            quantity="lst" if variable.startswith("LST") else "other",
            crs=grid.crs,
            grid=grid,
            period=period,
            screen=screen.subset(*SCREEN_KEYS),
        ),
        _inventory_value(inventory, "RANGEBEGINNINGDATE") or "no date",
        measured=measured,
        view_time=layer(view_time) if view_time in names else None,
        qc=qc,
        rejected=rejections(qc, screen),
        error=stated_error(qc),
    )


def _inventory_value(inventory: str, key: str) -> str | None:
    found = re.search(rf'OBJECT\s*=\s*{key}\s[^"]*?VALUE\s*=\s*"([^"]*)"', inventory)
    return found[1] if found else None
