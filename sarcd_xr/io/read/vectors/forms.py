"""The features of each form in which polygons come. A geometry that cannot be built is `BROKEN`."""

import io
import json
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sarcd_xr.errors import InputError, warn
from sarcd_xr.io import remote

SUFFIXES = re.compile(r"(?i)\.((geo)?json|geojson[ls]|gpkg|shp|km[lz]|fgb|gml|wkt|csv)$")
WKT = re.compile(
    r"(?i)\s*(SRID=(\d+)\s*;\s*)?((MULTI)?(POLYGON|POINT|LINESTRING)|GEOMETRYCOLLECTION)"
    r"\s*Z?M?\s*(\(\s*[-+.\d(PMLG]|EMPTY)"
)
#: A spreadsheet runs a cell that starts with one of these, so ours have an apostrophe in front.
FORMULA = tuple("=+-@\t\r")
#: Stands for a geometry that could not be parsed. Like a ring that is not finite, it is left out.
BROKEN = [(0.0, 0.0), (np.inf, 0.0), (0.0, 1.0)]
_GEOMETRY_COLUMNS = ("geometry", "wkt", "geom", "the_geom", "wkt_geom")


class Features(NamedTuple):
    shapes: Any
    crs: Any
    #: Each feature's value in the column that was asked for, else its index.
    labels: Any


def _column(by: str | None, columns: Any) -> Any:
    """The column of that name. KML and shapefiles change the case of theirs."""
    names = {str(name).lower(): name for name in columns} | {str(name): name for name in columns}
    if by is not None and by not in names and str(by).lower() not in names:
        listed = ", ".join(repr(str(name)) for name in columns)
        known = f"Choose from {listed}, or leave" if names else "Leave"
        raise InputError(f"The polygons have no column {by!r}. {known} out by= (--by).")
    return None if by is None else names.get(by, names.get(str(by).lower()))


def _joined(parts: list[Features], by: str | None) -> Features:
    if len(systems := {part.crs for part in parts} or {None}) > 1:
        raise ValueError("its members differ in their CRS")
    shapes = [shape for part in parts for shape in part.shapes]
    labels = [label for part in parts for label in part.labels]
    return Features(shapes, systems.pop(), labels if by else range(len(shapes)))


def of_object(source: Any, by: str | None) -> Features:
    import shapely

    if isinstance(source, str):
        _column(by, ())
        return _of_wkt([source])
    if isinstance(source, shapely.Geometry):
        _column(by, ())
        return Features([source], int(shapely.get_srid(source)) or None, [0])
    if hasattr(source, "geometry") and isinstance(source, pd.DataFrame | pd.Series):
        # A GeoDataFrame, a GeoSeries or our own table of events.
        name = source.geometry.name
        columns = {n: source[n] for n in getattr(source, "columns", ()) if n != name}
        columns = ({source.index.name: source.index} if source.index.name else {}) | columns
        crs = getattr(source.geometry, "crs", source.attrs.get("crs"))
        labels = source.index if by is None else columns[_column(by, columns)]
        return Features(source.geometry, crs, labels)
    if isinstance(source, list | tuple | np.ndarray):
        return _joined([of_object(member, by) for member in source if member is not None], by)
    document = getattr(source, "__geo_interface__", source)
    if not isinstance(document, Mapping) or "type" not in document:
        raise ValueError("it is not a geometry" + " (a box goes in bbox=)" * np.isscalar(source))
    crs = document.get("crs")  # of GeoJSON before RFC 7946, which GDAL still writes
    if isinstance(crs, Mapping):
        crs = crs["properties"].get("name") or crs["properties"]["code"]
    features = [feature for feature in document.get("features") or [document] if feature]
    shapes = [list(_polygons(feature)) for feature in features]
    shapes = [own[0] if len(own) == 1 else shapely.GeometryCollection(own) for own in shapes]
    if by is None:
        return Features(shapes, crs, range(len(shapes)))
    told = [{"id": f["id"]} if "id" in f else {} for f in features]
    told = [own | (f.get("properties") or {}) for own, f in zip(told, features, strict=True)]
    by = _column(by, {name: None for own in told for name in own})
    return Features(shapes, crs, [own.get(by) for own in told])


def _polygons(node: Any) -> Iterator[Any]:
    """The polygons of any GeoJSON object."""
    import shapely

    if not node:
        return
    for child in (*(node.get("features") or node.get("geometries") or ()), node.get("geometry")):
        yield from _polygons(child)
    nested = node.get("coordinates")
    for rings in {"Polygon": [nested], "MultiPolygon": nested}.get(node.get("type")) or ():
        if flat := [
            _ring(ring) for ring in rings or () if ring is None or np.isscalar(ring) or len(ring)
        ]:
            yield shapely.Polygon(flat[0], flat[1:])


def _ring(positions: Any) -> Any:
    """A position may have two numbers or more."""
    try:
        points = np.array([point[:2] for point in positions], float)
    except (TypeError, ValueError, LookupError):
        return BROKEN
    return (
        points
        if points.shape[1:] == (2,) and len(points) > 2 and np.isfinite(points).all()
        else BROKEN
    )


def _parsed(parse: Any, stored: Any) -> np.ndarray:
    import shapely

    with np.errstate(invalid="ignore"):
        shapes = np.asarray(parse(stored, on_invalid="fix"))
    shapes[shapely.is_missing(shapes) & pd.notna(stored)] = shapely.Polygon(BROKEN)
    return shapes


