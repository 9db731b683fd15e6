"""The path of release 0.1.0."""

from sarcd_xr.results.result import label_result as label_result
