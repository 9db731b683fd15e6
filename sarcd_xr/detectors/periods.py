"""The path of release 0.1.0."""

from sarcd_xr.detectors.common.periods import period_mean as period_mean
from sarcd_xr.detectors.common.periods import select_periods as select_periods
