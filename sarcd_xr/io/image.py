"""The path of release 0.1.0."""

from sarcd_xr.io.read.image import open_image as open_image
