"""VNP21A1D/N and their NOAA-20 and NOAA-21 twins: daily VIIRS land temperature tiles, in HDF5."""

import re
from pathlib import Path

import h5py
import numpy as np

from spatial_core.errors import InputError
from spatial_core.ingest.land_tiles import bit_pair, sinusoidal_grid, tile_granule
from spatial_core.ingest.packing import Layer, text
from spatial_core.ingest.quantities import canonical_units, choose_variable
from spatial_core.ingest.record import Description, Granule
from spatial_core.ingest.screens import Screen

_PRODUCTS = r"V(NP|J1|J2)21A1[DN]"
_FIELDS = "HDFEOS/GRIDS/VIIRS_Grid_Daily_1km_LST21/Data Fields"
# The upper limit of each accuracy class, taking 2.5 for "above 2".
_ERROR_KELVIN = np.array([2.5, 2.0, 1.5, 1.0], np.float32)


def is_hdf_eos(path: Path) -> bool:
    with h5py.File(path, "r") as file:
        return "HDFEOS" in file


def read(path: Path, sha256: str, variable: str | None, screen: Screen) -> Granule:
    with h5py.File(path, "r") as file:
        product = text(file.attrs.get("ShortName"))
        if not re.fullmatch(_PRODUCTS, product) or _FIELDS not in file:
            raise InputError(
                f"{path.name} is {product or 'an unknown HDF-EOS5 product'}, which is not "
                "supported. Of HDF-EOS5 files, give VNP21A1, VJ121A1 or VJ221A1 tiles; convert "
                "others to CF netCDF."
            )
        fields = file[_FIELDS]
        offered = [key for key in fields if fields[key].ndim == 2 and key != "QC"]
        variable = choose_variable(path.name, variable, offered)
        grid = sinusoidal_grid(path.name, text(file["HDFEOS INFORMATION/StructMetadata.0"][()]))
        date = text(file.attrs["RangeBeginningDate"])
        layers = {
            key: Layer(fields[key][()], dict(fields[key].attrs))
            for key in (variable, "QC", "View_Time")
            if key in fields
        }

    qc = layers["QC"].raw
    accuracy = bit_pair(qc, 14)
    return tile_granule(
        Description(
            name=path.name,
            sha256=sha256,
            reader="vnp21",
            source=product,
            variable=variable,
            units=canonical_units(text(layers[variable].attributes.get("units"))),
            quantity="lst" if variable.startswith("LST") else "other",
            crs=grid.crs,
            grid=grid,
            period="day" if product.endswith("D") else "night",
            screen=screen.subset("max_mandatory_qa", "clear_only", "min_accuracy_class"),
        ),
        date,
        measured=layers[variable],
        view_time=layers.get("View_Time"),
        qc=qc,
        rejected={
            "mandatory_qa": bit_pair(qc, 0) > screen.max_mandatory_qa,
            "cloud": (bit_pair(qc, 4) > 0) & screen.clear_only,
            "lst_accuracy": accuracy < screen.min_accuracy_class,
        },
        error=_ERROR_KELVIN[accuracy],
    )
