"""Boxes: west, south, east, north."""

from typing import Any

from sarcd_xr.geo.georef import transformer
from sarcd_xr.geo.transforms import apply

Box = tuple[float, float, float, float]
DEGREES = "EPSG:4326"


def in_degrees(box: Box) -> bool:
    """Whether the numbers are small enough to be longitudes and latitudes."""
    return max(abs(box[0]), abs(box[2])) <= 360 and max(abs(box[1]), abs(box[3])) <= 90


def mapped(box: Box, transform: Any) -> Box:
    """The bounds of a box after an affine transform."""
    x, y = zip(*(apply(transform, (a, b)) for a in box[::2] for b in box[1::2]), strict=True)
    return min(x), min(y), max(x), max(y)


def reprojected(box: Box, source: str, target: str) -> Box:
    """The bounds in another CRS. Across the antimeridian, west is greater than east."""
    west, south, east, north = transformer(source, target).transform_bounds(*box)
    return west, south, east, north
