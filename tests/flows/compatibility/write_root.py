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
# Of 44 by 7 cells, and so in two panels. It has a root of its own, `panels`.
PANELS_RECIPE = f"""\
version: 1
name: panels
title: SIMULATED sea surface temperature, fitted in panels
sources:
  - inputs: [{GRANULES}]
grid: {{bbox: [-62.44, 38.44, -61.56, 38.58], resolution: 0.02, mask: none}}
fit: {{panel_size: 32, effort: quick}}
window: {{before: 1, after: 0}}
thresholds: {{min_coverage: 0.5}}
"""


def replace_granule(day: int, is_fine: bool = False) -> None:
    """Write a granule of June 2024, in place of all earlier ones. Panels need a fine one."""
    sea = Sea.around(-62, 38.5, np.random.default_rng(0))
    swath = ((18, 46), 1.8, 0.1) if is_fine else ((14, 14), 4.5, 0.3)
    overpass = Overpass(datetime(2024, 6, day, 6), 10, *swath)
    files, folder = fsspec.url_to_fs(GRANULES)
    if files.exists(folder):
        files.rm(folder, recursive=True)
    with tempfile.TemporaryDirectory() as scratch:
        write_granule(sea, overpass, Path(scratch, "a.nc"), np.random.default_rng(day))
        files.put_file(f"{scratch}/a.nc", f"{folder}/{overpass.file_name}")


def write_record(recipe: Path, text: str, root: Path, values: Path) -> None:
    """Run two nights, and save the values that their cube holds."""
    recipe.write_text(text)
    for day in (1, 2):
        replace_granule(day, is_fine=text == PANELS_RECIPE)
        run_recipe(str(recipe), str(root), f"2024-06-0{day}", workers=0)
    cube = spatial_core.open_product(root, recipe.stem)
    values.write_text(json.dumps({name: own.values.tolist() for name, own in cube.items()}))
    shutil.rmtree(root / "work")
    for picture in root.glob("products/*/*.png"):  # Large, and never read again.
        picture.unlink()


def main() -> None:
    archive = Path(__file__).with_name(f"simulated-root-{ROOT_VERSION}.tar.xz")
    if archive.exists():
        sys.exit(f"{archive} exists, and users may hold roots like it. Leave it as it is.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_record(folder / "sst.yaml", RECIPE, folder / "root", folder / "values.json")
        write_record(
            folder / "panels.yaml", PANELS_RECIPE, folder / "panels", folder / "panels.json"
        )
        shutil.make_archive(str(archive).removesuffix(".tar.xz"), "xztar", folder)


if __name__ == "__main__":
    main()
