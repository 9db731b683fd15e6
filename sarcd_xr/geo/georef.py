"""Coordinates, CRS and transform, in the form that rioxarray reads."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError

GRID_MAPPING = "spatial_ref"


def grid_coords(shape: Sequence[int], crs: Any, transform: Any) -> dict[str, Any]:
    """Coordinates of a raster, given its affine transform or None."""
    coords: dict[str, Any] = {}
    if transform is not None and transform.b == transform.d == 0:
        coords["y"] = transform.f + transform.e * (np.arange(shape[0]) + 0.5)
        coords["x"] = transform.c + transform.a * (np.arange(shape[1]) + 0.5)
    if crs or transform is not None:
        attrs = _crs_attrs(crs) if crs else {}
        if transform is not None:
            attrs["GeoTransform"] = _as_text(transform.to_gdal())
        coords[GRID_MAPPING] = xr.Variable((), 0, attrs)
    return coords


def spatial_coords(obj: xr.Dataset | xr.DataArray, layer: xr.DataArray) -> dict[str, Any]:
    """The y, x and grid mapping coordinates of a layer of ``obj``."""
    coords = {d: layer[d].variable.to_base_variable() for d in ("y", "x") if d in layer.coords}
    attrs = _mapping_attrs(obj, layer)
    gdal = [float(term) for term in str(attrs.get("GeoTransform", "")).split()]
    affine = layer.attrs.get("transform")
    if not gdal and affine is not None and not isinstance(affine, str) and len(affine) in (6, 9):
        gdal = [float(affine[i]) for i in (2, 0, 1, 5, 3, 4)]
        coords = _centred(coords, gdal)
    if (attrs or gdal) and (gdal := _fitted(gdal, coords)):
        attrs["GeoTransform"] = _as_text(gdal)
    return coords | ({GRID_MAPPING: xr.Variable((), 0, attrs)} if attrs else {})


def crs_wkt(image: xr.DataArray | xr.Dataset) -> str:
    """The CRS of a clean stack or of a result; empty if it has none."""
    attrs = image[GRID_MAPPING].attrs if GRID_MAPPING in image.coords else {}
    return str(attrs.get("crs_wkt", attrs.get("spatial_ref", "")))


def placement(obj: xr.Dataset, layer: xr.DataArray) -> tuple[tuple[int, int], str, Any]:
    """The shape, the CRS as WKT or empty, and the affine transform or None, of a layer."""
    from affine import Affine

    coords = spatial_coords(obj, layer)
    attrs = coords.pop(GRID_MAPPING).attrs if GRID_MAPPING in coords else {}
    gdal = [float(term) for term in attrs.get("GeoTransform", "").split()] or _fitted([], coords)
    crs = str(attrs.get("crs_wkt", attrs.get("spatial_ref", "")))
    return (layer.sizes["y"], layer.sizes["x"]), crs, Affine.from_gdal(*gdal) if gdal else None


@lru_cache(maxsize=64)
def transformer(source: str, target: str) -> Any:
    """A pyproj transformer in (x, y) order. Making one takes milliseconds."""
    from pyproj import Transformer

    return Transformer.from_crs(source, target, always_xy=True)


def pixel_metres(image: xr.DataArray | xr.Dataset) -> tuple[float, float]:
    """The height and width of a pixel. Where nothing tells them, Sentinel-1's usual 10 m."""
    wkt, sizes = crs_wkt(image), []
    for dim in ("y", "x"):
        values = image[dim].values
        known = dim in image.coords and values.size > 1 and values.dtype.kind in "iuf"
        step = abs(float(values[-1]) - float(values[0])) / (values.size - 1) if known else 0.0
        if step and wkt.startswith("GEOG"):
            latitude = np.radians(float(image["y"].mean())) if dim == "x" else 0.0
            step *= 111_320 * float(np.cos(latitude))
        # With no CRS, steps of 1 or less are indices or degrees, not metres.
        sizes.append(step if step > 1 or (step and wkt) else 10.0)
    return sizes[0], sizes[1]


def _as_text(gdal: Sequence[float]) -> str:
    return " ".join(str(float(term)) for term in gdal)


def _crs_attrs(crs: Any) -> dict[str, Any]:
    import pyproj

    try:
        attrs = pyproj.CRS.from_user_input(crs).to_cf()
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"The CRS {crs!r} is not understood. Set it with .rio.write_crs('EPSG:...')."
        ) from error
    return attrs | {"spatial_ref": attrs["crs_wkt"]}


def _mapping_attrs(obj: xr.Dataset | xr.DataArray, layer: xr.DataArray) -> dict[str, Any]:
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords
    named = layer.encoding.get("grid_mapping", layer.attrs.get("grid_mapping"))
    for name in (named, GRID_MAPPING, "crs"):
        attrs = dict(variables[name].attrs) if name in variables else {}
        if attrs.keys() & {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}:
            return attrs
    crs = layer.attrs.get("crs", obj.attrs.get("crs"))
    if crs is None and "epsg" in layer.coords and layer["epsg"].ndim == 0:
        crs = layer["epsg"].item()
    if crs is None and {"lon", "longitude"} & set(obj.dims) and _in_degrees(layer):
        crs = "EPSG:4326"
    return _crs_attrs(crs) if crs else {}


def _in_degrees(layer: xr.DataArray) -> bool:
    return all(
        layer[dim].dtype.kind == "f" and np.abs(layer[dim].values).max() <= limit
        for dim, limit in (("y", 90), ("x", 360))
    )


def _centred(coords: dict[str, xr.Variable], gdal: list[float]) -> dict[str, xr.Variable]:
    """Move coordinates that lie on pixel corners, as stackstac's do, to the centres."""
    axes = {"x": (gdal[0], gdal[1]), "y": (gdal[3], gdal[5])}
    if len(coords) < 2 or not (gdal[1] and gdal[5]):
        return coords
    pixels = np.concatenate([(coords[d].values - at) / step for d, (at, step) in axes.items()])
    if np.abs(pixels - np.round(pixels)).max() > 0.01:
        return coords
    return {d: coord.copy(data=coord.values + axes[d][1] / 2) for d, coord in coords.items()}


def _fitted(gdal: list[float], coords: dict[str, xr.Variable]) -> list[float]:
    """The transform that agrees with the coordinates: a stored one is stale after slicing."""
    if len(coords) < 2 or any(coord.dtype.kind not in "iuf" for coord in coords.values()):
        return gdal
    if not gdal and min(coord.size for coord in coords.values()) < 2:
        return gdal
    fitted = list(gdal or [0.0] * 6)
    for dim, origin, step in (("x", 0, 1), ("y", 3, 5)):
        centres = coords[dim].values.astype(float)
        if centres.size > 1:
            measured = (centres[-1] - centres[0]) / (centres.size - 1)
            if abs(measured - fitted[step]) > 1e-8 * abs(measured):
                fitted[step] = measured
        corner = centres[0] - fitted[step] / 2
        if abs(corner - fitted[origin]) > 1e-6 * abs(fitted[step]):
            fitted[origin] = corner
    return fitted
