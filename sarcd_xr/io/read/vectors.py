"""Polygons from a vector file or a Python object."""

import json
import os
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from sarcd_xr.errors import InputError, ReadError, SarcdError, redact, warn
from sarcd_xr.geo.box import in_degrees
from sarcd_xr.geo.georef import placement
from sarcd_xr.io import remote
from sarcd_xr.io.read.windows import WindowReader
from sarcd_xr.tiling.tokens import tokenize

# The modules that need shapely or GDAL are imported on use, since most calls name no vectors.
if TYPE_CHECKING:
    from sarcd_xr.geo.area import Area, Outline

_JSON = re.compile(r"(?i)\.(geo)?json$")
_VECTORS = re.compile(r"(?i)\.((geo)?json|gpkg|shp)$")
_KINDS = "GeoJSON, a GeoPackage, a whole shapefile, a GeoDataFrame or a shapely geometry"


def is_vector(source: Any) -> bool:
    """Whether this is meant as polygons, and not as an image."""
    if isinstance(source, list | tuple):
        return bool(source) and all(map(is_vector, source))
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, dict) or hasattr(type(source), "__geo_interface__")
    path = Path(redact(os.fspath(source))).expanduser()
    if path.suffix.lower() == ".gpkg" and path.is_file():
        import rasterio

        with suppress(OSError), rasterio.open(path):
            return False
    if path.suffix.lower() == ".zip" and "://" in str(source):
        return True
    return bool(_VECTORS.search(path.name) or _members(str(path)))


def read_area(source: Any, role: str = "area=") -> "Area":
    """The polygons of a file or an object. ``role`` is what messages call it."""
    from sarcd_xr.geo.area import Area

    return source if isinstance(source, Area) else _read(source, None, role)[0]


def read_areas(source: Any, by: str | None, role: str) -> dict[str, "Area"]:
    """The polygons that share a value in the column ``by``, or else each feature by its index."""
    from sarcd_xr.geo.area import polygons_in

    whole, features = _read(source, by, role)
    shapes = defaultdict(list)
    for number, (shape, label) in enumerate(zip(features.shapes, features.labels, strict=True)):
        if pd.isna(label) is True or not str(label).strip():
            raise InputError(f"Feature {number} of {whole} has no value in {by!r}. Give it one.")
        shapes[str(label)].append(shape)
    areas = {name: polygons_in(np.array(own, object)) for name, own in shapes.items()}
    if empty := [name for name, polygons in areas.items() if not polygons.size]:
        warn(
            f"{len(empty)} feature(s) of {whole}, such as {empty[0]!r}, have no polygon and are "
            "left out."
        )
    # Whether numbers without a CRS are degrees is decided for all of them together.
    whole = replace(whole, crs=whole.known_crs)
    return {name: replace(whole, polygons=own) for name, own in areas.items() if own.size}


class _Features(NamedTuple):
    shapes: Any
    crs: Any
    #: Each feature's value in the column that was asked for, else its index.
    labels: Any


def _read(source: Any, by: str | None, role: str) -> tuple["Area", _Features]:
    from pyogrio.errors import DataLayerError, DataSourceError
    from pyproj import CRS
    from pyproj.exceptions import CRSError
    from shapely import get_coordinates
    from shapely.errors import ShapelyError

    from sarcd_xr.geo.area import Area, polygons_in

    path = None
    if isinstance(source, str | os.PathLike):
        path = str(os.fspath(source))
        path = remote.Remote(path) if "://" in path else str(Path(path).expanduser().absolute())
    name = f"{role.rstrip('=')} ({path or f'the {type(source).__name__} given'})"
    try:
        features = _of_object(source, by) if path is None else _of_file(path, name, by)
        shapes = np.array(features.shapes, object)
        if not np.isfinite(get_coordinates(shapes)).all():
            raise ValueError("a coordinate is not a finite number")
        polygons, crs = polygons_in(shapes), features.crs and CRS.from_user_input(features.crs)
    except SarcdError:
        raise
    except CRSError as error:
        raise InputError(f"The CRS of {name} is unknown: {error}. Give an EPSG code.") from None
    except (OSError, DataSourceError, DataLayerError, zipfile.BadZipFile) as error:
        cause = redact(error).partition("; It might help")[0].rstrip(".")
        raise ReadError(f"Cannot read {name}: {cause}. Give {_KINDS}.") from None
    except (ValueError, TypeError, LookupError, AttributeError, ShapelyError) as error:
        raise InputError(f"Cannot understand {name}: {error}. Give {_KINDS}.") from None
    if not polygons.size:
        raise InputError(
            f"There is no polygon in {name}. Draw one, or give points and lines a buffer."
        )
    # A GeoPackage spells "no CRS" as an undefined one.
    is_known = crs and (crs.is_geographic or crs.is_projected) and "ndefined" not in crs.name
    area = Area(polygons, crs.to_2d().to_wkt() if is_known else "", path and str(path), role)
    if is_known and crs.is_geographic and not in_degrees(area.bounds):
        raise InputError(
            f"The CRS of {name} is in degrees, but it covers {area.bounds}. Set its true CRS, and "
            "put longitude before latitude."
        )
    return area, features


def _require_column(by: str | None, columns: Any) -> None:
    if by is not None and by not in (names := [*map(str, columns)]):
        known = f"Choose from {', '.join(map(repr, names))}, or leave" if names else "Leave"
        raise InputError(f"The polygons have no column {by!r}. {known} out by= (--by).")


