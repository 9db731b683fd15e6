"""Map every lasting change in a region of any size, from a STAC catalogue.

    python pipelines/region_from_stac.py \\
        https://planetarycomputer.microsoft.com/api/stac/v1 region/ \\
        --collection sentinel-1-rtc --planetary-computer --bbox -64 -18 -59 -15 --time 2023/2024

The folder gets sites/, with a Zarr store for each 100 km cell and a STAC catalogue of them;
changes.gpkg, with a row for each changed object; and a mosaic, map*.vrt, for each UTM zone.
"""

from common import connect, signer, stac_line

import sarcd_xr


def main() -> None:
    parser = stac_line(__doc__)
    parser.add_argument("--time", required=True, metavar="FIRST/LAST", help="the period")
    parser.add_argument("--sites", metavar="FILE", help="polygons to map, in place of the cells")
    parser.add_argument("--by", metavar="COLUMN", help="that names the polygons")
    parser.add_argument("--min-pixels", type=int, default=10, help="the smallest object to list")
    args = parser.parse_args()

    sites = sarcd_xr.open_sites(
        args.catalogue,
        args.sites,
        args.by,
        collections=args.collection,
        bbox=args.bbox,
        time=args.time,
        sign=signer(args),
    )
    with connect(args.scheduler):
        sites.sarcd.breaks().sarcd.write(f"{args.folder}/sites")

        stored = sarcd_xr.open_result(f"{args.folder}/sites")
        table = f"{args.folder}/changes.gpkg"
        stored.sarcd.write(table, min_pixels=args.min_pixels, overwrite=True)
        stored.sarcd.write(f"{args.folder}/map.tif", overwrite=True)
    print(f"{len(stored.children)} of {len(sites.children)} sites are mapped.")


if __name__ == "__main__":
    main()
