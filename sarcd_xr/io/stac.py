"""The path of release 0.1.0."""

from sarcd_xr.io.read.stac import open_stac as open_stac
