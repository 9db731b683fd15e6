"""The place and the period that the user asks for."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sarcd_xr.errors import EmptySelectionError, InputError
from sarcd_xr.geo.box import DEGREES, Box, in_degrees, mapped, reprojected
from sarcd_xr.geo.moments import date_in

if TYPE_CHECKING:
    from sarcd_xr.geo.area import Area

_TOLERANCE = 0.01  # pixels


@dataclass(frozen=True)
class Selection:
    """A box, an inclusive period and an area, each of which may be absent."""

    bbox: Box | None = None
    start: np.datetime64 | None = None
    stop: np.datetime64 | None = None
    area: "Area | None" = None

    @classmethod
    def of(cls, bbox: Sequence[float] | None, time: Any, area: "Area | None" = None) -> "Selection":
        """Check the options ``bbox`` and ``time``."""
        return cls(None if bbox is None else _checked_box(bbox), *_period(time), area)

    def during(self, times: np.ndarray) -> np.ndarray:
        """Which of ``times`` are wanted. At least one is."""
        wanted = np.ones(len(times), bool)
        if self.start is None and self.stop is None:
            return wanted
        if times.dtype.kind != "M":
            raise InputError("time= needs dates, and these images have none. Give them in times=.")
        seconds = times.astype("datetime64[s]")
        if self.start is not None:
            wanted &= seconds >= self.start
        if self.stop is not None:
            wanted &= seconds <= self.stop
        if not wanted.any():
            first, last = np.datetime_as_string([times.min(), times.max()], "D")
            raise EmptySelectionError(
                f"No date lies within time=. The data run from {first} to {last}."
            )
        return wanted

    @property
    def degrees(self) -> Box | None:
        """A box in longitude and latitude that holds the place, if the data need not tell it."""
        if self.bbox and in_degrees(self.bbox):
            return self.bbox
        return self.area.degrees if self.area else None

    def window(self, shape: Sequence[int], crs: str, transform: Any) -> tuple[slice, slice] | None:
        """The rows and columns of a grid that the box and the area touch, if any."""
        window = self._box_window(shape, crs, transform)
        if window is None or self.area is None:
            return window
        bounds = self.area.on(shape, crs, transform).bounds(*window)
        return bounds and _window(bounds, shape)

    def _box_window(
        self, shape: Sequence[int], crs: str, transform: Any
    ) -> tuple[slice, slice] | None:
        if self.bbox is None:
            return slice(0, shape[0]), slice(0, shape[1])
        if transform is None:
            raise InputError(
                "bbox= needs georeferenced data, and these are not. Leave it out, and cut the "
                "stack with .isel(y=slice(...), x=slice(...))."
            )
        box: Box | None = self.bbox
        if crs and in_degrees(self.bbox):
            box = _projected(self.bbox, mapped((0, 0, shape[1], shape[0]), transform), crs)
        return box and _window(mapped(box, ~transform), shape)

    def misses(self, name: str, shape: Sequence[int], crs: str, transform: Any) -> InputError:
        """The error for a place with no data, which says where one image does lie."""
        if self.area and not self.area.on(shape, crs, transform).holds_a_pixel():
            return self.area.misses(name, shape, crs, transform)
        if self.area and self._box_window(shape, crs, transform):
            return EmptySelectionError(
                f"No pixel of {name} lies within both bbox={self.bbox} and {self.area}. Give only "
                "one of them."
            )
        bounds = mapped((0, 0, shape[1], shape[0]), transform)
        if crs and self.bbox and in_degrees(self.bbox):
            bounds = reprojected(bounds, crs, DEGREES)
        return EmptySelectionError(
            f"Nothing lies within bbox={self.bbox}. The order is west, south, east, north; {name} "
            f"covers {tuple(round(float(edge), 4) for edge in bounds)}."
        )


def parse_times(times: Iterable[Any], option: str = "times") -> np.ndarray:
    """The option ``times`` as datetime64 in UTC."""
    items = [times] if isinstance(times, str | date | np.datetime64) else np.asarray(times).ravel()
    return np.array([_moment(item, option).to_datetime64() for item in items], "datetime64[ns]")


def _moment(value: Any, option: str) -> pd.Timestamp:
    try:
        moment = pd.to_datetime(str(value).strip(), utc=True, format="ISO8601")
    except ValueError:
        moment = pd.to_datetime(date_in(value), utc=True)
    if pd.isna(moment):
        raise InputError(f"{option}= holds {str(value)!r}, which is not a date like 2020-01-31.")
    return moment.tz_localize(None)


def _period(time: Any) -> tuple[np.datetime64 | None, np.datetime64 | None]:
    if isinstance(time, slice):
        ends = [time.start, time.stop]
    elif isinstance(time, str):
        ends = time.split("/") if "/" in time else [time, time]
    else:
        ends = list(time) if isinstance(time, tuple | list | np.ndarray) else [time, time]
    if len(ends) != 2:
        raise InputError(f"time={time!r} is not a period. Write '2020-01-01/2020-06' or '2020'.")
    start, stop = (None if str(end).strip() in ("None", "", "..") else end for end in ends)
    first = None if start is None else np.datetime64(_moment(start, "time"), "s")
    last = None if stop is None else np.datetime64(_end_of(stop), "s")
    if first is not None and last is not None and first > last:
        raise InputError(f"time={time!r} ends before it starts. Give the earlier date first.")
    return first, last


def _end_of(value: Any) -> pd.Timestamp:
    """The last second of the year, month, day, hour or minute that is named."""
    moment = _moment(value, "time")
    digits = sum(map(str.isdigit, str(value)))
    span = {4: "Y", 5: "M", 6: "M", 7: "D", 8: "D", 10: "h", 12: "min"}.get(digits)
    if isinstance(value, datetime) or span is None:
        return moment
    return moment.to_period(span).end_time.floor("s")


def _checked_box(bbox: Sequence[float]) -> Box:
    try:
        west, south, east, north = box = tuple(map(float, bbox))
    except (TypeError, ValueError):
        west = south = east = north = math.nan
    box = (west, south, east, north)
    # In degrees, a west edge beyond the east edge crosses the antimeridian.
    across = in_degrees(box) and west - east > 180
    if not (np.isfinite(box).all() and south < north and (west < east or across)):
        raise InputError(
            f"bbox={bbox!r} is not a box. Give four numbers: west, south, east, north."
        )
    return box


def _projected(bbox: Box, extent: Box, crs: str) -> Box | None:
    """The part of a box in degrees that is near an image: far off, a projection means nothing."""
    west, south, east, north = reprojected(extent, crs, DEGREES)
    east += 360 * (east < west)
    low, high = max(south, bbox[1]), min(north, bbox[3])
    for turn in (0, 360, -360):
        left = max(west, bbox[0] + turn)
        right = min(east, bbox[2] + 360 * (bbox[2] < bbox[0]) + turn)
        if left < right and low < high:
            return reprojected((left, low, right, high), DEGREES, crs)
    return None


def _window(pixels: Box, shape: Sequence[int]) -> tuple[slice, slice] | None:
    rows, columns = _touched(*pixels[1::2], shape[0]), _touched(*pixels[::2], shape[1])
    return (rows, columns) if rows.start < rows.stop and columns.start < columns.stop else None


def _touched(low: float, high: float, size: int) -> slice:
    start = math.floor(low + _TOLERANCE)
    return slice(max(start, 0), min(max(math.ceil(high - _TOLERANCE), start + 1), size))
