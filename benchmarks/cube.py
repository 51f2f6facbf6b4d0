"""Time `open_product` in a new process, on a year of copies of one product.

For example: python -m benchmarks.cube benchmarks/out/viirs-tile-default.zarr
"""

import argparse
import os
import shutil
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

from benchmarks.measure import OUT, measure, record

_OPEN = "import spatial_core; assert spatial_core.open_product('.', 'copies').sizes['time'] == {}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("product", type=Path)
    parser.add_argument("--days", type=int, default=365)
    given = parser.parse_args()
    OUT.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=OUT) as scratch:
        first = shutil.copytree(given.product, Path(scratch, "first.zarr"))
        for number in range(given.days):
            day = date(2024, 1, 1) + timedelta(days=number)
            shutil.copytree(first, f"{scratch}/products/copies/{day}.zarr", copy_function=os.link)
        cost = measure([sys.executable, "-c", _OPEN.format(given.days)], Path(scratch), 600)
    record({"case": "cube", "days": given.days} | cost)


if __name__ == "__main__":
    main()
