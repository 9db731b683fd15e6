"""Export changed regions as GeoJSON (RFC 7946), a batch of features at a time."""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.geo.georef import placement, transformer
from sarcd_xr.geo.ground import Ground
from sarcd_xr.io.export.events import properties
from sarcd_xr.io.export.regions import Table, region_tables
from sarcd_xr.results.classes import coming_and_going

#: In pixels. A straight edge bends in longitude and latitude, and could cross a hole beside it.
_LONGEST_EDGE = 64
_DECIMALS = 8  # of a degree: a millimetre


def write_geojson(
    result: xr.Dataset, path: Path, min_pixels: int = 1, progress: bool | None = None
) -> None:
    """Write a feature for each region of a stored or in-memory result to a local file."""
    tables = region_tables(result, min_pixels=min_pixels, progress=progress)
    ground = Ground(*placement(result, result["change"])[1:])
    on_earth = ground.is_on_earth
    stays = bool(coming_and_going(result))
    if not on_earth:
        warnings.warn(
            "The result has no CRS and transform that place it on the Earth, so the GeoJSON holds "
            "pixel coordinates (column, row). Georeference the input to get degrees.",
            SarcdWarning,
            stacklevel=2,
        )
    with Path(path).open("w", encoding="utf-8") as file:
        file.write('{"type":"FeatureCollection","features":[')
        for batch, table in enumerate(table for table in tables if len(table["pixels"])):
            outlines = _in_degrees(table["outline"], ground) if on_earth else table["outline"]
            file.write(
                (",\n" if batch else "\n")
                + ",\n".join(_features(properties(table, stays), outlines))
            )
        file.write("\n]}\n")


def _features(table: Table, outlines: np.ndarray) -> Iterator[str]:
    import shapely

    names = ",".join(f'"{name}":%s' for name in table)
    feature = f'{{"type":"Feature","properties":{{{names}}},"geometry":%s}}'
    geometries = shapely.to_geojson(shapely.orient_polygons(outlines))
    return (feature % row for row in zip(*map(_as_json, table.values()), geometries, strict=True))


def _as_json(column: np.ndarray) -> Any:
    if column.dtype.kind == "O":
        texts = {value: json.dumps(value) for value in set(column)}
        return [texts[value] for value in column]
    values, index = np.unique(column, return_inverse=True)
    return np.array([_json_value(value) for value in values], object)[index]


def _json_value(value: Any) -> str:
    kind = value.dtype.kind
    if kind in "fMm" and not np.isfinite(value):
        return "null"
    if kind == "M":
        return json.dumps(str(np.datetime_as_string(value, "s")).removesuffix("T00:00:00"))
    return json.dumps(float(value / np.timedelta64(1, "D")) if kind == "m" else value.item())


def _in_degrees(outlines: np.ndarray, ground: Ground) -> np.ndarray:
    import shapely

    crs: Any = ground.crs
    project = transformer(crs.to_wkt(), "EPSG:4326").transform

    def placed(points: np.ndarray) -> np.ndarray:
        degrees = np.column_stack(project(*ground.on_map(points[:, 1], points[:, 0])))
        if not np.isfinite(degrees).all() or np.abs(degrees[:, 1]).max() > 90.001:
            raise InputError(
                f"The result's coordinates lie outside its CRS, {crs.name}. Set the right CRS on "
                "the input with .rio.write_crs()."
            )
        return degrees.round(_DECIMALS)

    outlines = outlines.copy()
    long = shapely.length(outlines) > 2 * _LONGEST_EDGE
    outlines[long] = shapely.segmentize(outlines[long], _LONGEST_EDGE)
    outlines = shapely.transform(outlines, placed)
    west, _, east, _ = shapely.bounds(outlines).T
    wrapped = (east - west > 180) & crs.is_projected
    for index in np.flatnonzero(wrapped | (west < -180) | (east > 180)):
        outlines[index] = _cut_at_antimeridian(outlines[index], wrapped[index])
    return outlines


def _cut_at_antimeridian(polygon: Any, wrapped: bool) -> Any:
    import shapely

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
