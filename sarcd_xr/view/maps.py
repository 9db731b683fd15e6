"""Drawing a raster on map axes."""

from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, dates
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import Bbox, offset_copy

from sarcd_xr.errors import InputError
from sarcd_xr.geo.georef import crs_wkt
from sarcd_xr.io.store import guard
from sarcd_xr.io.store.layout import Store
from sarcd_xr.results.classes import Legend
from sarcd_xr.results.variables import NO_DATA

#: A panel is drawn with at least as many dots as its raster has pixels, so that none is dropped.
PANEL_PIXELS = 600
_PANEL_INCHES, DPI = 4.6, 150

Destination = str | PathLike[str] | None


def panels(
    grid: xr.Dataset | xr.DataArray, count: int, columns: int = 0
) -> tuple[Figure, list[Axes]]:
    """A figure whose panels have the shape of the grid: in one row, or two by two."""
    aspect = float(np.clip(grid.sizes["y"] / grid.sizes["x"], 0.3, 1.5))
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = -(-count // columns)
    size = ((_PANEL_INCHES + 1.7) * columns, (_PANEL_INCHES * aspect + 1.4) * rows)
    figure, axes = plt.subplots(
        rows, columns, figsize=size, dpi=DPI, layout="compressed", squeeze=False
    )
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def _edges(grid: xr.Dataset | xr.DataArray, dim: str, cells: int) -> tuple[float, float, float]:
    """Where the grid starts, where ``cells`` pixels end, and where the grid ends."""
    size, values = grid.sizes[dim], grid[dim].values
    first, step = 0.0, 1.0
    if values.dtype.kind in "iuf" and size > 1:
        first, step = float(values[0]), (float(values[-1]) - float(values[0])) / (size - 1) or 1.0
    return first - step / 2, first + step * (cells - 0.5), first + step * (size - 0.5)


def draw(ax: Axes, values: np.ndarray, grid: Any, factor: int, **style: Any) -> Any:
    """Show a raster that was reduced by ``factor``. With a CRS, north is up."""
    top, bottom, last_row = _edges(grid, "y", values.shape[0] * factor)
    left, right, last_column = _edges(grid, "x", values.shape[1] * factor)
    shown = ax.imshow(values, extent=(left, right, bottom, top), interpolation="nearest", **style)
    wkt = crs_wkt(grid)
    ax.set(xlim=(left, last_column), ylim=sorted([last_row, top]) if wkt else (last_row, top))
    names = ("x", "y") if "x" in grid.coords else ("column", "row")
    if wkt.startswith("GEOG"):
        names = ("longitude (°)", "latitude (°)")
        ax.set_aspect(1 / np.cos(np.radians((top + last_row) / 2)))
        ax.ticklabel_format(useOffset=False)
    elif "metre" in wkt.lower():
        names = ("easting (km)", "northing (km)")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda metres, _: f"{metres / 1000:.10g}"))
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return shown


def colour_bar(ax: Axes, shown: Any, label: str) -> Any:
    figure = ax.get_figure(root=True)
    assert figure is not None
    bar = figure.colorbar(shown, ax=ax, label=label, pad=0.02)
    in_layout: Any = bar.ax.get_axes_locator()

    def beside(own: Any, renderer: Any) -> Bbox:
        """The layout keeps room for it at the edge of a column, which a narrow image leaves."""
        place: Bbox = in_layout(own, renderer)
        return place.translated(ax.get_position().x1 + 0.1 / figure.get_figwidth() - place.x0, 0)

    bar.ax.set_axes_locator(beside)
    return bar


def date_ticks(axis: Any, most: int) -> None:
    locator = dates.AutoDateLocator(minticks=2, maxticks=most)
    axis.set(major_locator=locator, major_formatter=dates.AutoDateFormatter(locator))


def draw_grey(
    ax: Axes, image: tuple[np.ndarray, float, float, str], grid: Any, factor: int
) -> None:
    values, low, high, unit = image
    greys = colormaps["gray"].with_extremes(bad="#F3EBD3")
    colour_bar(ax, draw(ax, values, grid, factor, cmap=greys, vmin=low, vmax=high), unit)


def draw_classes(ax: Axes, classes: np.ndarray, legend: Legend, grid: Any, factor: int) -> None:
    colours = ListedColormap(list(legend.values())).with_extremes(bad=NO_DATA)
    draw(ax, classes, grid, factor, cmap=colours, vmin=-0.5, vmax=len(legend) - 0.5)
    entries = legend | ({"no data": NO_DATA} if np.isnan(classes).any() else {})
    handles = [Patch(facecolor=c, edgecolor="gray", label=name) for name, c in entries.items()]
    columns = max(1, min(3, 60 // max(map(len, entries))))
    # Offset in points, so that it clears the axis label whatever the panel's height.
    below = offset_copy(ax.transAxes, ax.get_figure(root=True), y=-30, units="points")
    ax.legend(
        handles=handles, loc="upper center", ncols=columns, frameon=False, bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
    )  # fmt: skip


def _on_display(figure: Figure, **_: Any) -> None:
    """A notebook is showing the figure as a cell's value, so pyplot must not show it again."""
    if "inline" in plt.get_backend():
        plt.close(figure)


def check_picture(path: Destination, *inputs: Any) -> None:
    """Raise, before anything is computed, if a picture cannot be saved there."""
    if path is not None:
        target, formats = Store(path), FigureCanvasBase.get_supported_filetypes()
        if guard.suffix_of(target)[1:] not in ("", *formats):
            raise InputError(
                f"Cannot draw to {target}. End the name in one of: {', '.join(formats)}."
            )
        guard.check_file(target, True, *inputs)


def finish(figure: Figure, path: Destination) -> Figure:
    """Save the figure if asked. pyplot lets go of it then, so a loop does not pile them up."""
    vars(figure)["_repr_mimebundle_"] = partial(_on_display, figure)
    if path is not None:
        target = Store(path)
        target = target if guard.suffix_of(target) else target.beside(".png")
        try:
            with guard.held_file(target, True), guard.replacing(target) as file:
                # By this a picture beside the images is not taken for one of them.
                signed = {"Software": "sarcd-xr"} if guard.suffix_of(target) == ".png" else None
                figure.savefig(file, bbox_inches="tight", metadata=signed)
        finally:
            plt.close(figure)
    return figure
