"""Write the simulated root that stands for this version's formats. An existing one is kept."""

import json
import shutil
import sys
import tempfile
from datetime import datetime
from pathlib import Path

import fsspec
import numpy as np
from spatial_core.flows.orchestration.launch import run_recipe

import spatial_core
from spatial_core.ingest.store import observations
from spatial_core.products.archive import carried
from spatial_core.products.dataset import schema
from spatial_core.simulation import Overpass, Sea, write_granule

# A root is numbered by the newest of its formats.
ROOT_VERSION = max(schema.FORMAT_VERSION, observations.FORMAT_VERSION, carried.STORED_VERSION)
# In memory, so that the root holds no path of the machine that wrote it.
GRANULES = "memory://simulated-granules"
RECIPE = f"""\
version: 1
name: sst
title: SIMULATED sea surface temperature
sources:
  - inputs: [{GRANULES}]
grid: {{bbox: [-62.3, 38.25, -61.7, 38.75], resolution: 0.05, mask: none}}
fit: {{effort: quick, draws: 2}}
window: {{before: 1, after: 0}}
thresholds: {{min_coverage: 0.5}}
"""


def replace_granule(day: int) -> None:
    """Write a granule of June 2024, in place of all earlier ones."""
    sea = Sea.around(-62, 38.5, np.random.default_rng(0))
    overpass = Overpass(datetime(2024, 6, day, 6), 10, (14, 14), 4.5, 0.3)
    files, folder = fsspec.url_to_fs(GRANULES)
    if files.exists(folder):
        files.rm(folder, recursive=True)
    with tempfile.TemporaryDirectory() as scratch:
        write_granule(sea, overpass, Path(scratch, "a.nc"), np.random.default_rng(day))
        files.put_file(f"{scratch}/a.nc", f"{folder}/{overpass.file_name}")


def main() -> None:
    archive = Path(__file__).with_name(f"simulated-root-{ROOT_VERSION}.tar.xz")
    if archive.exists():
        sys.exit(f"{archive} exists, and users may hold roots like it. Leave it as it is.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "sst.yaml").write_text(RECIPE)
        for day in (1, 2):
            replace_granule(day)
            run_recipe(f"{folder}/sst.yaml", f"{folder}/root", f"2024-06-0{day}", workers=0)
        cube = spatial_core.open_product(folder / "root", "sst")
        values = {name: array.values.tolist() for name, array in cube.data_vars.items()}
        (folder / "values.json").write_text(json.dumps(values))
        shutil.rmtree(folder / "root" / "work")
        for picture in folder.glob("root/products/*/*.png"):  # Large, and never read again.
            picture.unlink()
        shutil.make_archive(str(archive).removesuffix(".tar.xz"), "xztar", folder)


if __name__ == "__main__":
    main()
