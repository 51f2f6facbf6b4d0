"""A case from two real VIIRS tiles: 22 May, withheld under 30 May's clouds turned upside down.

Turned, since under its own clouds 30 May has nothing to say.
"""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from benchmarks.measure import DATA
from spatial_core.ingest.reading import read_granule

SCORED = "VNP21A1D.A2025142.h08v05.002.2025143132227.h5"
OTHER = "VNP21A1D.A2025150.h08v05.002.2025151142850.h5"
DATE = "2025-05-22"
ARGUMENTS = [SCORED, OTHER, "--date", DATE]

_FIELDS = "HDFEOS/GRIDS/VIIRS_Grid_Daily_1km_LST21/Data Fields"
_CLOUDY_QC = 0b110010


def write_case(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name in (SCORED, OTHER):
        shutil.copyfile(DATA / "granules" / "viirs_lst" / name, folder / name)
    scored, other = (read_granule(folder / name) for name in (SCORED, OTHER))
    grid, pixels = scored.grid, scored.observations
    assert grid is not None and other.domain is not None
    cloudy = other.domain.copy()
    cloudy.ravel()[grid.cell(other.observations.x, other.observations.y)] = False
    hidden = cloudy[::-1].copy()
    withheld = hidden.ravel()[grid.cell(pixels.x, pixels.y)]
    columns = {name: getattr(pixels, name)[withheld] for name in ("x", "y", "value")}
    pd.DataFrame({"date": DATE, **columns}).to_csv(folder / "truth.csv.gz", index=False)
    with h5py.File(folder / SCORED, "r+") as file:
        value, qc = file[f"{_FIELDS}/LST_1KM"], file[f"{_FIELDS}/QC"]
        hidden &= value[:] > 0
        value[:], qc[:] = np.where(hidden, 0, value), np.where(hidden, _CLOUDY_QC, qc)
