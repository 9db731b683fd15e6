"""Run a pipeline on a new Dask Gateway cluster. Needs dask-gateway.

    python pipelines/launch_gateway.py --workers 20 --options '{"worker_memory": 4}' \\
        pipelines/decompose_archive.py s3://in/scenes/ s3://out/stack.zarr s3://out/result.zarr

The workers' image must hold the same version of sarcd-xr. They do not see this machine's disk, so
inputs and outputs belong in object storage.
"""

import json

from common import connect, launcher_line, run_script


def main() -> None:
    parser = launcher_line(__doc__)
    parser.add_argument("--gateway", metavar="URL", help="by default from Dask's configuration")
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument(
        "--options",
        type=json.loads,
        default={},
        help="cluster options, as JSON; Gateway().cluster_options() lists your site's",
    )
    args = parser.parse_args()

    if args.local or args.scheduler:
        with connect(args.scheduler):
            return run_script(args.script, args.arguments)

    from dask_gateway import Gateway

    gateway = Gateway(address=args.gateway)
    # Leaving the block shuts the cluster down, also after an error.
    with gateway.new_cluster(**args.options) as cluster, cluster.get_client() as client:
        cluster.scale(args.workers)
        print("Waiting for the first worker to start.", flush=True)
        client.wait_for_workers(1)
        run_script(args.script, args.arguments)


if __name__ == "__main__":
    main()
