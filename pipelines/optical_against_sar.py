"""Map change between an optical image from before an event and a radar image from after it.

    python pipelines/optical_against_sar.py optical.tif radar.tif change.zarr --map change.tif

The result is on the optical image's grid. Clouds must be no-data in that image.
"""

from common import command_line, connect

import sarcd_xr


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("optical", help="a raster of any number of bands")
    parser.add_argument("radar", help="a raster of the same place")
    parser.add_argument("result", help="the Zarr result")
    parser.add_argument("--map", help="also export to this .tif or .geojson")
    parser.add_argument("--unit", choices=["intensity", "amplitude", "db"], help="of the radar")
    parser.add_argument(
        "--unchanged",
        metavar="MASK",
        help="a raster on the optical grid, 1 where nothing changed; needed if most of it did",
    )
    args = parser.parse_args()

    with connect(args.scheduler):
        optical, radar = sarcd_xr.open_image(args.optical), sarcd_xr.open_image(args.radar)
        unchanged = None
        if args.unchanged:
            unchanged = sarcd_xr.open_image(args.unchanged).isel(band=0) == 1
        result = optical.sarcd.manifold(
            radar, sensors=("optical", "sar"), unit=args.unit, unchanged=unchanged
        )
        result.sarcd.write(args.result)

        # `result` is lazy: using it again would segment the images again.
        stored = sarcd_xr.open_result(args.result)
        if args.map:
            stored.sarcd.write(args.map, overwrite=True)
        print(f"{int(stored.change.sum())} of {int(stored.valid.sum())} pixels changed.")


if __name__ == "__main__":
    main()
