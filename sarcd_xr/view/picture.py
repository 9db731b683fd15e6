"""A result at screen size, ready to draw: its two images, its classes and its dates."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.errors import warn
from sarcd_xr.results.classes import Legend, classes_of
from sarcd_xr.results.edited import one_map
from sarcd_xr.results.fit import Fit
from sarcd_xr.tiling.engine import is_uncomputed
from sarcd_xr.view.overview import Reducer, commonest, mean, overview, peak, total
from sarcd_xr.view.timeline import pixel_area

#: A larger result that has yet to be computed is previewed, not computed whole.
_MOST_UNCOMPUTED = 4096**2
_PREVIEW = 1024


@dataclass(frozen=True)
class Picture:
    #: The part of the result that is shown, at full resolution.
    result: xr.Dataset
    fit: Fit
    #: ``before``, ``after``, ``classes``, and ``when`` if changes have dates. NaN is no data.
    layers: dict[str, np.ndarray]
    legend: Legend
    #: The numbers of the classes that are changes.
    changes: tuple[int, ...]
    #: The area of each class but the first, in words, if the class map asks for that.
    areas: dict[str, str]
    #: Result pixels per picture pixel.
    factor: int

    def title(self, name: str) -> str:
        """``before`` or ``after``, with its dates if the record has any."""
        days = [str(time)[:10] for time in getattr(self.fit, name) if type(time) is str]
        return f"{name}: {' to '.join(dict.fromkeys([days[0], days[-1]]))}" if days else name

    def _is_radar(self, name: str) -> bool:
        return self.fit.sensors[0 if name == "before" else -1] == "sar"

    def shown(self, name: str) -> np.ndarray:
        """``before`` or ``after``, in dB if it is radar."""
        return to_db(self.layers[name]) if self._is_radar(name) else self.layers[name]

    def image(self, name: str) -> tuple[np.ndarray, float, float, str]:
        """``before`` or ``after`` as shown, with its display range and its unit."""
        radar = [n for n in ("before", "after") if n in self.layers and self._is_radar(n)]
        # Images of one sensor share a range, so that a change of brightness shows as one.
        shown = {n: self.shown(n) for n in (radar if name in radar else [name])}
        return shown[name], *display_range(list(shown.values())), "dB" if name in radar else "value"


def area_text(pixels: int, square_metres: float | None) -> str:
    """In km², with three digits or more. Without a CRS, a pixel is taken to be 10 m wide."""
    km2 = pixels * (square_metres or 100) / 1e6
    text = (
        f"{km2:,.2f} km²"
        if km2 >= 1
        else f"{np.format_float_positional(km2, 3, fractional=False, trim='-')} km²"
    )
    return text if square_metres else f"{pixels:,} px ({text} at 10 m)"


def to_db(intensity: np.ndarray) -> np.ndarray:
    return np.asarray(10 * np.log10(np.where(intensity > 0, intensity, np.nan)))


def display_range(images: list[np.ndarray]) -> tuple[float, float]:
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    low, high = np.percentile(values, [1, 99.7]) if values.size else (0, 1)
    return float(low), float(max(high, low + 1e-6))


def as_days(times: Any) -> Any:
    """Dates as Matplotlib counts them; other labels as they are. NaN where missing."""
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "s")
    return times / np.timedelta64(1, "D") if times.dtype.kind == "m" else times


def previewed(result: xr.Dataset, whole: bool) -> xr.Dataset:
    """The result, or its centre if drawing it all would mean running a detector over a scene."""
    if (
        whole
        or result.sizes["y"] * result.sizes["x"] <= _MOST_UNCOMPUTED
        or not is_uncomputed(result)
    ):
        return result
    warn(
        "This result is large and not computed yet, so only its centre is drawn. Store it with "
        ".sarcd.write() and draw what open_result gives, or pass whole=True."
    )
    starts = {dim: max(result.sizes[dim] - _PREVIEW, 0) // 1024 * 512 for dim in ("y", "x")}
    return result.isel({dim: slice(at, at + _PREVIEW) for dim, at in starts.items()})


def picture(result: xr.Dataset, size: int, whole: bool = False) -> Picture:
    """Reduce a detector's result to at most ``size`` pixels a side, reading it once."""
    result = previewed(one_map(result), whole)
    fit = Fit.of(result)
    classes, legend, changes = classes_of(result)
    wanted: dict[str, tuple[xr.DataArray, Reducer]] = {
        "classes": (classes.where(result["valid"]), partial(commonest, changes=changes)),
        **{name: (result[name], mean) for name in ("before", "after") if name in result},
    }
    if "change_time" in result:
        wanted["when"] = (as_days(result["change_time"]).where(classes > 0), peak)
    summed, area = classes.attrs.get("flag_summary") == "area", pixel_area(result)
    for number, name in list(enumerate(legend))[1:] if summed else []:
        wanted[name] = ((classes == number) & result["valid"], total)
    layers, factor = overview(wanted, size)
    areas = {
        n: area_text(int(layers.pop(n).sum(dtype=float)), area) for n in list(legend)[1:] if summed
    }
    return Picture(result, fit, layers, legend, changes, areas, factor)
