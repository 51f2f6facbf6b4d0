"""Time the lane kernel and CHOLMOD on tiles of a ν = 1 field, in microseconds for each vertex.

For a processor without AVX-512, set NUMBA_CPU_NAME=haswell and NUMBA_CPU_FEATURES to nothing.
"""

import argparse
import json
import time
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from spatial_core.linalg.backend import backend_name, one_thread
from spatial_core.linalg.cholesky import factorise
from spatial_core.linalg.lanes.dissection import dissect
from spatial_core.linalg.lanes.factor import LaneFactor
from spatial_core.linalg.simd import LANES


def least_seconds(work: Callable[[], object], repeats: int = 25) -> float:
    seconds = []
    for _ in range(repeats):
        began = time.thread_time()
        work()
        seconds.append(time.thread_time() - began)
    return min(seconds)


def measure(side: int) -> dict[str, float]:
    """Return the cost of each operation on parallelograms with this many vertices along a side."""
    step, size = sp.eye(side, k=1), side * side
    links = sp.kronsum(step, step) + sp.kron(step, step.T)
    root = 6.1 * sp.eye(size) - links - links.T
    precision = (root @ root).tocsr()
    a, b = np.divmod(np.arange(size), side)
    pattern = precision.indptr, precision.indices, np.column_stack([a, b, a + b])
    fronts, values = dissect(*pattern), np.outer(precision.data, np.arange(1.0, LANES + 1))
    factor, x = LaneFactor(fronts, values, dtype=np.float32), np.ones((size, LANES))
    lower = sp.tril(precision, format="csc")
    single, identity = factorise(lower), sp.identity(size, format="csr")
    in_lanes: dict[str, Callable[[], object]] = {
        "order": lambda: dissect(*pattern),
        "factorise": lambda: LaneFactor(fronts, values, dtype=np.float32),
        "factorise_float64": lambda: LaneFactor(fronts, values),
        "solve": lambda: factor.solve(x),
        "inverse": factor.inverse,
    }
    alone: dict[str, Callable[[], object]] = {
        "factorise": lambda: single.refactorise(lower),
        "solve": lambda: single.solve(x[:, 0]),
        "inverse": lambda: single.variances(identity),
    }
    seconds = {name: least_seconds(work) / LANES for name, work in in_lanes.items()}
    seconds |= {f"{backend_name()}_{name}": least_seconds(work) for name, work in alone.items()}
    figures = {name: round(1e6 * each / size, 3) for name, each in seconds.items()}
    return {"side": side, **figures, "bytes": round(4 * int(fronts.panel[-1]) / size)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sides", nargs="*", type=int, default=[32, 64, 128])
    with one_thread():
        for side in parser.parse_args().sides:
            print(json.dumps(measure(side)))


if __name__ == "__main__":
    main()