def _of_wkt(texts: Any) -> Features:
    """Well-known text, which may begin with a CRS as PostGIS writes it."""
    import shapely

    found = [re.match(r"(?i)\s*SRID=(\d+)\s*;", text) for text in texts]
    if len(systems := {int(match[1]) for match in found if match} or {0}) > 1:
        raise ValueError("its members differ in their CRS")
    bare = [
        (text.partition(";")[2] if m else text).strip() or None
        for text, m in zip(texts, found, strict=True)
    ]
    shapes = _parsed(shapely.from_wkt, np.array(bare, object))
    return Features(shapes, systems.pop() or None, range(len(shapes)))


def _of_wkt_file(text: str, by: str | None) -> Features:
    """Geometries one after the other, each on any number of lines."""
    _column(by, ())
    text = text.replace("\r", "\n")
    marks = np.frombuffer(text.encode("ascii", "replace"), np.uint8)
    depth = np.cumsum((marks == ord("(")).astype(np.int32) - (marks == ord(")")))
    ends = (np.flatnonzero((marks == ord(")")) & (depth == 0)) + 1).tolist()
    texts = [
        text[a:b].strip(" \n\t,;\0\x1a") for a, b in zip([0, *ends], [*ends, None], strict=True)
    ]
    return _of_wkt([re.sub(r"(?i)^(\w+\s+EMPTY\s*)+", "", own) for own in texts if own])


def _of_csv(text: str, name: str, by: str | None) -> Features:
    """A table with a column of well-known text, such as our own of events."""
    # A spreadsheet may put a title above the header, and empty rows below.
    text, names = io.StringIO(text, newline=None).read(), "|".join(_GEOMETRY_COLUMNS)
    header = re.search(rf'(?im)^(.*[,;\t])?[ "]*({names})[ "]*([,;\t].*)?$', text[:10_000])
    separator = max(",;\t", key=(header[0] if header else "").count)
    rest = io.StringIO(text[header.start() :] if header else "none")
    table = pd.read_csv(rest, sep=separator, dtype=str, keep_default_na=False, index_col=False)
    table = table.fillna("").rename(columns=str.strip)
    table = table[(table != "").any(axis=1)]
    if not (named := [column for column in table if str(column).lower() in _GEOMETRY_COLUMNS]):
        raise ValueError("no column is called geometry or WKT")
    shapes, crs, labels = _of_wkt(table.pop(named[0]).tolist())
    if len(systems := {*table.get("crs", ())} - {""}) > 1:
        raise ValueError("its rows differ in their CRS")
    if hulls := sum(told.lower() == "true" for told in table.get("is_hull", ())):
        warn(
            f"{hulls} outline(s) in {name} were too long for a cell, and are only convex hulls. "
            "Export a GeoPackage to have them exactly."
        )
    if by is not None:
        labels = [
            own[1:] if own[:1] == "'" and own[1:].lstrip(" ").startswith(FORMULA) else own or None
            for own in table[_column(by, table.columns)]
        ]
    return Features(shapes, crs or next(iter(systems), None), labels)


def members(path: str) -> list[str]:
    """The vector files in a zip archive, without the shadows that macOS adds."""
    if not (path.lower().endswith((".zip", ".kmz")) and zipfile.is_zipfile(path)):
        return []
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if SUFFIXES.search(n) and Path(n).name[0] != "."]
    # A table beside a shapefile is only a table.
    return [name for name in names if not name.lower().endswith(".csv")] or names


def of_file(path: str, name: str, by: str | None) -> Features:
    """``name`` is what messages call it."""
    if isinstance(path, remote.Remote):
        files = path.filesystem()
        with TemporaryDirectory() as folder:
            copy = Path(folder, Path(path).name)
            try:
                copy.write_bytes(files.cat_file(path.url))
            except Exception as error:  # each backend has its own exceptions
                raise OSError(f"{type(error).__name__} {error}") from None
            return of_file(str(copy), name, by)
    inside, is_kmz = members(path), path.lower().endswith(".kmz")
    if len(inside) > 1 and not is_kmz:
        raise InputError(f"There are several files in {name}: {inside}. Unpack it; give one.")
    parts = [_of_member(path, member, name, by) for member in inside or [None]]  # type: ignore[list-item]
    return _joined([part for part in parts if len(part.shapes)], by) if is_kmz else parts[0]


def _of_member(path: str, member: str | None, name: str, by: str | None) -> Features:
    suffix = Path(member or path).suffix.lower()
    if suffix not in (".json", ".geojson", ".wkt", ".csv"):
        return _of_layers(f"/vsizip/{{{path}}}/{member}" if member else path, name, by)
    text = remote.json_text((zipfile.Path(path, member) if member else Path(path)).read_bytes())
    if suffix == ".csv":
        return _of_csv(text, name, by)
    return _of_wkt_file(text, by) if suffix == ".wkt" else of_object(json.loads(text), by)


def _of_layers(file: str, name: str, by: str | None) -> Features:
    """The one layer that holds polygons. GDAL takes each folder of a KML file for a layer."""
    import warnings

    import pyogrio
    import shapely

    layers = {
        number: layer
        for number, (layer, kind) in enumerate(pyogrio.list_layers(file))
        if kind and not re.search("Point|LineString", kind)
    }
    if len(layers) > 1 and not file.lower().endswith(".kml"):
        raise InputError(
            f"There are several layers in {name}: {', '.join(layers.values())}. Save one as a file "
            "of its own, or pass geopandas.read_file(path, layer=...)."
        )
    fields = [f for n in layers for f in pyogrio.read_info(file, layer=n)["fields"]] if by else []
    by, found = _column(by, dict.fromkeys(fields)) if layers else None, []
    for number in layers:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Non closed ring")
            meta, _, stored, columns = pyogrio.raw.read(
                file, layer=number, columns=[by] if by else []
            )
        labels = columns[0] if len(columns) else [None] * len(stored)
        found.append(Features(_parsed(shapely.from_wkb, stored), meta["crs"], labels))
    return _joined(found, by)
