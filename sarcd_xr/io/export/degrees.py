"""Outlines in longitude and latitude, cut at the antimeridian as GeoJSON asks."""

from typing import Any

import numpy as np

from sarcd_xr.errors import InputError
from sarcd_xr.geo.georef import transformer
from sarcd_xr.geo.ground import Ground

#: In pixels. A straight edge bends in longitude and latitude, and could cross a hole beside it.
_LONGEST_EDGE = 64
_DECIMALS = 8  # of a degree: a millimetre


def in_degrees(outlines: np.ndarray, ground: Ground) -> np.ndarray:
    """Outlines that lie on the map of a grid."""
    import shapely

    crs: Any = ground.crs
    project = transformer(crs.to_wkt(), "EPSG:4326").transform

    def placed(points: np.ndarray) -> np.ndarray:
        degrees = np.column_stack(project(*points.T))
        if not np.isfinite(degrees).all() or (np.abs(degrees[:, 1]) > 90.001).any():
            raise InputError(
                f"The result's coordinates lie outside its CRS, {crs.name}. Set the right CRS on "
                "the input with .rio.write_crs()."
            )
        return degrees.round(_DECIMALS)

    outlines, longest = outlines.copy(), _LONGEST_EDGE * ground.pixel
    long = shapely.length(outlines) > 2 * longest
    outlines[long] = shapely.segmentize(outlines[long], longest)
    outlines = shapely.transform(outlines, placed)
    west, _, east, _ = shapely.bounds(outlines).T
    wrapped = (east - west > 180) & crs.is_projected
    for index in np.flatnonzero(wrapped | (west < -180) | (east > 180)):
        outlines[index] = _cut_at_antimeridian(outlines[index], wrapped[index])
    return outlines


def _cut_at_antimeridian(polygon: Any, wrapped: bool) -> Any:
    import shapely

    if isinstance(polygon, shapely.MultiPolygon):
        return shapely.union_all([_cut_at_antimeridian(part, wrapped) for part in polygon.geoms])
    if wrapped:
        rings = [_unwrapped(shapely.get_coordinates(ring)) for ring in shapely.get_rings(polygon)]
        shell, holes = _folded(rings[0]), [_folded(ring) for ring in rings[1:]]
        return shapely.difference(shell, shapely.union_all(holes)) if holes else shell
    return _folded(polygon)


def _unwrapped(ring: np.ndarray) -> Any:
    """The inside of a ring whose longitudes jump. One that circles a pole is closed over it."""
    import shapely

    ring[:, 0] = np.unwrap(ring[:, 0], period=360).round(_DECIMALS)
    if abs(ring[-1, 0] - ring[0, 0]) > 180:
        pole = np.copysign(90, ring[0, 1])
        ring = np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
    return shapely.make_valid(shapely.Polygon(ring))


def _folded(polygon: Any) -> Any:
    """The same ground with longitudes from -180 to 180, in several pieces if need be."""
    import shapely
    from shapely.affinity import translate

    world = shapely.box(-180, -91, 180, 91)
    turns = [translate(polygon, shift) & world for shift in (-360, 0, 360)]
    return shapely.union_all([piece for piece in shapely.get_parts(turns) if piece.area > 0])
