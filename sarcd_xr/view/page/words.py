"""What a report says in words: what was compared, and what was found."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.base import compute

from sarcd_xr.results.classes import classes_of
from sarcd_xr.results.fit import Fit
from sarcd_xr.view.picture import area_text, dates_of, day

_SENSORS = {"sar": "radar", "optical": "optical"}


def _images(sensor: str, times: tuple[object, ...], order: str) -> str:
    days = [day(time) for time in times if isinstance(time, str)]
    if len(days) > 1:
        return f"{len(days)} {_SENSORS[sensor]} images from {days[0]} to {days[-1]}"
    if days:
        return f"the {_SENSORS[sensor]} image of {days[0]}"
    return f"the {order} {_SENSORS[sensor]} image{'s' * (len(times) > 1)}"


def compared(result: xr.Dataset) -> str:
    fit, days = Fit.of(result), dates_of(result)
    if fit.after or "change_time" not in result:
        before = _images(fit.sensors[0], fit.before, "earlier")
        after = _images(fit.sensors[-1], fit.after, "later")
        undated = "" if days else " They carry no dates."
        return f"This page compares {before} with {after}.{undated}"
    period = f", from {days[0]} to {days[-1]}" if days else ""
    return f"This page follows a series of {len(days) or 'undated'} radar images{period}."


class Counts(NamedTuple):
    valid: int
    changed: int
    #: The changed pixels of each class that has any.
    kinds: dict[str, int]


def counted(result: xr.Dataset) -> Counts:
    classes, legend, changes = classes_of(result)
    changed = result["change"] & result["valid"]
    layers = [result["valid"], changed, *((classes == number) & changed for number in changes)]
    total, pixels, *each = map(int, compute(*(layer.data.sum() for layer in layers)))
    kinds = {list(legend)[number]: n for number, n in zip(changes, each, strict=True) if n}
    return Counts(total, pixels, kinds)


def found(counts: Counts, area: float | None) -> str:
    total, pixels, kinds = counts
    if not total:
        return "No pixel has enough data to decide."
    if not pixels:
        return f"No change was found on the {area_text(total, area)} that have data."
    share = np.format_float_positional(100 * pixels / total, 2, fractional=False, trim="-")
    parts = ", ".join(f"{name} ({area_text(n, area)})" for name, n in kinds.items())
    text = f"Of the {area_text(total, area)} that have data, {area_text(pixels, area)} changed"
    text += f", which is {share} %" + (f": {parts}." if set(kinds) - {"changed"} else ".")
    return text if area else f"{text} The images have no map scale, so areas are in pixels (px)."
