"""Copy an archive into a Zarr stack, and date the scatterers that appear or disappear.

    python pipelines/decompose_archive.py scenes/ stack.zarr result.zarr --map result.tif

After an interruption, the same command goes on where it stopped.
"""

import json

from common import command_line, connect

import sarcd_xr


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("archive", help="a folder, glob or s3:// prefix of co-registered images")
    parser.add_argument("stack", help="the Zarr stack to make or extend")
    parser.add_argument("result", help="the Zarr result")
    parser.add_argument("--map", help="also export to this .tif or .geojson")
    parser.add_argument("--bbox", nargs=4, type=float, metavar=("W", "S", "E", "N"))
    parser.add_argument("--unit", choices=["intensity", "amplitude", "db"])
    parser.add_argument("--orbit", help="needed if the archive mixes orbits, such as A137")
    parser.add_argument("--pfa", type=float, default=1e-3, help="share of false alarms")
    parser.add_argument("--storage-options", type=json.loads, help="fsspec options, as JSON")
    args = parser.parse_args()
    storage = args.storage_options

    with connect(args.scheduler):
        # A tile needs every date, which is one read in the stack and hundreds in the archive.
        sarcd_xr.ingest(
            args.archive, args.stack, bbox=args.bbox, unit=args.unit, storage_options=storage
        )
        stack = sarcd_xr.open_stack(args.stack, storage_options=storage)
        result = stack.sarcd.decompose(pfa=args.pfa, orbit=args.orbit)
        result.sarcd.write(args.result, storage_options=storage)

        # `result` is lazy: using it again would decompose the series again.
        stored = sarcd_xr.open_result(args.result, storage_options=storage)
        if args.map:
            stored.sarcd.write(args.map, overwrite=True, storage_options=storage)
        appeared, gone = (int((stored.kind == kind).sum()) for kind in (2, 3))
        print(f"{appeared} scatterers appeared and {gone} disappeared.")


if __name__ == "__main__":
    main()
