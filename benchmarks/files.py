"""Count the files that one night of a windowed recipe leaves, from one simulated granule.

For example: python -m benchmarks.files
"""

import json
import tempfile
from collections import Counter
from datetime import datetime
from pathlib import Path

import numpy as np
from spatial_core.flows.orchestration.launch import run_recipe

from benchmarks.measure import record
from spatial_core.products.dataset.schema import GROUPS
from spatial_core.simulation import Overpass, Sea, write_granule

_RECIPE = {
    "version": 1,
    "grid": {"bbox": [-62.3, 38.25, -61.7, 38.75], "resolution": 0.05, "mask": "none"},
    "fit": {"effort": "quick"},
    "window": {"before": 1, "after": 0},
}


def part_of(file: Path) -> str:
    """Name the part of a root that a file belongs to, given its path within the root."""
    if file.parts[0] == "products" and len(file.parts) > 3:
        return file.parts[3] if file.parts[3] in GROUPS else "maps"
    is_stored = file.parts[0] == "observations" and file.parts[1] != "_ledger"
    return "observations" if is_stored else "other"


def count_files(folder: Path) -> Counter[str]:
    """Run two nights, and count what the second adds outside `work`, which expires."""
    granules, root, recipe = folder / "granules", folder / "root", folder / "sst.yaml"
    granules.mkdir()
    recipe.write_text(json.dumps(_RECIPE | {"sources": [{"inputs": [str(granules)]}]}))
    rng = np.random.default_rng(0)
    sea = Sea.around(-62, 38.5, rng)
    for day in (1, 2):
        earlier = set(root.rglob("*"))
        overpass = Overpass(datetime(2024, 6, day, 6), 10, (14, 14), 4.5, 0.3)
        write_granule(sea, overpass, granules / overpass.file_name, rng)
        run_recipe(str(recipe), str(root), f"2024-06-0{day}", workers=0)
    added = (path.relative_to(root) for path in set(root.rglob("*")) - earlier if path.is_file())
    return Counter(part_of(file) for file in added if file.parts[0] != "work")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        counts = count_files(Path(scratch))
    record({"case": "a night's files", "total": counts.total()} | dict(sorted(counts.items())))


if __name__ == "__main__":
    main()
