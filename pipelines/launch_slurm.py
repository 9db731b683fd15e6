"""Run a pipeline on workers that SLURM starts. Needs dask-jobqueue.

    python pipelines/launch_slurm.py --jobs 8 --queue compute --interface ib0 \\
        pipelines/decompose_archive.py /scratch/scenes /scratch/stack.zarr /scratch/result.zarr

The scheduler runs in this process. The nodes must reach it, and share its Python and its files.
Options that are left out come from your site's jobqueue.yaml, such as ~/.config/dask/jobqueue.yaml.
A job that is cancelled, fails or reaches its time limit is replaced.
"""

import argparse
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask
from common import connect, launcher_line, run_script
from distributed import Client

#: For what neither the command line nor the site gives.
FALLBACK = {"name": "sarcd", "cores": 8, "memory": "32GB", "walltime": "04:00:00"}


def job_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of SLURMCluster, which itself looks up those that are None or absent."""
    # dask.config.get cannot tell the site's values from dask-jobqueue's, such as 30 minutes.
    site = dask.config.get("jobqueue.slurm", None, dask.config.collect()) or {}
    options: dict[str, Any] = {
        key: vars(args).get(key) or site.get(key) or FALLBACK.get(key)
        for key in (*FALLBACK, "processes", "queue", "account", "interface")
    }
    cores = options["cores"]
    options["processes"] = min(options["processes"] or cores, cores)
    options["job_name"] = options.pop("name")
    return options


def ended_jobs(cluster: Any) -> dict[str, str]:
    """The names and numbers of the cluster's jobs that have left the queue."""
    # Taken first, so that a job submitted meanwhile is not mistaken for one that ended.
    jobs = dict(cluster.workers)
    command = ["squeue", "--all", "--noheader", "--format=%i", f"--user={os.getuid()}"]
    unfiltered = {key: value for key, value in os.environ.items() if not key.startswith("SQUEUE_")}
    try:
        queued = subprocess.check_output(command, env=unfiltered, text=True, timeout=120).split()
    except subprocess.SubprocessError:
        print("squeue did not answer, and will be asked again.", file=sys.stderr, flush=True)
        return {}
    return {name: job.job_id for name, job in jobs.items() if job.job_id not in queued}


def wait_for_a_worker(cluster: Any, client: Client, poll: float) -> None:
    """Jobs that all end without a worker are faulty, and so would their replacements be."""
    print("Waiting for the first job to start.", flush=True)
    while True:
        with suppress(TimeoutError):
            return client.wait_for_workers(1, timeout=poll)
        ended = ended_jobs(cluster)
        if len(ended) == len(cluster.worker_spec):
            numbers = ", ".join(sorted(ended.values()))
            sys.exit(f"Every job ended before a worker started. See the logs of jobs {numbers}.")


@contextmanager
def replacing(cluster: Any, jobs: int, poll: float) -> Iterator[None]:
    """Keep so many jobs in the queue. `cluster.adapt` misses a job of several processes."""
    stop = threading.Event()

    def watch() -> None:
        while not stop.wait(poll):
            try:
                if ended := ended_jobs(cluster):
                    for number in filter(None, ended.values()):
                        print(f"Job {number} has ended. Submitting another.", flush=True)
                    cluster.sync(cluster.scale_down, list(ended))
                cluster.scale(jobs=jobs)
            except RuntimeError as error:
                print(f"A job could not be submitted: {error}", file=sys.stderr, flush=True)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stop.set()
        watcher.join()


def main() -> None:
    parser = launcher_line(__doc__)
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, help="of a job; else the site's, else 8")
    parser.add_argument("--processes", type=int, help="of a job; else the site's, else one a core")
    parser.add_argument("--memory", help="of a job; else the site's, else 32GB")
    parser.add_argument("--walltime", help="of a job; else the site's, else 04:00:00")
    parser.add_argument("--queue", help="the partition")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="the network to use, such as ib0")
    parser.add_argument("--poll", type=float, default=30, help="seconds between calls of squeue")
    args = parser.parse_args()
    if args.jobs < 1 or args.poll <= 0:
        parser.error("--jobs and --poll must be positive")

    if args.local or args.scheduler:
        with connect(args.scheduler):
            return run_script(args.script, args.arguments)

    from dask_jobqueue import SLURMCluster

    # Leaving the block cancels the jobs, also after an error.
    with SLURMCluster(**job_options(args)) as cluster, Client(cluster) as client:
        cluster.scale(jobs=args.jobs)
        # Awaiting the cluster raises what sbatch refuses, which scale only logs.
        cluster.sync(lambda: cluster)
        wait_for_a_worker(cluster, client, args.poll)
        with replacing(cluster, args.jobs, args.poll):
            run_script(args.script, args.arguments)


if __name__ == "__main__":
    main()
