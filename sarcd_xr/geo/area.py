"""Polygons, and the pixels of a grid whose centres they hold."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, cast

import numpy as np
import shapely
from affine import Affine
from pyproj import CRS
from rasterio.features import rasterize

from sarcd_xr.errors import InputError
from sarcd_xr.geo.box import DEGREES, Box, in_degrees, mapped, reprojected
from sarcd_xr.geo.georef import transformer
from sarcd_xr.geo.transforms import apply
from sarcd_xr.tiling.tokens import tokenize

#: An edge is straight only in its own CRS, so it is moved in pieces this long (degrees, metres).
_PIECE_DEGREES, _PIECE_METRES = 0.01, 1000.0
#: Up to so many vertices, a polygon is drawn uncut, so that no rounding moves its edges.
_FEW = 1000
#: rasterio changes the warning filters while it draws, which two threads must not do at once.
_DRAWING = threading.Lock()


def polygons_in(shapes: Any) -> np.ndarray:
    """The polygons among these geometries, one by one, flat and valid."""
    parts = shapely.force_2d(shapely.get_parts(shapes))
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts = shapely.get_parts(parts)
    parts = parts[shapely.get_type_id(parts) == shapely.GeometryType.POLYGON]
    parts = parts[np.isfinite(shapely.length(parts))]
    broken = ~shapely.is_valid(parts)
    parts[broken] = shapely.make_valid(parts[broken], method="structure", keep_collapsed=False)
    parts = shapely.get_parts(parts)
    return cast(np.ndarray, parts[~shapely.is_empty(parts)])


@dataclass(frozen=True, eq=False)
class Area:
    """Polygons in a CRS. With none, they are in degrees if they can be, else in the data's."""

    polygons: np.ndarray
    crs: str = ""
    path: str | None = None
    #: What the user gave it as, for messages.
    role: str = "area="

    def __str__(self) -> str:
        return f"{self.role}{' ' * (self.role[-1] != '=')}{self.path or '(the polygons given)'}"

    @cached_property
    def bounds(self) -> Box:
        return _bounds(self.polygons)

    @property
    def known_crs(self) -> str:
        return self.crs or (DEGREES if in_degrees(self.bounds) else "")

    @cached_property
    def degrees(self) -> Box | None:
        """The bounds in longitude and latitude, unless only the data can tell them."""
        return reprojected(self.bounds, self.known_crs, DEGREES) if self.known_crs else None

    def on(self, shape: Sequence[int], crs: str, transform: Any) -> "Outline":
        """The part that lies on a grid."""
        if transform is None or (self.known_crs and not crs):
            raise InputError(
                f"Cannot place {self}: the data are not georeferenced. Use georeferenced images, "
                "or set their coordinates and .rio.write_crs(...)."
            )
        return _outline(self, (shape[0], shape[1]), crs, transform)

    def misses(self, name: str, shape: Sequence[int], crs: str, transform: Any) -> InputError:
        """The error for an area that holds no pixel, which says where both lie."""
        own, other = self.bounds, mapped((0, 0, shape[1], shape[0]), transform)
        if self.degrees:
            own, other = self.degrees, reprojected(other, crs, DEGREES)
        spans = [tuple(round(float(edge), 4) for edge in box) for box in (own, other)]
        return InputError(
            f"No pixel lies within {self}. It covers {spans[0]}, and {name} covers {spans[1]}. "
            "Check the CRS of both, that longitude comes before latitude, and that a polygon holds "
            "the centre of a pixel."
        )


