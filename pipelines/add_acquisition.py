"""Add new acquisitions to a stack, and bring its change map up to date.

    python pipelines/add_acquisition.py incoming/ stack.zarr maps/

Run it on a schedule. Each state of the stack gets a Zarr result of its own in the folder, and
latest.tif shows the newest. A change is reported once it has lasted --min-duration dates.
"""

import json

from common import command_line, connect

import sarcd_xr


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("source", help="the new images; dates that the stack has are skipped")
    parser.add_argument("stack", help="the Zarr stack to extend or make")
    parser.add_argument("folder", help="where the maps go")
    parser.add_argument("--unit", choices=["intensity", "amplitude", "db"])
    parser.add_argument("--min-db", type=float, default=3, help="the smallest change")
    parser.add_argument("--min-duration", type=int, default=3, help="in dates")
    parser.add_argument("--storage-options", type=json.loads, help="fsspec options, as JSON")
    args = parser.parse_args()
    storage = args.storage_options

    with connect(args.scheduler):
        # Footprints move a little from pass to pass, hence the crop.
        added = sarcd_xr.ingest(
            args.source, args.stack, crop=True, unit=args.unit, storage_options=storage
        )
        # Go on even if nothing was added: the last run may have died before its map was whole.
        stack = sarcd_xr.open_stack(args.stack, storage_options=storage)

        # No like=: the earlier fit has no gain for the new dates, so rain would count as change.
        result = stack.sarcd.breaks(min_db=args.min_db, min_duration=args.min_duration)
        # The count tells two states apart when an old date arrives late.
        last = stack.time.values[-1].astype("datetime64[D]")
        path = f"{args.folder}/{last}_{stack.sizes['time']}-dates.zarr"
        result.sarcd.write(path, storage_options=storage)

        stored = sarcd_xr.open_result(path, storage_options=storage)
        stored.sarcd.write(f"{args.folder}/latest.tif", overwrite=True, storage_options=storage)
        print(f"Dates added: {len(added)}. {int(stored.change.sum())} changed pixels in {path}.")


if __name__ == "__main__":
    main()
