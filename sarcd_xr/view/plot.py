"""``plot``: a figure of a result."""

import json
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from sarcd_xr.detectors.common import base, options
from sarcd_xr.detectors.common.declaration import declared
from sarcd_xr.errors import InputError
from sarcd_xr.io.clean.normalize import main_variable, normalize
from sarcd_xr.io.export.styles import date_colours
from sarcd_xr.results.record import read_record
from sarcd_xr.results.variables import NO_DATA
from sarcd_xr.tiling.sources import elementwise
from sarcd_xr.view import maps, timeline
from sarcd_xr.view.decomposition import decomposition_figure
from sarcd_xr.view.lazy import previewed
from sarcd_xr.view.overview import mean, overview
from sarcd_xr.view.picture import Picture, display_range, picture, to_db

_DATES = ListedColormap(date_colours(256))
_TITLES = {
    "class": "change",
    "date": "date of change",
    "alerts": "alerts by date",
    "area": "area by date",
}


def plot(
    result: xr.Dataset | xr.DataArray,
    path: maps.Destination = None,
    *,
    by: Literal["class", "date"] | None = None,
    dates: Any = None,
    whole: bool = False,
) -> Figure:
    """Draw before and after beside the change map. For a stack, its first and last date.

    A large result is reduced so that a single flagged pixel still shows.

    Parameters
    ----------
    path
        Also save the figure there, for example as ``"map.png"`` or ``"map.pdf"``.
    by
        Colour the changes by ``"class"`` or by ``"date"``. By default both, if there are dates.
    dates
        For `decompose`: draw the background and the change map, then the scatterers and the
        regularised image of each of these dates, given as labels or as positions.
    whole
        Compute all of a large lazy result. By default only its centre is computed and drawn.

    Examples
    --------
    >>> import sarcd_xr
    >>> figure = sarcd_xr.simulate.flood_pair()[0].sarcd.threshold().sarcd.plot("flood.png")
    """
    maps.check_picture(path, result)
    options.check_choice("by", by, (None, "class", "date"))
    if not isinstance(result, xr.Dataset) or "change" not in result:
        return maps.finish(_stack_figure(result, whole), path)
    if dates is not None:
        return maps.finish(decomposition_figure(result, dates, whole), path)
    dated = "change_time" in result
    if by == "date" and not dated:
        raise InputError("This result has no dates of change. decompose, breaks and monitor do.")
    seen = picture(result, maps.PANEL_PIXELS, whole)
    colourings = [by] if by else ["class", "date"][: 1 + dated]
    record = read_record(result)
    declaration = declared(record["method"])
    panel = declaration.drawing("panel") if declaration else None
    names = [name for name in ("before", "after") if name in result] + colourings
    names += ["alerts"] * ("confirm_time" in result and not by)
    names += ["area"] * bool(timeline.flood_series(seen.result) and not by)
    figure, axes = maps.panels(seen.result, len(names) + bool(panel))
    for ax, name in zip(axes, names, strict=False):
        if name == "class":
            legend = {
                f"{n}: {seen.areas[n]}" if n in seen.areas else n: c for n, c in seen.legend.items()
            }
            maps.draw_classes(ax, seen.layers["classes"], legend, seen.result, seen.factor)
        elif name in ("alerts", "area"):
            ax.set_box_aspect(0.9)
            timeline.draw_dates(ax, seen.result)
        elif name == "date":
            _draw_dates(ax, seen)
        else:
            maps.draw_grey(ax, seen.image(name), seen.result, seen.factor)
        ax.set_title(_TITLES.get(name) or seen.title(name))
    if declaration and panel:
        axes[-1].set_box_aspect(0.9)
        panel(axes[-1], declaration.fit.of(result), record["given"])
    return maps.finish(figure, path)


def _draw_dates(ax: Axes, seen: Picture) -> None:
    when, ground = seen.layers["when"], ListedColormap(["white"]).with_extremes(bad=NO_DATA)
    maps.draw(ax, 0 * seen.layers["classes"], seen.result, seen.factor, cmap=ground)
    known = when[np.isfinite(when)]
    if not known.size:
        return
    low, high = (known.min(), known.max()) if np.ptp(known) else (known[0] - 1, known[0] + 1)
    shown = maps.draw(ax, when, seen.result, seen.factor, cmap=_DATES, vmin=low, vmax=high)
    axis = maps.colour_bar(ax, shown, "first date of the new state").ax.yaxis
    if seen.result["change_time"].dtype.kind == "M":
        maps.date_ticks(axis, 5)


def _stack_figure(images: xr.Dataset | xr.DataArray, whole: bool) -> Figure:
    declaration = declared(json.loads(images.attrs.get("sarcd", "{}")).get("method"))
    if declaration and declaration.variables:
        raise InputError("This result has lost its variable 'change'. Plot the whole Dataset.")
    stack = normalize(images)
    name = main_variable(stack)
    series = previewed(stack[[name]], whole)[name]
    ends = series.isel(time=sorted({0, len(series) - 1}))
    ends = ends.copy(data=elementwise(ends.data, base.intensity, np.float32))
    titles = [f"{name} {str(time)[:10]}" for time in ends["time"].values]
    layers = {str(n): (image, mean) for n, image in enumerate(ends)}
    reduced, factor = overview(layers, maps.PANEL_PIXELS)
    shown = [to_db(image) for image in reduced.values()]
    figure, axes = maps.panels(series, len(shown))
    for ax, title, image in zip(axes, titles, shown, strict=True):
        maps.draw_grey(ax, (image, *display_range(shown), "dB"), series, factor)
        ax.set_title(title, parse_math=False)
    return figure
