"""Run by the system's Python: draw files as QGIS opens them, and print their legends.

The first argument is the raster whose extent and pixels every picture has.
"""

import json
import sys

from qgis import core
from qgis.PyQt import QtCore, QtGui


def draw(source, grid):
    is_vector = source.endswith(".gpkg")
    layer = (core.QgsVectorLayer if is_vector else core.QgsRasterLayer)(source, "layer")
    settings = core.QgsMapSettings()
    settings.setLayers([layer])
    settings.setBackgroundColor(QtGui.QColor("#00ff00"))
    settings.setOutputSize(QtCore.QSize(grid.width(), grid.height()))
    settings.setExtent(grid.extent())
    job = core.QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    job.renderedImage().save(f"{source.replace(':', '_')}.png")
    if is_vector:
        return [item.label() for item in layer.renderer().legendSymbolItems()]
    return [label for label, _ in layer.renderer().legendSymbologyItems()]


if __name__ == "__main__":
    application = core.QgsApplication([], False, "profile")
    application.initQgis()
    first = core.QgsRasterLayer(sys.argv[1], "grid")
    json.dump({source: draw(source, first) for source in sys.argv[1:]}, sys.stdout)
    del first
    application.exitQgis()
