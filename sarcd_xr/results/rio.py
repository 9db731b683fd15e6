"""Let rioxarray cut and write a result's flags, classes, counts and dates.

rioxarray has one no-data value for two jobs. A clip needs 0, or the outside becomes NaN and is cast
to True. A file needs none, or unchanged ground vanishes. No attribute says both, so three public
methods are wrapped. They act as ever on an array that is not from a result.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import xarray as xr
from rioxarray.raster_array import RasterArray

from sarcd_xr.geo.georef import drop_transform
from sarcd_xr.results.numbers import TIME_UNITS, as_numbers


def _labels(accessor: RasterArray) -> xr.DataArray | None:
    """The accessor's array, if it is ours and the user gave it no no-data value."""
    array = accessor._obj
    return array if "label_type" in array.attrs and "_FillValue" not in array.attrs else None


def _cutting(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def cut(self: RasterArray, *args: Any, **options: Any) -> Any:
        labels = _labels(self)
        if labels is not None and labels.dtype.kind == "M":
            # rioxarray would take the number that stood for no date in a file for a date.
            labels = labels.copy(deep=False)
            labels.encoding.pop("_FillValue", None)
            self = labels.rio.set_spatial_dims(self.x_dim, self.y_dim).rio
        part = method(self, *args, **options)
        drop_transform(part)
        if labels is not None:
            # rioxarray declares its filling as _FillValue, which would hide class 0 in NetCDF.
            part.attrs.pop("_FillValue", None)
            part.attrs |= {key: value for key, value in labels.attrs.items() if key == "fill_value"}
        return part

    return cut


def _writing(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def write(self: RasterArray, *args: Any, **options: Any) -> Any:
        if (labels := _labels(self)) is None:
            return method(self, *args, **options)
        numbers = labels.copy(deep=False, data=as_numbers(labels.data))
        numbers.attrs = {key: value for key, value in labels.attrs.items() if key != "fill_value"}
        numbers.encoding = {k: v for k, v in labels.encoding.items() if k == "grid_mapping"}
        if labels.dtype.kind in TIME_UNITS:
            numbers.attrs["units"] = TIME_UNITS[labels.dtype.kind]
        if numbers.dtype.kind == "f":
            numbers.attrs["_FillValue"] = float("nan")
        return method(numbers.rio.set_spatial_dims(self.x_dim, self.y_dim).rio, *args, **options)

    return write


for _name, _wrap in (("clip", _cutting), ("clip_box", _cutting), ("to_raster", _writing)):
    setattr(RasterArray, _name, _wrap(getattr(RasterArray, _name)))
