"""Polygons, and the pixels of a grid whose centres they hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from sarcd_xr.errors import InputError
from sarcd_xr.geo.box import DEGREES, Box, in_degrees, mapped, reprojected
from sarcd_xr.geo.edges import Edges, edges_of, segments_of
from sarcd_xr.geo.georef import transformer
from sarcd_xr.geo.ground import TOLERATED_DISTORTION, Ground
from sarcd_xr.geo.transforms import apply
from sarcd_xr.tiling.tokens import tokenize

#: An edge is straight only in its own CRS, so it is moved in pieces this long (degrees, metres).
_PIECE_DEGREES, _PIECE_METRES = 0.01, 1000.0
_BAND = 256

#: Polygons, and for each the index of the geometry that it came from.
Parts = tuple[np.ndarray, np.ndarray]


def flattened(shapes: Any) -> Parts:
    """The polygons among these geometries, one by one."""
    parts = np.array(shapes, object).ravel()
    index = np.arange(len(parts))
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, inner = shapely.get_parts(parts, return_index=True)
        index = index[inner]
    kept = (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)
    return parts[kept], index[kept]


def parts_of(shapes: Any) -> Parts:
    """The same, flat, finite and valid."""
    parts, index = flattened(shapes)
    raised = shapely.has_z(parts)
    parts[raised] = shapely.force_2d(parts[raised])
    parts[~np.isfinite(shapely.length(parts))] = None
    broken = ~shapely.is_valid(parts)
    parts[broken] = shapely.make_valid(parts[broken], method="structure", keep_collapsed=False)
    parts, inner = flattened(parts)
    return parts, index[inner]


def polygons_in(shapes: Any) -> np.ndarray:
    return parts_of(shapes)[0]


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

    def square_metres(self, which: np.ndarray, ground: Ground) -> np.ndarray:
        """The areas of some polygons, as the pixels of a grid would count them if it held them."""
        polygons, crs = self.polygons[which], ground.crs
        if crs is None or not polygons.size:
            return np.full(len(polygons), np.nan)
        source = self.known_crs or crs.to_wkt()
        unit = crs.axis_info[0].unit_conversion_factor
        if not ground.is_on_earth:
            return np.asarray(shapely.area(polygons) * unit**2)
        pieces = _in_pieces(polygons, source)
        middle = transformer(crs.to_wkt(), DEGREES).transform(*ground.on_map(0, 0))[0]
        with np.errstate(all="ignore"):
            true, flat = (
                shapely.area(
                    shapely.transform(pieces, transformer(source, own).transform, interleaved=False)
                )
                for own in (f"+proj=cea +datum=WGS84 +lon_0={middle:.0f}", crs.to_wkt())
            )
            is_near = crs.is_projected & (abs(flat * unit**2 / true - 1) < TOLERATED_DISTORTION)
        return np.asarray(np.where(is_near, flat * unit**2, true))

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
    #: For each polygon, the index of the area's own that it is a part of.
    sources: np.ndarray

    @cached_property
    def edges(self) -> Edges:
        return edges_of(self.polygons)

    @property
    def token(self) -> str:
        return tokenize(shapely.to_wkb(self.polygons, byte_order=1))

    def bounds(self, rows: slice, columns: slice) -> Box | None:
        """The bounds of what lies in a window, if anything does."""
        parts = _clipped(self.polygons, (columns.start, rows.start, columns.stop, rows.stop))[0]
        return _bounds(parts) if parts.size else None

    def mask(self, rows: slice | range, columns: slice | range) -> np.ndarray:
        """Which pixels of a window have their centre in a polygon."""
        return _band(self, rows.start // _BAND, -(-rows.stop // _BAND)).mask(rows, columns)

    def holds_a_pixel(self) -> bool:
        """Whether any pixel is inside."""
        for left, top, right, bottom in shapely.bounds(self.polygons).astype(int):
            for row in range(top, bottom + 1, 256):
                if self.mask(range(row, row + 256), range(left, right + 1)).any():
                    return True
        return False


@lru_cache(maxsize=32)
def _band(outline: Outline, first: int, stop: int) -> Edges:
    """The edges in some bands of rows, so that the windows along them need not search all."""
    return outline.edges.near(range(first * _BAND, stop * _BAND), range(2**62))[1]


def _bounds(polygons: np.ndarray) -> Box:
    west, south, east, north = map(float, shapely.total_bounds(polygons))
    return west, south, east, north


def _clipped(polygons: np.ndarray, box: Box) -> Parts:
    """What lies in a box."""
    edges = shapely.bounds(polygons)
    near = (edges[:, :2] < box[2:]).all(1) & (edges[:, 2:] > box[:2]).all(1)
    inside = (edges[:, :2] >= box[:2]).all(1) & (edges[:, 2:] <= box[2:]).all(1)
    crossing, whole = np.flatnonzero(near & ~inside), np.flatnonzero(inside)
    # Rounding in a projection may have made an outline touch itself.
    valid, own = parts_of(polygons[crossing])
    cut, index = flattened(shapely.intersection(valid, shapely.box(*box)))
    return np.concatenate([polygons[whole], cut]), np.concatenate([whole, crossing[own[index]]])


@lru_cache(maxsize=8)
def _outline(area: Area, shape: tuple[int, int], crs: str, transform: Any) -> Outline:
    polygons, frame = area.polygons, (0, 0, shape[1], shape[0])
    sources = np.arange(len(polygons))
    # In degrees, even the same CRS may need a turn of the Earth.
    if area.known_crs and (CRS(area.known_crs) != CRS(crs) or CRS(crs).is_geographic):
        polygons, sources = _projected(polygons, area.known_crs, crs, mapped(frame, transform))
    pixels = shapely.transform(polygons, lambda x, y: apply(~transform, (x, y)), interleaved=False)
    pixels[~np.isfinite(shapely.length(pixels))] = None
    polygons, index = _clipped(pixels, frame)
    return Outline(polygons, area.path, sources[index])


def _in_pieces(polygons: np.ndarray, crs: str) -> np.ndarray:
    longest = _PIECE_DEGREES if CRS(crs).is_geographic else _PIECE_METRES
    # Cutting also validates, which is slow, so it is kept for those that need it.
    ends, owner = segments_of(polygons)
    long = np.unique(owner[np.hypot(*(ends[:, 2:] - ends[:, :2]).T) > longest])
    pieces = polygons.copy()
    pieces[long] = shapely.segmentize(polygons[long], longest)
    return pieces


def _projected(polygons: np.ndarray, source: str, target: str, extent: Box) -> Parts:
    """What is near an image, in its CRS: far off, a projection means nothing."""
    sources = np.arange(len(polygons))
    from_degrees, to_degrees = CRS(source).is_geographic, CRS(target).is_geographic
    west, south, east, north = near = reprojected(extent, source=target, target=source)
    if np.isfinite(near).all() and (from_degrees or not to_degrees):
        east += 360 * (from_degrees and east < west)
        pad = 0.05 * max(east - west, north - south)
        parts = []
        for turn in (0, 360, -360) if from_degrees else (0,):
            box = (west - pad + turn, south - pad, east + pad + turn, north + pad)
            shift = np.array([turn, 0])
            own, index = _clipped(polygons, box)
            parts.append((shapely.transform(own, shift.__rsub__) if turn else own, index))
        polygons, sources = map(np.concatenate, zip(*parts, strict=True))

    def moved(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = transformer(source, target).transform(x, y)
        if to_degrees and not from_degrees:  # the image's longitudes may pass 180
            x = x - 360 * np.round((x - (extent[0] + extent[2]) / 2) / 360)
        return x, y

    return shapely.transform(_in_pieces(polygons, source), moved, interleaved=False), sources
