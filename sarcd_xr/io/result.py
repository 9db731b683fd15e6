"""The path of release 0.1.0. New detectors use `sarcd_xr.authoring`."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from sarcd_xr.results.labels import labelled
from sarcd_xr.results.record import write_record
from sarcd_xr.results.released import VARIABLES


def label_result(
    arrays: Mapping[str, Any], stack: xr.Dataset | xr.DataArray, fitted: Mapping[str, Any]
) -> xr.Dataset:
    result = labelled(arrays, VARIABLES, stack)
    write_record(result, fitted=fitted)
    return result
