"""The path of release 0.1.0."""

from sarcd_xr.io.store.opening import open_result as open_result