@dataclass(frozen=True, eq=False)
class Outline:
    """Polygons whose coordinates are the columns and rows of a grid."""

    polygons: np.ndarray
    #: The area's file. A lazy array that carries it is known to depend on it.
    path: str | None

    @property
    def token(self) -> str:
        return tokenize(shapely.to_wkb(self.polygons, byte_order=1))

    def bounds(self, rows: slice, columns: slice) -> Box | None:
        """The bounds of what lies in a window, if anything does."""
        parts = _clipped(self.polygons, (columns.start, rows.start, columns.stop, rows.stop))
        return _bounds(parts) if parts.size else None

    def mask(self, rows: slice | range, columns: slice | range) -> np.ndarray:
        """Which pixels of a window have their centre in a polygon."""
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        near = _clipped(self.polygons, (columns.start, rows.start, columns.stop, rows.stop), _FEW)
        if not near.size:
            return np.zeros(shape, bool)
        corner = Affine.translation(columns.start, rows.start)
        with _DRAWING:
            return cast(
                np.ndarray, rasterize(near, shape, transform=corner, dtype="uint8").view(bool)
            )

    def holds_a_pixel(self) -> bool:
        """Whether any pixel is inside. Only slivers have to be drawn to tell."""
        inner = np.floor(shapely.get_coordinates(shapely.point_on_surface(self.polygons))) + 0.5
        if shapely.within(shapely.points(inner), self.polygons).any():
            return True
        for left, top, right, bottom in shapely.bounds(self.polygons).astype(int):
            for row in range(top, bottom + 1, 256):
                if self.mask(range(row, row + 256), range(left, right + 1)).any():
                    return True
        return False


def _bounds(polygons: np.ndarray) -> Box:
    west, south, east, north = map(float, shapely.total_bounds(polygons))
    return west, south, east, north


def _clipped(polygons: np.ndarray, box: Box, few: int = 0) -> np.ndarray:
    """What lies in a box. A polygon that reaches it stays whole if it has ``few`` vertices."""
    edges = shapely.bounds(polygons)
    near = (edges[:, :2] < box[2:]).all(1) & (edges[:, 2:] > box[:2]).all(1)
    inside = (edges[:, :2] >= box[:2]).all(1) & (edges[:, 2:] <= box[2:]).all(1)
    inside |= near & (shapely.get_num_coordinates(polygons) <= few)
    cut = shapely.intersection(polygons[near & ~inside], shapely.box(*box))
    return np.concatenate([polygons[inside], polygons_in(cut)])


@lru_cache(maxsize=8)
def _outline(area: Area, shape: tuple[int, int], crs: str, transform: Any) -> Outline:
    polygons, frame = area.polygons, (0, 0, shape[1], shape[0])
    if area.known_crs:
        polygons = _projected(polygons, area.known_crs, crs, mapped(frame, transform))
    pixels = shapely.transform(polygons, lambda x, y: apply(~transform, (x, y)), interleaved=False)
    return Outline(_clipped(polygons_in(pixels), frame), area.path)


def _projected(polygons: np.ndarray, source: str, target: str, extent: Box) -> np.ndarray:
    """What is near an image, in its CRS: far off, a projection means nothing."""
    from_degrees, to_degrees = CRS(source).is_geographic, CRS(target).is_geographic
    west, south, east, north = near = reprojected(extent, source=target, target=source)
    if np.isfinite(near).all() and (from_degrees or not to_degrees):
        east += 360 * (from_degrees and east < west)
        pad = 0.05 * max(east - west, north - south)
        parts = []
        for turn in (0, 360, -360) if from_degrees else (0,):
            box = (west - pad + turn, south - pad, east + pad + turn, north + pad)
            shift = np.array([turn, 0])
            parts.append(shapely.transform(_clipped(polygons, box), shift.__rsub__))
        polygons = np.concatenate(parts)

    def moved(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = transformer(source, target).transform(x, y)
        if to_degrees and not from_degrees:  # the image's longitudes may pass 180
            x = x - 360 * np.round((x - (extent[0] + extent[2]) / 2) / 360)
        return x, y

    pieces = shapely.segmentize(polygons, _PIECE_DEGREES if from_degrees else _PIECE_METRES)
    return cast(np.ndarray, shapely.transform(pieces, moved, interleaved=False))
