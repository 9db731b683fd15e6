"""Stored values to clean ones: float32 intensity, finite and positive, or NaN."""

from typing import cast

import numpy as np

from sarcd_xr.stats import DB_PER_LOG

# Noise removal can leave an intensity as far below zero as the noise floor is above it (about
# -22 dB for Sentinel-1). Anything more negative is a fill value.
_NOISE_FLOOR = 0.01
# No radar measures this little: -99, -9999 and -32768 are fill values.
LOWEST_DB = -99.0
#: Nor does anything measure this much: 3.4e38 and 9.97e36 are the fill values of floats.
_LARGEST = 9e36
_TINY = np.finfo(np.float32).tiny


def scaled(stored: np.ndarray, nodata: float | None, scale: float, offset: float) -> np.ndarray:
    """Float32 values with their scale applied. Zero and negative values are ordinary."""
    with np.errstate(all="ignore"):
        values = stored.astype(np.float32) * np.float32(scale) + np.float32(offset)
        return _blank(np.where(abs(values) < _LARGEST, values, np.float32(np.nan)), stored, nodata)


def clean(
    stored: np.ndarray,
    unit: str,
    nodata: float | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    quantised: bool = False,
    eight_bit: bool = False,
) -> np.ndarray:
    """Convert values, leaving ``stored`` untouched. Values already clean are not copied."""
    stored = np.asarray(stored)
    if stored.ndim == 0:
        return clean(stored[None], unit, nodata, scale, offset, quantised, eight_bit).reshape(())
    with np.errstate(all="ignore"):
        if stored.dtype.kind == "c":
            values = _blank(_clean_complex(stored), stored, nodata)
            return values if scale == 1 else values * np.float32(scale)
        values = stored.astype(np.float32, copy=False)
        if (eight_bit or stored.dtype == np.uint8) and unit != "db":
            values = np.where(values == 0, np.float32(0.5), values)
        if scale != 1 or offset != 0:
            values = values * np.float32(scale) + np.float32(offset)
        values = _blank(values, stored, nodata)
        if unit == "db":
            values = _from_db(values, zero_is_data=quantised or offset != 0)
        elif unit == "amplitude":
            # The sign is kept so that a negative fill value does not become a bright pixel.
            values = values * np.abs(values)
        return _positive(values)


def _blank(values: np.ndarray, stored: np.ndarray, nodata: float | None) -> np.ndarray:
    if nodata is None or np.isnan(nodata):
        return values
    missing = stored == nodata
    return np.where(missing, np.float32(np.nan), values) if missing.any() else values


def _clean_complex(stored: np.ndarray) -> np.ndarray:
    values = stored.astype(np.complex64, copy=False)
    good = np.isfinite(values) & (values != 0)
    return values if good.all() else np.where(good, values, np.complex64(np.nan))


def _from_db(db: np.ndarray, *, zero_is_data: bool) -> np.ndarray:
    missing = db <= LOWEST_DB
    if not zero_is_data:
        missing |= db == 0
    values = db * np.float32(1 / DB_PER_LOG)
    np.exp(values, out=values)
    values[missing] = np.nan
    return cast(np.ndarray, values)


def _positive(values: np.ndarray) -> np.ndarray:
    if values.size == 0:
        return values
    lowest, highest = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if not (lowest < _TINY or highest > _LARGEST):
        return values
    size = np.abs(values)
    size[(size < _TINY) | (size > _LARGEST) | (values < -_NOISE_FLOOR)] = np.nan
    return cast(np.ndarray, size)
