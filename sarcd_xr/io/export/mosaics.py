"""Export a tree as a COG for each site, and as a VRT that joins them for each CRS."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import xarray as xr

from sarcd_xr._progress import progress_bar
from sarcd_xr.errors import InputError
from sarcd_xr.geo import sites
from sarcd_xr.io.export import cog, styles
from sarcd_xr.io.store import catalog, guard
from sarcd_xr.io.store.inputs import sources_of
from sarcd_xr.io.store.layout import Store
from sarcd_xr.results.edited import restored
from sarcd_xr.results.trees import Path, orbit_of, recipes_of, title


class _Piece(NamedTuple):
    """What a mosaic needs to know of a COG."""

    file: str
    profile: dict[str, Any]
    bounds: Any
    bands: tuple[str, ...]
    colours: dict[int, tuple[int, ...]]
    style: Element


def _mosaics(target: Store, crs: dict[Path, str], orbits: dict[Path, str]) -> dict[Path, Store]:
    """The VRT of each site. Orbits that would hide each other get one each."""
    systems = list(dict.fromkeys(crs.values()))
    seen = [path[:-1] for path in orbits]
    plain = catalog.file_names(
        {(orbit,) for orbit in orbits.values()} if len(set(seen)) < len(seen) else ()
    )

    def of(path: Path) -> Store:
        code = crs[path].removeprefix("EPSG:")
        words = [code if code.isdigit() else f"crs{systems.index(crs[path]) + 1}"] * (
            len(systems) > 1
        )
        words += [plain[orbits[path],]] if plain and path in orbits else []
        return target.with_suffix("".join(f"_{word}" for word in words) + ".vrt")

    return {path: of(path) for path in crs}


def write_mosaics(
    tree: xr.DataTree,
    target: Store,
    variables: Sequence[str] | None,
    overwrite: bool,
    progress: bool | None,
) -> list[str]:
    """Write the sites of a stored or in-memory tree, and give the names of the mosaics.

    For ``map.tif`` the COGs lie in the folder ``map``.
    """
    import rasterio

    recipes, folder = recipes_of(tree), target.with_suffix("")
    if unplaced := [path for path, recipe in recipes.items() if recipe.footprint is None]:
        raise InputError(f"The site {title(unplaced[0])} has no CRS, which a mosaic needs.")
    names = {path: f"{name}.tif" for path, name in catalog.file_names(recipes).items()}
    orbits = {path: orbit for path, r in recipes.items() if (orbit := orbit_of(path, r))}
    joined = _mosaics(target, {path: sites.crs_name(r.crs) for path, r in recipes.items()}, orbits)
    vrts = {vrt.path: vrt for vrt in joined.values()}
    for file in [*vrts.values(), *map(folder.inside, names.values())]:
        guard.check_file(file, overwrite)
    pieces = defaultdict[str, list[_Piece]](list)
    for path in progress_bar(recipes, step="Writing GeoTIFFs", unit="site", shown=progress):
        result, file = restored(recipes[path].make()), folder.inside(names[path])
        with guard.held_file(file, overwrite, *sources_of(result)), guard.replacing(file) as local:
            style = cog.write_cog(result, local, variables, False)
            with rasterio.open(local) as raster:
                colours = raster.colormap(1) if variables is None and "change" in result else {}
                name = f"{PurePosixPath(folder.path).name}/{names[path]}"
                piece = _Piece(
                    name, raster.profile, raster.bounds, raster.descriptions, colours, style
                )
        styles.put_style(style, file, overwrite)
        own = pieces[joined[path].path]
        if own and len(own[0].bands) != len(piece.bands):
            raise InputError(
                f"The site {title(path)} has {len(piece.bands)} bands and another has "
                f"{len(own[0].bands)}, so they make no mosaic. Choose variables without dates."
            )
        own.append(piece)
    for key, vrt in vrts.items():
        with guard.held_file(vrt, overwrite), guard.replacing(vrt) as local:
            local.write_bytes(_vrt(pieces[key]))
        styles.put_style(styles.joined([piece.style for piece in pieces[key]]), vrt, overwrite)
    return [str(vrt) for vrt in vrts.values()]


def _vrt(pieces: list[_Piece]) -> bytes:
    """A mosaic with the finest of their pixels. A piece's no-data lets the others show."""
    import numpy as np
    from rasterio.dtypes import dtype_rev, typename_fwd

    first = pieces[0]
    steps = [min(abs(p.profile["transform"][n]) for p in pieces) for n in (0, 4)]
    boxes = [(*sorted(p.bounds[::2]), *sorted(p.bounds[1::2])) for p in pieces]
    west, north = min(box[0] for box in boxes), max(box[3] for box in boxes)
    # As left, right, bottom and top, in the mosaic's pixels.
    spans = np.round(
        (np.array(boxes) - [west, west, north, north]) / np.repeat(steps, 2) * [1, 1, -1, -1], 6
    )
    width, height = (str(int(np.ceil(spans[:, n].max()))) for n in (1, 2))
    root = Element("VRTDataset", rasterXSize=width, rasterYSize=height)
    SubElement(root, "SRS").text = first.profile["crs"].to_wkt()
    SubElement(root, "GeoTransform").text = f"{west}, {steps[0]}, 0, {north}, 0, {-steps[1]}"
    kind = typename_fwd[dtype_rev[np.result_type(*{p.profile["dtype"] for p in pieces}).name]]
    for number, description in enumerate(first.bands, 1):
        band = SubElement(root, "VRTRasterBand", dataType=kind, band=str(number))
        SubElement(band, "Description").text = description
        SubElement(band, "NoDataValue").text = nodata = f"{first.profile['nodata']:g}"
        if first.colours and number == 1:
            SubElement(band, "ColorInterp").text = "Palette"
            table = SubElement(band, "ColorTable")
            for colour in first.colours.values():
                SubElement(table, "Entry", {f"c{n}": str(c) for n, c in enumerate(colour, 1)})
        for piece, (left, right, bottom, top) in zip(pieces, spans.tolist(), strict=True):
            source = SubElement(band, "ComplexSource")
            SubElement(source, "SourceFilename", relativeToVRT="1").text = piece.file
            SubElement(source, "SourceBand").text = str(number)
            size = piece.profile["width"], piece.profile["height"]
            for name, box in (
                ("Src", (0, 0, *size)),
                ("Dst", (left, top, right - left, bottom - top)),
            ):
                keys = ("xOff", "yOff", "xSize", "ySize")
                SubElement(source, f"{name}Rect", dict(zip(keys, map(str, box), strict=True)))
            SubElement(source, "NODATA").text = nodata
    indent(root)
    return bytes(tostring(root, "utf-8"))
