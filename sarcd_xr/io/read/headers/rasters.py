"""The bands of whatever GDAL reads."""

import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sarcd_xr.errors import InputError
from sarcd_xr.geo.moments import date_in
from sarcd_xr.io.clean import names
from sarcd_xr.io.clean.decoding import Hint
from sarcd_xr.io.clean.units import unit_of_label
from sarcd_xr.io.read import archives
from sarcd_xr.io.read.bands import Band, named
from sarcd_xr.io.read.files import is_url
from sarcd_xr.io.read.headers.dimap import read_dimap
from sarcd_xr.io.read.products import recognise
from sarcd_xr.io.read.raster import dtype_of, grid_of, open_raster, palette_of

_TIME_TAGS = ("ZERO_DOPPLER_START_TIME", "ACQUISITION_DATETIME", "ACQUISITION_START_TIME")
_JPEG_GREY_LEVELS = 3
#: Capella's description of an image holds the factor that calibrates its amplitude.
_CAPELLA_FACTOR = re.compile(r'"collect"\s*:.*"scale_factor"\s*:\s*([-+.\de]+)', re.S | re.I)


def raster_bands(path: str, given: Sequence[str] | None) -> list[Band]:
    with open_raster(path) as raster:
        if not raster.count:
            raise InputError(
                f"{path} holds several variables and no image of its own. If it is NetCDF, end its "
                "name in .nc; else convert the layer that you want to GeoTIFF."
            )
        if given is not None and len(given) != raster.count:
            raise InputError(f"bands= has {len(given)} names, but {path} has {raster.count} bands.")
        _check_length(path, raster)
        labels = [re.sub(r"(?i)^(band.?|b)\d+$", "", text or "") for text in raster.descriptions]
        if raster.driver == "VRT" and given is None and not any(labels) and not is_url(path):
            bands = _bands_of_sources(path, raster)
            if bands:
                return bands
        return _own_bands(path, raster, labels, given)


def _own_bands(
    path: str, raster: Any, labels: list[str], given: Sequence[str] | None
) -> list[Band]:
    snap = read_dimap(path, raster.count, raster.driver == "GTiff" and not any(labels))
    labels = list(given or (snap.labels if snap and any(snap.labels) else labels))
    grid = grid_of(raster)
    grid = grid._replace(crs=sys.intern(grid.crs))  # one copy in a pickled reader
    points = raster.gcps[0] if grid.transform is None else []
    palette, file_tags, numbers = (
        _grey_palette(path, raster),
        raster.tags(),
        names.image_numbers(labels),
    )
    times = [date_in(file_tags[key]) for key in _TIME_TAGS if key in file_tags]
    time = next((t for t in (*times, snap and snap.time) if t is not None), None)
    factor = _CAPELLA_FACTOR.search(file_tags.get("TIFFTAG_IMAGEDESCRIPTION", ""))
    shared = [Hint("Capella's description", "amplitude", 0.0, float(factor[1]))] if factor else []
    units, fills, scales, offsets = raster.units, raster.nodatavals, raster.scales, raster.offsets
    masks, bands = raster.mask_flag_enums, []
    for index in _backscatter_indexes(path, raster, labels):
        at = index - 1
        tags = {key.lower(): value for key, value in (file_tags | raster.tags(index)).items()}
        unit = unit_of_label(units[at] or tags.get("units", tags.get("unit")))
        own = Hint("the file's tags", unit, fills[at], scales[at], offsets[at])
        band = named(
            path, labels[at], grid, dtype_of(raster, index),
            [own, *shared, *(snap.hints[at : at + 1] if snap else ())], time, index=index,
            number=numbers[at], palette=palette, emptiness=_emptiness(path, raster, tags),
            control_points=hash(tuple((p.x, p.y) for p in points)) if points else None,
            has_own_mask=any(flag.name == "per_dataset" for flag in masks[at]),
        )  # fmt: skip
        bands.append(band.told([*band.hints, Hint("SNAP's habit", "intensity")]) if snap else band)
    return bands


