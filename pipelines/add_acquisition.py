"""Add new acquisitions to a stack, and bring its alerts up to date.

    python pipelines/add_acquisition.py incoming/ stack.zarr maps/ --start 2024-01-01

Run it on a schedule. The folder gets the state, alerts.zarr, and latest.tif, which shows it. Only
dates that the state has not seen are read.
"""

import json

from common import command_line, connect

import sarcd_xr
from sarcd_xr.errors import StoreError


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("source", help="the new images; dates that the stack has are skipped")
    parser.add_argument("stack", help="the Zarr stack to extend or make")
    parser.add_argument("folder", help="where the state and the map go")
    parser.add_argument("--unit", choices=["intensity", "amplitude", "db"])
    parser.add_argument("--start", help="the first date to monitor; by default the middle one")
    parser.add_argument("--direction", default="both", choices=["both", "decrease", "increase"])
    parser.add_argument("--min-db", type=float, default=1.5, help="the smallest change")
    parser.add_argument("--min-duration", help="ignored: the evidence decides when to confirm")
    parser.add_argument("--storage-options", type=json.loads, help="fsspec options, as JSON")
    args = parser.parse_args()
    storage, path = args.storage_options, f"{args.folder}/alerts.zarr"

    with connect(args.scheduler):
        # Footprints move a little from pass to pass, hence the crop.
        added = sarcd_xr.ingest(
            args.source, args.stack, crop=True, unit=args.unit, storage_options=storage
        )
        # Go on even if nothing was added: the last run may have died before its state was whole.
        stack = sarcd_xr.open_stack(args.stack, storage_options=storage)
        try:
            state = sarcd_xr.open_result(path, storage_options=storage)
        except StoreError:
            state = None  # `write` still refuses to replace anything but an unfinished first run
        alerts = stack.sarcd.monitor(
            start=args.start, state=state, direction=args.direction, min_db=args.min_db
        )
        alerts.sarcd.write(path, storage_options=storage)

        stored = sarcd_xr.open_result(path, storage_options=storage)
        stored.sarcd.write(f"{args.folder}/latest.tif", overwrite=True, storage_options=storage)
        print(f"Dates added: {len(added)}. {int(stored.change.sum())} changed pixels in {path}.")


if __name__ == "__main__":
    main()
