"""Run a pipeline on workers that SLURM starts. Needs dask-jobqueue.

    python pipelines/launch_slurm.py --jobs 8 --queue compute --interface ib0 \\
        pipelines/decompose_archive.py /scratch/scenes /scratch/stack.zarr /scratch/result.zarr

The scheduler runs in this process. The nodes must reach it, and share its Python and its files.
Options that are left out come from ~/.config/dask/jobqueue.yaml.
"""

from common import connect, launcher_line, run_script
from distributed import Client


def main() -> None:
    parser = launcher_line(__doc__)
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=8, help="of a job")
    parser.add_argument("--memory", default="32GB", help="of a job")
    parser.add_argument("--walltime", default="04:00:00", help="of a job")
    parser.add_argument("--queue", help="the partition")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="the network to use, such as ib0")
    args = parser.parse_args()

    if args.local or args.scheduler:
        with connect(args.scheduler):
            return run_script(args.script, args.arguments)

    from dask_jobqueue import SLURMCluster

    cluster = SLURMCluster(
        job_name="sarcd",
        cores=args.cores,
        processes=args.cores,
        memory=args.memory,
        walltime=args.walltime,
        queue=args.queue,
        account=args.account,
        interface=args.interface,
    )
    # Leaving the block cancels the jobs, also after an error.
    with cluster, Client(cluster) as client:
        # Unlike scale, adapt replaces a job that reaches its time limit.
        cluster.adapt(minimum_jobs=args.jobs, maximum_jobs=args.jobs)
        print("Waiting for the first job to start.", flush=True)
        client.wait_for_workers(1)
        run_script(args.script, args.arguments)


if __name__ == "__main__":
    main()
