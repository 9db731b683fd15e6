"""Files beside a map that give it its colours where the format itself cannot."""

from xml.etree.ElementTree import Element, SubElement, tostring

from sarcd_xr.results.classes import Legend


def qgis_style(legend: Legend) -> bytes:
    """A ``.qml`` file that draws band 1 by class. QGIS takes several bands for red and green."""
    root = Element("qgis", version="3.28.0", styleCategories="Symbology")
    pipe = SubElement(root, "pipe")
    renderer = SubElement(pipe, "rasterrenderer", type="paletted", band="1", opacity="1")
    palette = SubElement(renderer, "colorPalette")
    for value, (label, color) in enumerate(legend.items()):
        SubElement(palette, "paletteEntry", value=str(value), label=label, color=color, alpha="255")
    return bytes(tostring(root))


def gdal_style(legends: dict[str, Legend]) -> bytes:
    """An ``.aux.xml`` file with a colour table and class names for variables of a NetCDF file."""
    root = Element("PAMDataset")
    for name, legend in legends.items():
        variable = SubElement(SubElement(root, "Subdataset", name=name), "PAMDataset")
        band = SubElement(variable, "PAMRasterBand", band="1")
        SubElement(band, "ColorInterp").text = "Palette"
        names, table = SubElement(band, "CategoryNames"), SubElement(band, "ColorTable")
        for label, colour in legend.items():
            SubElement(names, "Category").text = label
            channels = enumerate((*bytes.fromhex(colour[1:]), 255), 1)
            SubElement(table, "Entry", {f"c{n}": str(level) for n, level in channels})
    return bytes(tostring(root))
