"""Polygons from a vector file or a Python object."""

import os
import zipfile
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from sarcd_xr.errors import InputError, ReadError, SarcdError, redact, warn
from sarcd_xr.geo.box import in_degrees
from sarcd_xr.geo.georef import placement
from sarcd_xr.geo.ground import Ground
from sarcd_xr.io import remote
from sarcd_xr.io.read.vectors import forms
from sarcd_xr.io.read.windows import WindowReader
from sarcd_xr.tiling.tokens import tokenize

# The modules that need shapely or GDAL are imported on use, since most calls name no vectors.
if TYPE_CHECKING:
    from sarcd_xr.geo.area import Area, Outline

_KINDS = (
    "GeoJSON, a GeoPackage, a whole shapefile, KML, KMZ, FlatGeobuf, WKT, a CSV file with WKT, a "
    "GeoDataFrame or a shapely geometry"
)


class Zones(NamedTuple):
    """Named sets of polygons. Those of one zone do not overlap."""

    area: "Area"
    #: For each polygon, the number of its zone.
    owners: np.ndarray
    labels: pd.Index

    def areas(self, wanted: np.ndarray, ground: Ground) -> np.ndarray:
        """The square metres of the zones that a mask picks."""
        own = wanted[self.owners]
        sizes = self.area.square_metres(own, ground)
        return np.asarray(np.bincount(self.owners[own], sizes, len(wanted))[wanted])


def _is_wkt(source: Any) -> bool:
    return (
        isinstance(source, str)
        and bool(forms.WKT.match(source))
        and not forms.SUFFIXES.search(source[-9:])
    )


def is_vector(source: Any) -> bool:
    """Whether this is meant as polygons, and not as an image."""
    if isinstance(source, list | tuple):
        return bool(source) and all(map(is_vector, source))
    if isinstance(source, pd.DataFrame):
        return hasattr(source, "geometry")
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, dict) or hasattr(type(source), "__geo_interface__")
    if _is_wkt(source):
        return True
    path = Path(redact(os.fspath(source))).expanduser()
    if path.suffix.lower() == ".gpkg" and path.is_file():
        import rasterio

        with suppress(OSError), rasterio.open(path):
            return False
    if path.suffix.lower() == ".zip" and "://" in str(source):
        return True
    return bool(forms.SUFFIXES.search(path.name) or forms.members(str(path)) or _is_rare(path))


def _is_rare(path: Path) -> bool:
    """Whether this is one of the rarer formats of GDAL's, which ``area=`` takes too."""
    return path.suffix.lower() in (".gdb", ".tab", ".mif", ".sqlite", ".dxf") or (
        path.is_dir() and any(path.glob("*.shp"))
    )


def read_area(source: Any, role: str = "area=") -> "Area":
    """The polygons of a file or an object. ``role`` is what messages call it."""
    from sarcd_xr.geo.area import Area

    return source if isinstance(source, Area) else _read(source, None, role)[0]


def read_areas(source: Any, by: str | None, role: str) -> dict[str, "Area"]:
    """The polygons that share a value in the column ``by``, or else each feature by its index."""
    whole, owners, labels = _read(source, by, role)
    for number, label in enumerate(labels):
        if pd.isna(label) is True or not str(label).strip():
            raise InputError(f"Feature {number} of {whole} has no value in {by!r}. Give it one.")
    names, own = [*map(str, labels)], defaultdict(list)
    for number, owner in enumerate(owners):
        own[names[owner]].append(number)
    _warn_of_empty(
        whole, [name for name in dict.fromkeys(names) if name not in own], "are left out"
    )
    # Whether numbers without a CRS are degrees is decided for all of them together.
    whole = replace(whole, crs=whole.known_crs)
    return {name: replace(whole, polygons=whole.polygons[index]) for name, index in own.items()}


