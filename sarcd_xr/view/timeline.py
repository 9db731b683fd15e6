"""How much changed on each date."""

from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes

from sarcd_xr.geo.georef import placement
from sarcd_xr.geo.ground import Ground
from sarcd_xr.results.fit import Fit
from sarcd_xr.results.variables import DOWN
from sarcd_xr.view.maps import date_ticks


def pixel_area(result: xr.Dataset) -> float | None:
    """The square metres of the central pixel; None without a CRS."""
    shape, wkt, transform = placement(result, result["change"])
    ground, centre = Ground(wkt, transform), [np.array([size / 2]) for size in shape]
    area = float((ground.pixel_areas(*centre) / ground.distortion(centre[0], centre[1], shape))[0])
    return None if np.isnan(area) else area


def _tally(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(times[times == times], return_counts=True)


def changed_by_date(result: xr.Dataset, changed: int) -> tuple[np.ndarray, np.ndarray]:
    """The dates, and the pixels that first changed on each. A pair has only its own two dates."""
    if "change_time" not in result:
        fit = Fit.of(result)
        ends = [(fit.before or ["before"])[-1], (fit.after or ["after"])[0]]
        return np.array([str(end)[:10] for end in ends]), np.array([0, changed])
    blocks = da.asarray(result["change_time"].data).to_delayed().flat
    parts = dask.compute(*map(dask.delayed(_tally), blocks))
    times, counts = map(np.concatenate, zip(*parts, strict=True))
    distinct, index = np.unique(times, return_inverse=True)
    return distinct, np.bincount(index, counts, len(distinct))


def draw_timeline(ax: Axes, times: np.ndarray, pixels: np.ndarray, area: float | None) -> None:
    unit, sizes = "pixels", pixels
    if area is not None:
        large = pixels.max(initial=0) * area >= 1e6
        unit, sizes = ("km²", pixels * area / 1e6) if large else ("hectares", pixels * area / 1e4)
    width: Any = 0.5
    if times.dtype.kind == "M" and len(times):
        width = 0.4 * np.diff(dates.date2num(times)).min() if len(times) > 1 else 1
        width = max(width, np.ptp(dates.date2num(times)) / 400)
        date_ticks(ax.xaxis, 9)
    if len(times):
        ax.bar(times.astype(float) if times.dtype.kind == "m" else times, sizes, width, color=DOWN)
    ax.set_ylabel(f"newly changed ({unit})")
    ax.spines[["top", "right"]].set_visible(False)
