"""Map a flood from a STAC catalogue: one date, against earlier ones from the same orbit.

    python pipelines/flood_from_stac.py \\
        https://planetarycomputer.microsoft.com/api/stac/v1 flood/ \\
        --collection sentinel-1-rtc --planetary-computer --bbox 21.9 39.4 22.4 39.7 \\
        --before 2023-07-01 2023-08-31 --after 2023-09-06

It writes flood.zarr, flood.tif and flood.geojson into the folder.
"""

from common import connect, signer, stac_line

import sarcd_xr


def main() -> None:
    parser = stac_line(__doc__)
    parser.add_argument("--before", required=True, nargs=2, metavar=("FIRST", "LAST"))
    parser.add_argument("--after", required=True, metavar="DAY", help="of a pass over the flood")
    parser.add_argument("--orbit", help="by default that of the day's last pass")
    args = parser.parse_args()

    with connect(args.scheduler):
        stack = sarcd_xr.open_stac(
            args.catalogue,
            collections=args.collection,
            bbox=args.bbox,
            time=(args.before[0], args.after),
            sign=signer(args),
        )
        # Another orbit sees the ground from another angle, which would look like change.
        orbit = args.orbit or (str(stack.orbit.values[-1]) if "orbit" in stack.coords else None)
        flood = stack.sarcd.flood(before=slice(*args.before), after=args.after, orbit=orbit)
        flood.sarcd.write(f"{args.folder}/flood.zarr")

        stored = sarcd_xr.open_result(f"{args.folder}/flood.zarr")
        for name in ("flood.tif", "flood.geojson"):
            stored.sarcd.write(f"{args.folder}/{name}", overwrite=True)
        print(f"{int(stored.change.sum())} of {int(stored.valid.sum())} pixels are flooded.")


if __name__ == "__main__":
    main()
