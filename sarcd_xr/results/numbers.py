"""Flags and dates as the numbers that a raster file can hold."""

from typing import Any

import numpy as np

#: The unit of `as_numbers`, by kind of NumPy type.
TIME_UNITS = {"M": "days since 1970-01-01", "m": "days"}


def as_numbers(values: Any) -> Any:
    """Flags as 0 and 1, and dates as days with NaN for none. Other values stay as they are."""
    if values.dtype.kind == "b":
        return values.astype("uint8")
    if values.dtype.kind == "M":
        values = values - np.datetime64(0, "s")
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values
