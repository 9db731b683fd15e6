"""How much changed on each date."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import compute
from dask.delayed import delayed
from matplotlib import dates
from matplotlib.axes import Axes

from sarcd_xr.geo.georef import placement
from sarcd_xr.geo.ground import Ground
from sarcd_xr.results.classes import coming_and_going, extent_by_date
from sarcd_xr.results.fit import Fit
from sarcd_xr.results.variables import DOWN, UP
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
        days = [end[:10] for end in ends if isinstance(end, str)]
        return np.array(days if len(set(days)) == 2 else ["before", "after"]), np.array(
            [0, changed]
        )
    return _by_date(result["change_time"].where(result["change"]))


def _by_date(when: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    blocks = da.asarray(when.data).to_delayed().flat
    parts = compute(*map(delayed(_tally), blocks))
    times, counts = map(np.concatenate, zip(*parts, strict=True))
    distinct, index = np.unique(times, return_inverse=True)
    return distinct, np.bincount(index, counts, len(distinct))


def alerts_by_date(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The dates, and the pixels (2, date) whose alert was first seen and was confirmed on each."""
    # A provisional alert has not changed yet, and has no date of confirmation.
    kept = result["change"] | result["confirm_time"].isnull()
    tallies = [_by_date(result[name].where(kept)) for name in ("change_time", "confirm_time")]
    times = np.union1d(tallies[0][0], tallies[1][0])
    pixels = np.zeros((2, len(times)))
    for row, (own, counts) in zip(pixels, tallies, strict=True):
        row[np.searchsorted(times, own)] = counts
    return times, pixels


def flood_series(result: xr.Dataset) -> str | None:
    """The name of the flags that give an extent on each of several dates."""
    name = extent_by_date(result)
    return name if name and result[name].dtype == bool and "time" in result[name].dims else None


def draw_dates(ax: Axes, result: xr.Dataset, changed: int = 0) -> None:
    """The timeline that suits the result."""
    area = pixel_area(result)
    if visitor := coming_and_going(result):
        draw_timeline(ax, *traffic(result, visitor), area, ("arrived", "left"))
    elif name := flood_series(result):
        pixels = (result[name] & result["change"]).sum(["y", "x"]).values
        draw_timeline(ax, result["time"].values, pixels, area, (name,))
    elif "confirm_time" in result:
        draw_timeline(ax, *alerts_by_date(result), area, ("first seen", "confirmed"))
    else:
        draw_timeline(ax, *changed_by_date(result, changed), area)


def traffic(result: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The dates, and the pixels (2, date) on which something arrived and from which it left."""
    there = ((result[name] > 0) & result["change"]).astype("int8").diff("time")
    counts = compute(*((there == step).sum(["y", "x"]).data for step in (1, -1)))
    return there["time"].values, np.array(counts)


def draw_timeline(
    ax: Axes,
    times: np.ndarray,
    pixels: np.ndarray,
    area: float | None,
    labels: tuple[str, ...] = (),
) -> None:
    """A bar for each date, of a row of ``pixels``. Of two rows, the second is drawn below."""
    unit, sizes = ("pixels", pixels) if area is None else ("hectares", pixels * area / 1e4)
    width: Any = 0.5
    if times.dtype.kind == "M" and len(times):
        width = 0.4 * np.diff(dates.date2num(times)).min() if len(times) > 1 else 1
        width = max(width, np.ptp(dates.date2num(times)) / 400)
        date_ticks(ax.xaxis, 9)
        # With few dates that lie apart, each bar is named by its own.
        days = dates.date2num(times)
        if np.diff(days).min(initial=np.inf) > np.ptp(days) / 16:
            ax.set_xticks(times, np.datetime_as_string(times, "D"))
        ax.tick_params("x", labelrotation=30)
    places = times.astype(float) if times.dtype.kind == "m" else times
    if sizes.ndim == 2:
        ax.bar(places, sizes[0], width, color=UP, label=labels[0])
        ax.bar(places, -sizes[1], width, color=DOWN, label=labels[1])
        ax.yaxis.set_major_formatter(lambda size, _: f"{abs(size):g}")
        ax.legend(frameon=False)
    elif len(times):
        ax.bar(places, sizes, width, color=DOWN)
    ax.set_ylabel(unit if sizes.ndim == 2 else f"{(*labels, 'newly changed')[0]} ({unit})")
    ax.spines[["top", "right"]].set_visible(False)