def _bands_of_sources(path: str, raster: Any) -> list[Band]:
    """A VRT that names no band is described by the files that its bands come from."""
    from sarcd_xr.io.read.headers import with_mask

    bands, grid, headers = [], grid_of(raster), dict[str, dict[int, Band]]()
    for at, index in enumerate(raster.indexes):
        text = raster.tags(index, ns="vrt_sources").get("source_0", "<none/>")
        source = ElementTree.fromstring(text)
        name, number = source.findtext("SourceFilename", ""), source.findtext("SourceBand", "1")
        file = str(Path(path).parent / name)
        if not name or name.lower().endswith(".vrt") or not number.isdigit():
            return []
        if names.is_side_layer(PurePath(name).stem) and raster.count > 1 and at:
            continue
        try:
            if file not in headers and not is_url(name):
                headers[file] = {band.index: band for band in raster_bands(file, None)}
        except InputError:
            return []
        remote = named(name, "", grid, dtype_of(raster, index))
        if band := headers.get(file, {int(number): remote}).get(int(number)):
            band = with_mask(band, {}) if band.grid == grid and file in headers else band
            facts = raster.units[at], raster.nodatavals[at], raster.scales[at], raster.offsets[at]
            hints = [Hint("the VRT", unit_of_label(facts[0]), *facts[1:]), *band.hints]
            if source.find("ScaleRatio") is not None or "subClass" in text:  # it alters the values
                hints = hints[:1]
            band = replace(band, dtype=dtype_of(raster, index), palette=None, emptiness="")
            bands.append(band.told(hints, path=path, index=index, grid=grid))
    has_facts = all(band.time is not None or band.polarisation for band in bands)
    if raster.count == 1 and has_facts:  # a mosaic, whose own name may say more
        own = _own_bands(path, raster, [""], None)[0]
        facts_ = {"time": own.time, "polarisation": own.polarisation}
        told = {k: v for k, v in facts_.items() if v is not None}
        return [band.told([*own.hints[:3], *band.hints], **told) for band in bands]
    return _in_own_order(bands) if has_facts else []


def _in_own_order(bands: list[Band]) -> list[Band]:
    """Undated bands are numbered within their polarisation."""
    return [
        replace(band, number=sum(b.polarisation == band.polarisation for b in bands[:at]))
        if band.time is None
        else band
        for at, band in enumerate(bands)
    ]


def _size(path: str) -> float:
    return np.inf if is_url(path) or archives.split(path)[1] else Path(path).stat().st_size


def _emptiness(path: str, raster: Any, tags: dict[str, str]) -> str:
    if re.fullmatch(r"0(\.0*)?", tags.get("statistics_valid_percent", "")):
        return "stated"
    # Speckle hardly compresses, so a file this small holds little or none.
    small = _size(path) * 5 < raster.width * raster.height
    return "likely" if small and raster.driver == "GTiff" else ""


def _check_length(path: str, raster: Any) -> None:
    """GDAL reads zeros past the end of an ENVI file, which would pass for no-data."""
    header = raster.tags(ns="ENVI") if raster.driver == "ENVI" else None
    if header is None or header.get("file_compression", "0") != "0":
        return
    values = raster.count * raster.height * raster.width
    expected = int(header.get("header_offset", 0)) + values * dtype_of(raster).itemsize
    if (size := _size(path)) < expected:
        raise EOFError(f"it has {size:,} of the {expected:,} bytes that its header describes")


def _backscatter_indexes(path: str, raster: Any, labels: list[str]) -> list[int]:
    if raster.count == 1 or (recognise(path).product.one_band and not any(labels)):
        return [1]
    told = [
        index
        for index, label in enumerate(labels, 1)
        if not names.is_side_layer(label)
        and (names.polarisation_in(label) or names.complex_part_in(label) or date_in(label))
    ]
    if told:
        return told
    if _is_grey_picture(raster):
        return [1]
    raise InputError(
        f"{path} has {raster.count} different bands, and their names give no polarisation or date. "
        "Name them in order, as in open_stack(..., bands=['vv', 'vh']), or open a colour image "
        "with open_image."
    )


def _is_grey_picture(raster: Any) -> bool:
    colours = [i for i, kind in enumerate(raster.colorinterp, 1) if kind.name != "alpha"]
    if len(colours) != 3 or raster.dtypes[0] not in ("uint8", "uint16"):
        return len(colours) == 1
    thumbnail = raster.read(colours, out_shape=(3, *np.minimum(raster.shape, 256)))
    return bool(np.ptp(thumbnail, axis=0).mean() <= (raster.driver == "JPEG") * _JPEG_GREY_LEVELS)


def _grey_palette(path: str, raster: Any) -> bytes | None:
    palette = palette_of(raster)
    if palette is None:
        return None
    coloured = np.ptp(palette, axis=1) > 0
    if coloured.any() and coloured[raster.read(1)].any():
        raise InputError(f"{path} is a colour image, not backscatter. Open it with open_image.")
    return palette[:, 0].tobytes()
