"""A result at screen size, ready to draw: its two images, its classes and its dates."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.io.export.regions import change_db
from sarcd_xr.results.classes import Legend, classes_of, coming_and_going
from sarcd_xr.results.edited import one_map
from sarcd_xr.results.fit import Fit
from sarcd_xr.results.record import read_record
from sarcd_xr.view.lazy import previewed
from sarcd_xr.view.overview import Reducer, commonest, mean, overview, peak, total
from sarcd_xr.view.timeline import pixel_area


@dataclass(frozen=True)
class Picture:
    #: The part of the result that is shown, at full resolution.
    result: xr.Dataset
    fit: Fit
    #: ``before``, ``after``, ``classes``, and what `facts_of` gives. NaN is no data.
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
        times = getattr(self.fit, name)
        if not times and coming_and_going(self.result):  # which holds its first and last date
            times = self.result["time"].values[[0 if name == "before" else -1]]
        elif not times and "change_time" in self.result and (series := dates_of(self.result)):
            # Each pixel has its own date of change, so these are its levels and no one image.
            ends = f"from {series[0]}" if name == "before" else f"to {series[-1]}"
            return f"{name} each change, {ends}"
        days = [day(time) for time in times if isinstance(time, str | np.datetime64)]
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


def day(label: object) -> str:
    """A date, or the label of an image that has none."""
    if isinstance(label, str | np.datetime64):
        return str(label)[:10]
    return "" if label is None else f"image {label:g}" if np.isreal(label) else str(label)  # type: ignore[call-overload, unused-ignore]


def dates_of(result: xr.Dataset) -> list[str]:
    """The days of the images that were used, as far as the result tells them."""
    if "time" in result.dims and result["time"].dtype.kind == "M":
        return [day(time) for time in result["time"].values]
    fit, record = Fit.of(result), read_record(result)
    series = record.get("fitted", {}).get("dates") or record.get("data", {}).get("dates", ())
    times = [*fit.before, *fit.after] or series
    return sorted({day(time) for time in times if isinstance(time, str) and time[4:5] == "-"})


def area_text(pixels: int, square_metres: float | None) -> str:
    """In hectares, with three digits or more. Without a CRS, in pixels."""
    if not square_metres:
        return f"{pixels:,} px"
    if (hectares := pixels * square_metres / 1e4) >= 100:
        return f"{hectares:,.0f} ha"
    return f"{np.format_float_positional(hectares, 3, fractional=False, trim='-')} ha"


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


def facts_of(result: xr.Dataset, with_db: bool) -> dict[str, xr.DataArray]:
    """``when`` and ``db``: the day and the size of each pixel's change, where they are known."""
    marked, facts = classes_of(result).values > 0, {}
    if "change_time" in result:
        times = result["change_time"]
        facts["when"] = as_days(times) // 1 if times.dtype.kind == "M" else as_days(times)
    if with_db and (db := change_db(result, Fit.of(result), False)) is not None:
        facts["db"] = db
    return {name: layer.where(marked) for name, layer in facts.items()}


def picture(result: xr.Dataset, size: int, whole: bool = False, with_db: bool = False) -> Picture:
    """Reduce a detector's result to at most ``size`` pixels a side, reading it once."""
    result = previewed(one_map(result), whole)
    fit = Fit.of(result)
    classes, legend, changes = classes_of(result)
    wanted: dict[str, tuple[xr.DataArray, Reducer]] = {
        "classes": (classes.where(result["valid"]), partial(commonest, changes=changes)),
        **{name: (result[name], mean) for name in ("before", "after") if name in result},
    }
    facts = facts_of(result, with_db)
    if "when" in facts:
        wanted["when"] = (facts["when"], peak)
    if "db" in facts:
        wanted["db"] = (facts["db"], mean)
    summed, area = classes.attrs.get("flag_summary") == "area", pixel_area(result)
    for number, name in list(enumerate(legend))[1:] if summed else []:
        wanted[name] = ((classes == number) & result["valid"], total)
    layers, factor = overview(wanted, size)
    areas = {
        n: area_text(int(layers.pop(n).sum(dtype=float)), area) for n in list(legend)[1:] if summed
    }
    return Picture(result, fit, layers, legend, changes, areas, factor)
