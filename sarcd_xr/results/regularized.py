"""``regularized``: the series as a decomposition explains it."""

import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.results.classes import coming_and_going
from sarcd_xr.results.released import described


def layers_of(result: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """The background, and the series that adds to it."""
    if not isinstance(result, xr.Dataset) or not (name := coming_and_going(result)):
        raise InputError("This needs a result with a background and scatterers, as decompose's.")
    return result[described(result[name])["above"]], result[name]


def regularized(result: xr.Dataset) -> xr.DataArray:
    """The background plus the scatterers, as (time, y, x) intensity free of speckle and gain.

    Examples
    --------
    >>> import sarcd_xr
    >>> stack, truth = sarcd_xr.simulate.scatterer_series(shape=(32, 32))
    >>> stack.sarcd.decompose().sarcd.regularized().dims
    ('time', 'y', 'x')
    """
    under, above = layers_of(result)
    series = (above + under).transpose("time", "y", "x").rename("regularized")
    series.attrs = {"long_name": "regularised series", "units": "intensity"}
    return series
