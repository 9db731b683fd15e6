"""What a label, or a sample of values, says about the unit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.io.clean.convert import LOWEST_DB
from sarcd_xr.io.clean.names import unit_in
from sarcd_xr.results.fit import UNITS
from sarcd_xr.tiling.sample import sample_images

# xarray keeps attributes through arithmetic but drops the encoding. This key of the encoding
# therefore tells a cleaned variable from something that was computed from one.
CLEAN_MARK = "sarcd_clean"
#: Noise removal leaves intensities a little below zero, but none as low as this.
LOWEST_LINEAR = -0.02
_FAINTEST_DB, _BRIGHTEST_DB = -60, 100
_FEWEST_VALUES = 30
_ENOUGH_WINDOWS, _ENOUGH_VALUES = 3, 2000
_LINEAR = {"linear", "natural", "m2/m2", "m2 m-2", "m^2/m^2"}


def check_unit(unit: str | None) -> str | None:
    """The unit in lower case, or an error."""
    if unit is None:
        return None
    if str(unit).lower() not in UNITS:
        raise InputError(f"unit={unit!r} is not known: use 'intensity', 'amplitude' or 'db'.")
    return unit.lower()


def unit_of_label(label: object) -> str | None:
    """The unit that a ``units`` attribute or tag stands for."""
    return "intensity" if str(label).strip().lower() in _LINEAR else unit_in(label)


def sample_values(
    array: Any, decode: Callable[[np.ndarray], np.ndarray] = np.asarray, thorough: bool = True
) -> np.ndarray:
    """Values of a (time, y, x) array that are not fill, from a bounded number of windows."""
    # Large scenes get larger windows, so that a small patch of data is still met.
    size, found = int(np.clip(max(array.shape[1:]) // 6, 128, 512)), []
    for stored in sample_images(array, size=size, count=96 if thorough else 12):
        values = decode(stored).ravel()
        values = values[np.isfinite(values) & (values != 0)]
        if not _are_scaled_db(values):
            values = values[values > LOWEST_DB]
        if values.size:
            found.append(values)
        if len(found) >= _ENOUGH_WINDOWS and sum(map(len, found)) >= _ENOUGH_VALUES:
            break
    return np.concatenate(found) if found else np.empty(0)


def _are_scaled_db(values: np.ndarray) -> bool:
    """Tenths or hundredths of a dB are as low as fill values, but they vary."""
    low = values[(values < LOWEST_DB) & (values > 100 * LOWEST_DB)]
    return 3 * low.size > values.size and np.unique(low).size > 10


def looks_like(sample: np.ndarray) -> str | None:
    """``"db"``, ``"scaled db"`` or ``"linear"``, if the values can be nothing else.

    A low value that never varies is fill. No scene lies between 0 and 1 dB.
    """
    sample = sample[:: 1 + sample.size // 8191]
    faint, low = sample[sample < _FAINTEST_DB], sample[sample < -1]
    if faint.size > 0.3 * sample.size and np.unique(faint).size > 10:
        return "scaled db"
    if low.size > 0.1 * sample.size and (np.ptp(low) or low.size == sample.size):
        return "db"
    if sample.size > _FEWEST_VALUES and sample.min() > LOWEST_LINEAR:
        return None if 1 <= np.median(sample) <= _BRIGHTEST_DB else "linear"
    return None


def declared_nodata(variable: xr.DataArray) -> float | None:
    """The fill value that is still in the data."""
    for key in ("nodata", "_FillValue", "missing_value", "no_data_value"):
        value = variable.attrs.get(key)
        if isinstance(value, int | float | np.integer | np.floating):
            return float(value)
    return None
