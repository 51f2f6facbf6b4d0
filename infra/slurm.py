"""Run a spatial-core command on Slurm workers, through dask-jobqueue.

    python infra/slurm.py --interface ib0 --jobs 2 -- run sst.yaml --root /shared/archive

The command starts with the first job that the queue lets through, and takes in the others as they
come. A job that reaches its time limit or is pre-empted is submitted again.

Whoever reaches a Dask scheduler can run code as you, so name an interface that only the cluster
can reach. The root and this Python must have the same paths on every node.
"""

import argparse
import getpass
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from dask.utils import parse_bytes
from dask_jobqueue import SLURMCluster

_POLL_SECONDS = 15
# So many times over, all the jobs may end with no worker joining before the run gives up.
_MOST_VAIN_ROUNDS = 3


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--interface", default="lo", help="the default reaches no other node")
    add("--jobs", type=int, default=1)
    add("--cores", type=int, default=8, help="of each job, with a worker on each; default 8")
    add("--memory", help="of each job, such as 64GiB; default 4 GiB for each core")
    add("--time", default="04:00:00", help="each job's limit; default 04:00:00")
    add("--queue", help="the partition")
    add("--account")
    add("--worker-wait", type=float, default=720, help="minutes in the queue; default 12 hours")
    add("--logs", help="a folder for the jobs' output")
    add("command", nargs="+")
    given = parser.parse_args()
    if min(given.jobs, given.cores) < 1:
        parser.error("--jobs and --cores must be 1 or more")
    given.memory = given.memory or f"{4 * given.cores}GiB"
    with suppress(ValueError):
        if parse_bytes(given.memory) >= given.cores * 2**28:
            return given
    parser.error("--memory needs units, such as 64GiB, and 256 MiB or more for each core")


def jobs_in_queue() -> set[str] | None:
    """Return the ids of this user's waiting and running jobs, or None if Slurm does not answer."""
    command = ["squeue", "--noheader", "--format=%i", f"--user={getpass.getuser()}"]
    with suppress(OSError, subprocess.SubprocessError):
        return set(subprocess.check_output(command, text=True, timeout=60).split())
    return None


def supervise(cluster: SLURMCluster, jobs: int, command: "subprocess.Popen[bytes]") -> int:
    """Keep so many jobs in the queue until the command ends, and return its status."""
    ended_in_vain = 0
    while True:
        with suppress(subprocess.TimeoutExpired):
            return command.wait(_POLL_SECONDS)
        submitted = {name: job.job_id for name, job in cluster.workers.copy().items()}
        if (queued := jobs_in_queue()) is None:
            continue
        ended = [name for name, job_id in submitted.items() if job_id not in queued]
        ended_in_vain = 0 if cluster.scheduler.workers else ended_in_vain + len(ended)
        if ended_in_vain >= _MOST_VAIN_ROUNDS * jobs:
            sys.exit("The jobs end before any worker joins. See their output, and --interface.")
        if ended:
            cluster.sync(cluster.scale_down, ended)
            cluster.scale(jobs=jobs)


def main() -> None:
    given = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the jobs are cancelled.
    with SLURMCluster(
        queue=given.queue,
        account=given.account,
        cores=given.cores,
        processes=given.cores,  # Many tasks hold the GIL.
        memory=given.memory,
        walltime=given.time,
        interface=given.interface,
        log_directory=given.logs,
        job_script_prologue=["export OMP_THREAD_LIMIT=1"],
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        cluster.scale(jobs=given.jobs)
        cluster.sync(lambda: cluster)  # This waits for `sbatch`.
        if not any(job.job_id for job in cluster.workers.values()):
            sys.exit("Slurm refused the jobs, for the reason above.")
        # So that a fit too large for them all is refused, and does not wait for more.
        cluster.scheduler.set_metadata(["spatial-core-most-workers"], given.jobs * given.cores)
        program = Path(sys.executable).with_name("spatial-core")
        where = ["--scheduler", cluster.scheduler_address, "--worker-wait", str(given.worker_wait)]
        link = {"DASK_DISTRIBUTED__DASHBOARD__LINK": "http://127.0.0.1:{port}/status"}
        with subprocess.Popen([program, *given.command, *where], env=link | os.environ) as command:
            try:
                status = supervise(cluster, given.jobs, command)
            except KeyboardInterrupt:
                status = 130
            finally:
                command.terminate()
    sys.exit(status)


if __name__ == "__main__":
    main()