def _of_object(source: Any, by: str | None) -> _Features:
    import shapely

    if isinstance(source, shapely.Geometry):
        _require_column(by, ())
        return _Features([source], int(shapely.get_srid(source)) or None, [0])
    if hasattr(source, "geometry") and hasattr(source, "crs"):  # geopandas
        columns = {
            n: source[n] for n in getattr(source, "columns", ()) if n != source.geometry.name
        }
        columns = ({source.index.name: source.index} if source.index.name else {}) | columns
        _require_column(by, columns)
        return _Features(source.geometry, source.crs, columns.get(by, source.index))
    if isinstance(source, list | tuple | np.ndarray):
        parts = [_of_object(member, by) for member in source if member is not None]
        if len(systems := {part.crs for part in parts} or {None}) > 1:
            raise ValueError("its members differ in their CRS")
        shapes = [shape for part in parts for shape in part.shapes]
        labels = [label for part in parts for label in part.labels]
        return _Features(shapes, systems.pop(), labels if by else range(len(shapes)))
    document = getattr(source, "__geo_interface__", source)
    if not isinstance(document, Mapping) or "type" not in document:
        raise ValueError("it is not a geometry" + " (a box goes in bbox=)" * np.isscalar(source))
    crs = document.get("crs")  # of GeoJSON before RFC 7946, which GDAL still writes
    if isinstance(crs, Mapping):
        crs = crs["properties"].get("name") or crs["properties"]["code"]
    features = [feature for feature in document.get("features") or [document] if feature]
    shapes = [shapely.GeometryCollection(list(_polygons(feature))) for feature in features]
    if by is None:
        return _Features(shapes, crs, range(len(shapes)))
    told = [{"id": f["id"]} if "id" in f else {} for f in features]
    told = [own | (f.get("properties") or {}) for own, f in zip(told, features, strict=True)]
    _require_column(by, {name: None for own in told for name in own})
    return _Features(shapes, crs, [own.get(by) for own in told])


def _polygons(node: Any) -> Iterator[Any]:
    """The polygons of any GeoJSON object. A position may have two numbers or more."""
    import shapely

    if not node:
        return
    for child in (*(node.get("features") or node.get("geometries") or ()), node.get("geometry")):
        yield from _polygons(child)
    nested = node.get("coordinates")
    for rings in {"Polygon": [nested], "MultiPolygon": nested}.get(node.get("type")) or ():
        if flat := [[point[:2] for point in ring] for ring in rings or () if len(ring)]:
            yield shapely.Polygon(flat[0], flat[1:])


def _members(path: str) -> list[str]:
    """The vector files in a zip archive, without the shadows that macOS adds."""
    if not (path.lower().endswith(".zip") and zipfile.is_zipfile(path)):
        return []
    with zipfile.ZipFile(path) as archive:
        return [n for n in archive.namelist() if _VECTORS.search(n) and Path(n).name[0] != "."]


def _of_file(path: str, name: str, by: str | None) -> _Features:
    if isinstance(path, remote.Remote):
        files = path.filesystem()
        with TemporaryDirectory() as folder:
            copy = Path(folder, Path(path).name)
            try:
                copy.write_bytes(files.cat_file(path.url))
            except Exception as error:  # each backend has its own exceptions
                raise OSError(f"{type(error).__name__} {error}") from None
            return _of_file(str(copy), name, by)
    if members := _members(path):
        if len(members) > 1:
            raise InputError(f"There are several files in {name}: {members}. Unpack it; give one.")
        if not _JSON.search(members[0]):
            return _of_layer(f"/vsizip/{{{path}}}/{members[0]}", name, by)
        with zipfile.ZipFile(path) as archive:
            return _of_json(archive.read(members[0]), by)
    return (
        _of_json(Path(path).read_bytes(), by) if _JSON.search(path) else _of_layer(path, name, by)
    )


def _of_json(content: bytes, by: str | None) -> _Features:
    return _of_object(json.loads(remote.json_text(content)), by)


def _of_layer(file: str, name: str, by: str | None) -> _Features:
    """The one layer that holds polygons."""
    import pyogrio
    import shapely

    found = {}
    for layer, kind in pyogrio.list_layers(file):
        if kind and not re.search("Point|LineString", kind):
            _require_column(by, pyogrio.read_info(file, layer=layer)["fields"] if by else ())
            meta, _, shapes, columns = pyogrio.raw.read(
                file, layer=layer, columns=[by] if by else []
            )
            labels = columns[0] if by else range(len(shapes))
            found[layer] = _Features(
                shapely.from_wkb(shapes, on_invalid="fix"), meta["crs"], labels
            )
    if len(found) > 1:
        raise InputError(
            f"There are several layers in {name}: {', '.join(found)}. Save one as a file of its "
            "own, or pass geopandas.read_file(path, layer=...)."
        )
    return next(iter(found.values()), _Features([], None, []))


def rasterised(source: Any, image: xr.DataArray, role: str) -> da.Array:
    """Which pixels of an image have their centre in the polygons, as a lazy (y, x) array."""
    return cast(da.Array, drawn(source, image, role)[0])


def drawn(source: Any, image: xr.DataArray, role: str) -> da.Array:
    """As `rasterised`, but (1, y, x), which keeps the direct read of a window."""
    area, grid = read_area(source, role), placement(image.to_dataset(name="image"), image)
    outline = area.on(*grid)
    if not outline.holds_a_pixel():
        raise area.misses("the image", *grid)
    return _Drawn(outline, grid[0]).lazy(tokenize(outline.token, grid[0]))


class _Drawn(WindowReader):
    def __init__(self, outline: "Outline", shape: tuple[int, int]) -> None:
        self.outline, self.shape, self.dtype = outline, (1, *shape), np.dtype(bool)

    def read(self, layers: range, rows: range, columns: range) -> np.ndarray:
        return self.outline.mask(rows, columns)[None]
