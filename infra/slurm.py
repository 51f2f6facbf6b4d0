"""Run a spatial-core command on Slurm workers, through dask-jobqueue.

    python infra/slurm.py --interface ib0 --jobs 2 -- run sst.yaml --root /shared/archive

Whoever reaches a Dask scheduler can run code as you, so name an interface that only the cluster
can reach. The root and this Python must have the same paths on every node.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from dask_jobqueue import SLURMCluster

_CORES = 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--interface", default="lo", help="the default reaches no other node")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--queue")
    parser.add_argument("command", nargs="+")
    given = parser.parse_args()
    with SLURMCluster(
        queue=given.queue,
        cores=_CORES,
        processes=_CORES,  # A factorisation holds the GIL.
        memory=f"{4 * _CORES}GiB",
        walltime="04:00:00",
        interface=given.interface,
        job_script_prologue=["export OMP_THREAD_LIMIT=1"],
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        cluster.scale(jobs=given.jobs)
        program = Path(sys.executable).with_name("spatial-core")
        command = [program, *given.command, "--scheduler", cluster.scheduler_address]
        sys.exit(subprocess.call(command))


if __name__ == "__main__":
    main()
