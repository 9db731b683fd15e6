"""The path of release 0.1.0."""

from sarcd_xr.io.read.stack import open_stack as open_stack
