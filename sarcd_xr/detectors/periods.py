"""The path of release 0.1.0, when a fit was a dict. New detectors use `sarcd_xr.authoring`."""

from typing import Any

from sarcd_xr.detectors.common import periods
from sarcd_xr.detectors.common.periods import period_mean as period_mean


def select_periods(series: Any, before: Any, after: Any, fitted: dict[str, Any]) -> list[Any]:
    values, dates = periods.select_periods(series, before, after, search="before" not in fitted)
    fitted |= dates
    return values