def read_zones(source: Any, by: str | None) -> Zones:
    """As `read_areas`, but every feature counts, and names keep their types."""
    import shapely

    from sarcd_xr.geo.area import flattened

    whole, owners, labels = _read(source, by, "zones=")
    if not isinstance(labels, pd.Index | pd.Series | range):
        labels = [str(own) if isinstance(own, list | dict | np.ndarray) else own for own in labels]
    labels = pd.Index(labels, tupleize_cols=False).to_flat_index()
    if by is not None:
        codes, labels = labels.factorize(use_na_sentinel=False)
        owners = codes[owners]
    order, counts = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=len(labels))
    polygons, owners = whole.polygons[order], owners[order]
    _warn_of_empty(whole, labels[counts == 0].tolist(), "have no area")
    if (shared := counts[owners] > 1).any():
        zones, index = np.unique(owners[shared], return_inverse=True)
        joined = np.asarray(shapely.multipolygons(polygons[shared], indices=index))
        for n in np.flatnonzero(~shapely.is_valid(joined)):
            joined[n] = shapely.union_all(shapely.get_parts(joined[n]))
        parts, index = flattened(joined)
        polygons, owners = np.r_[polygons[~shared], parts], np.r_[owners[~shared], zones[index]]
    return Zones(replace(whole, polygons=polygons), owners, labels)


def _warn_of_empty(area: "Area", names: list[Any], outcome: str) -> None:
    if names:
        warn(
            f"{len(names)} feature(s) of {area}, such as {names[0]!r}, have no polygon and "
            f"{outcome}."
        )


def _read(source: Any, by: str | None, role: str) -> tuple["Area", np.ndarray, Any]:
    """The polygons, the number of the feature of each, and the features' labels."""
    from pyogrio.errors import DataLayerError, DataSourceError
    from pyproj import CRS
    from pyproj.exceptions import CRSError
    from shapely.errors import ShapelyError

    from sarcd_xr.geo.area import Area, parts_of

    path = None
    if isinstance(source, str | os.PathLike) and not _is_wkt(source):
        path = str(os.fspath(source))
        path = remote.Remote(path) if "://" in path else str(Path(path).expanduser().absolute())
    name = f"{role.rstrip('=')} ({path or f'the {type(source).__name__} given'})"
    try:
        features = forms.of_object(source, by) if path is None else forms.of_file(path, name, by)
        polygons, owners, damaged = _sound(features.shapes)
        (polygons, index), crs = (
            parts_of(polygons),
            features.crs and CRS.from_user_input(features.crs),
        )
    except SarcdError:
        raise
    except CRSError as error:
        raise InputError(f"The CRS of {name} is unknown: {error}. Give an EPSG code.") from None
    except (OSError, DataSourceError, DataLayerError, zipfile.BadZipFile) as error:
        cause = redact(error).partition("; It might help")[0].rstrip(".")
        raise ReadError(f"Cannot read {name}: {cause}. Give {_KINDS}.") from None
    except (ValueError, TypeError, LookupError, AttributeError, ShapelyError) as error:
        raise InputError(f"Cannot understand {name}: {error}. Give {_KINDS}.") from None
    fault = "has a ring with too few points, or with one that is not a finite number"
    if not polygons.size:
        advice = (
            f"Feature {damaged[0]} {fault}. Mend it"
            if damaged
            else "Draw one, or give points and lines a buffer"
        )
        raise InputError(f"There is no polygon in {name}. {advice}.")
    if damaged:
        warn(
            f"In {name}, feature {damaged[0]} {fault}. Such rings are left out, in "
            f"{len(damaged)} feature(s)."
        )
    # A GeoPackage spells "no CRS" as an undefined one.
    is_known = crs and (crs.is_geographic or crs.is_projected) and "ndefined" not in crs.name
    area = Area(polygons, crs.to_2d().to_wkt() if is_known else "", path and str(path), role)
    if is_known and crs.is_geographic and not in_degrees(area.bounds):
        raise InputError(
            f"The CRS of {name} is in degrees, but it covers {area.bounds}. Set its true CRS, and "
            "put longitude before latitude."
        )
    return area, owners[index], features.labels


def _sound(shapes: Any) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The polygons without their broken rings, the feature of each, and the features with any."""
    import shapely

    from sarcd_xr.geo.area import flattened

    polygons, owners = flattened(shapes)
    with np.errstate(invalid="ignore"):
        damaged = np.flatnonzero(~np.isfinite(shapely.length(polygons)))
        for n in damaged:
            rings = shapely.get_rings(polygons[n])
            kept = np.isfinite(shapely.length(rings))
            polygons[n] = shapely.Polygon(rings[0], rings[kept][1:]) if kept[0] else None
    return polygons, owners, sorted({*owners[damaged].tolist()})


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
