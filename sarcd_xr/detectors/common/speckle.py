"""The speckle of a series, measured on a sample."""

import numpy as np
import xarray as xr

from sarcd_xr.algorithms.speckle.looks import spatial_looks, speckle_correlation, temporal_looks
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.orbits import orbit_groups
from sarcd_xr.tiling.sample import sample_windows
from sarcd_xr.tiling.sources import take


def fit_speckle(series: xr.DataArray, looks: float | None = None) -> dict[str, float]:
    """The ENL of the speckle, unless it is given, and its correlation between adjacent pixels."""
    data = take(series.data, max(orbit_groups(series), key=len))
    dates = len(data)
    sample = sample_windows([data], size=64, count=int(np.clip(128 // dates, 8, 32)))
    windows = [base.intensity(window) for (window,) in sample]
    pixels = np.hstack([window.reshape(dates, -1) for window in windows])
    repeated = (np.fmax.reduce(pixels) > np.fmin.reduce(pixels)).any()
    looks = looks or (temporal_looks(pixels) if repeated else spatial_looks(windows))
    return {"looks": looks, "correlation": speckle_correlation(windows)}
