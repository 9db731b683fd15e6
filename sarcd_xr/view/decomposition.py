"""The parts of a decomposition on chosen dates, as in Figure 2 of Lobry, Denis and Tupin."""

from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from sarcd_xr.detectors.common.periods import date_indices
from sarcd_xr.errors import InputError
from sarcd_xr.results.edited import one_map
from sarcd_xr.results.regularized import layers_of
from sarcd_xr.tiling.engine import is_uncomputed
from sarcd_xr.view import maps
from sarcd_xr.view.lazy import previewed
from sarcd_xr.view.overview import mean, overview, peak
from sarcd_xr.view.picture import display_range, picture, to_db

_MOST_DATES = 8


def _positions(series: xr.DataArray, dates: Any) -> list[int]:
    found: list[int] = []
    for date in dates if isinstance(dates, list | tuple | range) or np.ndim(dates) else [dates]:
        counted = isinstance(date, Integral) and series["time"].dtype.kind in "Mm"
        if counted and -len(series) <= int(date) < len(series):
            found.append(int(date))
        else:
            found += list(date_indices(series, "dates", date))
    if not 1 <= len(found) <= _MOST_DATES:
        raise InputError(f"dates= names {len(found)} dates. Choose from 1 to {_MOST_DATES}.")
    return found


def decomposition_figure(result: xr.Dataset, dates: Any, whole: bool) -> Figure:
    result = previewed(one_map(result), whole)
    result = result.isel(time=_positions(layers_of(result)[1], dates))
    result = result.persist() if is_uncomputed(result) else result
    (under, above), seen = layers_of(result), picture(result, maps.PANEL_PIXELS, whole=True)
    titles, layers = [str(under.name)], [(under, mean)]
    for image in above.transpose("time", ...):
        day = str(image["time"].values)[:10]
        titles += [f"{above.name}: {day}", f"regularised: {day}"]
        layers += [(image, peak), (image + under, mean)]
    reduced, factor = overview({str(n): layer for n, layer in enumerate(layers)}, maps.PANEL_PIXELS)
    shown = [to_db(values) for values in reduced.values()]
    low, high = display_range(shown[::2])
    figure, axes = maps.panels(result, 1 + len(shown), columns=2)
    change = axes.pop(1)
    maps.draw_classes(change, seen.layers["classes"], seen.legend, result, seen.factor)
    change.set_title("change")
    for ax, title, values in zip(axes, titles, shown, strict=True):
        # Where there is data but no scatterer, the image is black.
        values = np.where(np.isnan(values) & np.isfinite(shown[0]), low, values)
        maps.draw_grey(ax, (values, low, high, "dB"), result, factor)
        ax.set_title(title)
    return figure
