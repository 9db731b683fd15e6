"""The path of release 0.1.0."""

from sarcd_xr.io.export.output import write as write
