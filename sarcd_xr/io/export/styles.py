"""Files beside a map that give it its colours and its legend, where the format itself cannot.

QGIS looks for ``map.qml`` both for ``map.tif`` and for ``map.gpkg``, so that file has a part for a
raster and a part for polygons.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, tostring

import numpy as np
import xarray as xr

from sarcd_xr.io.store import guard
from sarcd_xr.io.store.layout import Store
from sarcd_xr.results.classes import Legend, classes_of, legends_of
from sarcd_xr.results.variables import DOWN, NO_DATA, UP, WHITE

#: QGIS drops this attribute when a user saves a style of their own.
_SIGNATURE = {"generator": "sarcd-xr"}
_VEIL = 150
#: The range of a continuous band is taken from an overview of about this side.
_SAMPLED = 1024


def _rgba(colour: str, alpha: int) -> str:
    return ",".join(map(str, (*bytes.fromhex(colour[1:]), alpha)))


def _renderer(kind: str, **more: str) -> tuple[Element, Element]:
    """Band 1 alone, since QGIS takes several for red and green. No data is veiled in grey."""
    pipe, veil = Element("pipe"), _rgba(NO_DATA, _VEIL)
    return pipe, SubElement(
        pipe, "rasterrenderer", more, type=kind, band="1", opacity="1", nodataColor=veil
    )


def _paletted(legend: Legend) -> Element:
    pipe, renderer = _renderer("paletted")
    palette = SubElement(renderer, "colorPalette")
    for value, (label, color) in enumerate(legend.items()):
        alpha = "255" if value else "0"
        SubElement(palette, "paletteEntry", value=str(value), label=label, color=color, alpha=alpha)
    return pipe


def _shaded(kind: str, items: Iterable[tuple[float, str, str]], veiled: bool = True) -> Element:
    pipe, renderer = _renderer("singlebandpseudocolor")
    if not veiled:
        del renderer.attrib["nodataColor"]
    shader = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", colorRampType=kind)
    for value, label, color in items:
        SubElement(shader, "item", value=repr(value), label=label, color=color, alpha="255")
    return pipe


def date_colours(count: int) -> np.ndarray:
    """From early to late: viridis without its yellow end, which vanishes on white."""
    from matplotlib import colormaps

    return np.asarray(colormaps["viridis"](np.linspace(0, 0.85, count)))


def _dated(days: Iterable[str]) -> Element:
    """A colour for each day. Ground without a date is left clear."""
    from matplotlib.colors import to_hex

    days = sorted(set(days))
    colours = map(to_hex, date_colours(len(days)))
    ends = np.array(days, "datetime64[D]").astype(int) + 0.99999
    return _shaded("DISCRETE", zip(ends.tolist(), days, colours, strict=True), veiled=False)


def joined(parts: list[Element]) -> Element:
    """The style of a mosaic: that of its first piece, or the dates of them all."""
    if parts[0].find(".//*[@colorRampType='DISCRETE']") is None:
        return parts[0]
    return _dated(item.attrib["label"] for part in parts for item in part.iter("item"))


def _continuous(raster: Any, unit: str) -> Element:
    shape = tuple(min(side, _SAMPLED) for side in raster.shape)
    values = raster.read(1, out_shape=shape).real
    values = values[np.isfinite(values)]
    low, high = np.percentile(values, [2, 98]).tolist() if values.size else (0.0, 1.0)
    ends = [(low, "#000000"), (high if high > low else low + 1, WHITE)]
    if unit == "dB" and low < 0 < high:
        ends = [(-max(-low, high), DOWN), (0.0, WHITE), (max(-low, high), UP)]
    name, unit = raster.descriptions[0], "" if unit == "1" else unit
    return _shaded("INTERPOLATED", [(v, f"{name} {v:.3g} {unit}".strip(), c) for v, c in ends])


def raster_style(raster: Any, result: xr.Dataset, name: Any) -> Element:
    """How to draw an open GeoTIFF whose first band is the variable ``name``."""
    image = result[name]
    if legend := legends_of(result).get(name):
        return _paletted(legend)
    if image.dtype == bool:
        return _paletted({f"not {name}": WHITE, str(name): UP})
    if image.dtype.kind == "M":
        blocks = (raster.read(1, window=window) for _, window in raster.block_windows(1))
        days = {int(day) for b in blocks for day in np.unique(np.floor(b[np.isfinite(b)]))}
        return _dated(str(np.datetime64(day, "D")) for day in days)
    return _continuous(raster, str(image.attrs.get("units", "")))


def vector_style(result: xr.Dataset) -> Element:
    """Events by their class, translucent so that the ground shows."""
    _, legend, changes = classes_of(result)
    renderer = Element("renderer-v2", type="categorizedSymbol", attr="class")
    categories, symbols = SubElement(renderer, "categories"), SubElement(renderer, "symbols")
    for number, (label, colour) in enumerate(legend.items()):
        if number not in changes:
            continue
        key = str(number)
        SubElement(categories, "category", value=label, label=label, symbol=key, render="true")
        symbol = SubElement(symbols, "symbol", type="fill", name=key, alpha="1")
        layer = SubElement(symbol, "layer", {"class": "SimpleFill", "enabled": "1"})
        SubElement(layer, "prop", k="color", v=_rgba(colour, _VEIL))
        SubElement(layer, "prop", k="outline_color", v=_rgba(colour, 255))
    return renderer


def put_style(part: Element, target: Store, overwrite: bool) -> None:
    """Into the ``.qml`` beside a file. A user's own style stays, unless ``overwrite`` is set."""
    beside = target.with_suffix(".qml")
    root = Element("qgis", _SIGNATURE, version="3.22.0", styleCategories="Symbology")
    with beside.explained(), suppress(ParseError):
        if beside.fs.isfile(beside.path):
            earlier = fromstring(beside.fs.cat_file(beside.path))
            if _SIGNATURE.items() <= earlier.attrib.items():
                root.extend(other for other in earlier if other.tag != part.tag)
                overwrite = True
    root.append(part)
    put_beside(tostring(root), beside, overwrite)


def put_beside(text: bytes, beside: Store, overwrite: bool) -> None:
    with beside.explained():
        if beside.fs.exists(beside.path) and not (overwrite and beside.fs.isfile(beside.path)):
            return
    with guard.replacing(beside) as path:
        path.write_bytes(text)


def gdal_style(legends: dict[str, Legend]) -> bytes:
    """An ``.aux.xml`` file with a colour table and class names for variables of a NetCDF file.

    There class 0 is also what has no data, so it is left clear, and ``valid`` veils the rest.
    """
    root = Element("PAMDataset")
    tables = {
        name: [
            (label, _rgba(colour, 255)) if n else (f"{label}, or no data", _rgba(colour, 0))
            for n, (label, colour) in enumerate(legend.items())
        ]
        for name, legend in legends.items()
    }
    tables["valid"] = [("no data", _rgba(NO_DATA, _VEIL)), ("data", _rgba(WHITE, 0))]
    for name, entries in tables.items():
        variable = SubElement(SubElement(root, "Subdataset", name=name), "PAMDataset")
        band = SubElement(variable, "PAMRasterBand", band="1")
        SubElement(band, "ColorInterp").text = "Palette"
        names, table = SubElement(band, "CategoryNames"), SubElement(band, "ColorTable")
        for label, colour in entries:
            SubElement(names, "Category").text = label
            SubElement(table, "Entry", {f"c{n}": c for n, c in enumerate(colour.split(","), 1)})
    return bytes(tostring(root))
