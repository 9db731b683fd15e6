"""The length, the width and the heading of outlines, from their second moments."""

from typing import Any

import numpy as np

from sarcd_xr.geo.box import DEGREES
from sarcd_xr.geo.edges import segments_of
from sarcd_xr.geo.georef import transformer
from sarcd_xr.geo.ground import Ground


def _covariances(outlines: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The area, the centre (n, 2) and the covariance (n, 2, 2) of each, by Green's theorem."""
    ends, owner = segments_of(outlines)
    origin = ends[np.searchsorted(owner, np.arange(len(outlines))), :2]
    x0, y0, x1, y1 = (ends - np.tile(origin, 2)[owner]).T
    cross, x, y = x0 * y1 - x1 * y0, x0 + x1, y0 + y1
    area = np.bincount(owner, cross) / 2
    terms = x / 6, y / 6, (x * x - x0 * x1) / 12, (y * y - y0 * y1) / 12
    mx, my, xx, yy, xy = (
        np.bincount(owner, cross * term) / area
        for term in (*terms, (x * y + x0 * y0 + x1 * y1) / 24)
    )
    spread = np.array([[xx - mx * mx, xy - mx * my], [xy - mx * my, yy - my * my]])
    return area, origin + np.column_stack([mx, my]), spread.transpose(2, 0, 1)


def _to_east_and_north(centres: np.ndarray, ground: Ground) -> np.ndarray:
    """(n, 2, 2): where steps along x and y lead on the ground, up to a common factor."""
    if not ground.is_on_earth:
        return np.diag([1.0, 1.0 if ground.crs else -1.0])[None]
    crs: Any = ground.crs
    x, y = (centres[:, n] + ground.pixel / 8 * np.eye(3)[n + 1][:, None] for n in (0, 1))
    lon, lat = np.radians(transformer(crs.to_wkt(), DEGREES).transform(x, y))
    # The ratio of the ellipsoid's two radii of curvature.
    es = crs.get_geod().es
    east = (lon[1:] - lon[0] + np.pi) % (2 * np.pi) - np.pi
    east *= np.cos(lat[0]) * (1 - es * np.sin(lat[0]) ** 2) / (1 - es)
    return np.array([east, lat[1:] - lat[0]]).transpose(2, 0, 1)


def axes_of(
    outlines: np.ndarray, areas: np.ndarray, ground: Ground, covariances: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The sides of the rectangles that have the same second moments, and their headings.

    With a CRS the outlines are on its map and ``areas`` in square metres. Without one both are in
    pixels, and north is the top of the image. ``covariances`` in (column, row) stand in for theirs.
    """
    unit = "m" if ground.crs else "pixels"
    names = f"length_{unit}", f"width_{unit}", "heading"
    if not len(outlines):
        return dict.fromkeys(names, np.empty(0))
    own, centres, spread = _covariances(outlines)
    if covariances is not None:
        pixel = np.reshape(ground.transform.column_vectors[:2], (2, 2)) if ground.crs else np.eye(2)
        spread = pixel.T @ covariances @ pixel
    # Coordinates that lie outside their CRS give no size.
    with np.errstate(all="ignore"):
        steps = _to_east_and_north(centres, ground)
        scale = areas / own / np.abs(np.linalg.det(steps))
        (ee, en), (_, nn) = (steps @ spread @ steps.swapaxes(1, 2)).transpose(1, 2, 0) * scale
        mean, apart = (ee + nn) / 2, np.hypot((nn - ee) / 2, en)
        length, width = np.sqrt(12 * np.maximum([mean + apart, mean - apart], 0)).round(2)
        heading = np.degrees(np.arctan2(2 * en, nn - ee) / 2).round(1) % 180
    return dict(zip(names, (length, width, (heading * (length != width)).round(1)), strict=True))
