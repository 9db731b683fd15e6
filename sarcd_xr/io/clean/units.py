"""What a label, or a sample of values, says about the unit."""

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.io.clean.names import unit_in
from sarcd_xr.results.fit import UNITS

# xarray keeps attributes through arithmetic but drops the encoding. This key of the encoding
# therefore tells a cleaned variable from something that was computed from one.
CLEAN_MARK = "sarcd_clean"
#: Noise removal leaves intensities a little below zero, but none as low as this.
LOWEST_LINEAR = -0.02
_FAINTEST_DB, _BRIGHTEST_DB = -60, 100
_FEWEST_VALUES = 30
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
