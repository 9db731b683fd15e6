"""Coordinates, CRS and transform, in the form that rioxarray reads."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.geo.transforms import apply

GRID_MAPPING = "spatial_ref"
#: The scalar coordinate of a site's stack, whose attributes say where detectors decide.
SITE_OUTLINE = "site_outline"
#: A rotated grid has no y and x. These count its pixels, so that a cut knows where it lies.
_COUNTERS = {"y": "grid_row", "x": "grid_column"}
#: On x: the coordinates alone place the grid. rioxarray would drop a mark on the grid mapping.
_PLACES = "sarcd_places_grid"


def grid_coords(shape: Sequence[int], crs: Any, transform: Any) -> dict[str, Any]:
    """Coordinates of a raster, given its affine transform or None."""
    coords: dict[str, Any] = {}
    if transform is not None and transform.b == transform.d == 0:
        coords["y"] = xr.Variable("y", transform.f + transform.e * (np.arange(shape[0]) + 0.5))
        coords["x"] = xr.Variable("x", transform.c + transform.a * (np.arange(shape[1]) + 0.5))
    gdal = [] if transform is None else list(transform.to_gdal())
    return _described(coords, shape, _crs_attrs(crs) if crs else {}, gdal)


def spatial_coords(obj: xr.Dataset | xr.DataArray, layer: xr.DataArray) -> dict[str, Any]:
    """The y, x and grid mapping coordinates of a layer of ``obj``."""
    coords = {d: layer[d].variable.to_base_variable() for d in ("y", "x") if d in layer.coords}
    attrs = _mapping_attrs(obj, layer)
    gdal = _terms(attrs)
    affine = layer.attrs.get("transform", obj.attrs.get("transform"))
    affine = (obj.attrs | layer.attrs).get("spatial:transform", affine)
    if not gdal and affine is not None and not isinstance(affine, str) and len(affine) in (6, 9):
        gdal = [float(affine[i]) for i in (2, 0, 1, 5, 3, 4)]
        coords = _centred(coords, gdal)
        if not coords and not _is_rotated(gdal):
            from affine import Affine

            placed = grid_coords(
                (layer.sizes["y"], layer.sizes["x"]), None, Affine.from_gdal(*gdal)
            )
            coords = {dim: placed[dim] for dim in ("y", "x")}
    if _is_rotated(gdal):
        gdal = _of_the_cut(gdal, layer)
    elif attrs or gdal:
        gdal = _fitted(gdal, coords)
    return _described(coords, (layer.sizes["y"], layer.sizes["x"]), attrs, gdal)


def exported_coords(obj: xr.Dataset, layer: xr.DataArray) -> dict[str, Any]:
    """`spatial_coords` for other programs, with a transform only if y and x do not tell it.

    A transform goes stale in a crop, and GDAL may read a NetCDF file that has both upside down.
    """
    coords = spatial_coords(obj, layer)
    described = xr.Dataset(coords=coords)
    if crs_wkt(described) and all(d in coords and "resolution" in coords[d].attrs for d in "yx"):
        described["x"].attrs[_PLACES] = "true"
        drop_transform(described)
    return {str(name): described[name].variable for name in coords}


def drop_transform(obj: xr.Dataset | xr.DataArray) -> None:
    """Remove, in place, a transform that was added to `exported_coords` and says nothing more."""
    if not {GRID_MAPPING, "y", "x"} <= set(obj.coords) or _PLACES not in obj["x"].attrs:
        return
    if min(obj["y"].size, obj["x"].size) > 1:
        attrs = obj[GRID_MAPPING].attrs
        obj[GRID_MAPPING].attrs = {k: v for k, v in attrs.items() if k != "GeoTransform"}


def crs_wkt(image: xr.DataArray | xr.Dataset) -> str:
    """The CRS of a clean stack or of a result; empty if it has none."""
    attrs = image[GRID_MAPPING].attrs if GRID_MAPPING in image.coords else {}
    return str(attrs.get("crs_wkt", attrs.get("spatial_ref", "")))


def placement(obj: xr.Dataset, layer: xr.DataArray) -> tuple[tuple[int, int], str, Any]:
    """The shape, the CRS as WKT or empty, and the affine transform or None, of a layer."""
    from affine import Affine

    coords = spatial_coords(obj, layer)
    attrs = coords.pop(GRID_MAPPING).attrs if GRID_MAPPING in coords else {}
    gdal = _terms(attrs) or _fitted([], coords)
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


def _terms(attrs: dict[Any, Any]) -> list[float]:
    return [float(term) for term in str(attrs.get("GeoTransform", "")).split()]


def _is_rotated(gdal: list[float]) -> bool:
    return bool(gdal and (gdal[2] or gdal[4]))


def _described(
    coords: dict[str, xr.Variable], shape: Sequence[int], mapping: dict[str, Any], gdal: list[float]
) -> dict[str, Any]:
    """The coordinates with their CF attributes, and the grid mapping."""
    coords, transform = dict(coords), {"GeoTransform": _as_text(gdal)} if gdal else {}
    if _is_rotated(gdal):
        for (dim, name), size in zip(_COUNTERS.items(), shape, strict=True):
            attrs = {"long_name": name.replace("_", " "), **transform}
            coords[name] = xr.Variable(dim, np.arange(size, dtype="int32"), attrs)
    elif gdal:
        axes = _axis_attrs(str(mapping.get("crs_wkt", mapping.get("spatial_ref", ""))))
        for dim, step in (("y", gdal[5]), ("x", gdal[1])):
            if dim in coords:
                told = coords[dim].attrs | axes[dim] | {"resolution": float(step)}
                coords[dim] = xr.Variable(dim, coords[dim].data, told, {"_FillValue": None})
    mapping = mapping | transform
    return coords | ({GRID_MAPPING: xr.Variable((), 0, mapping)} if mapping else {})


@lru_cache(maxsize=64)
def _axis_attrs(wkt: str) -> dict[str, dict[str, str]]:
    """What CF calls y and x in a CRS. Without this, GDAL does not place a NetCDF file by them."""
    import pyproj

    try:
        axes = {axis.get("axis"): axis for axis in pyproj.CRS(wkt).cs_to_cf()}
    except pyproj.exceptions.CRSError:
        axes = {}
    return {dim: axes.get(dim.upper(), {"axis": dim.upper()}) for dim in "yx"}


def _of_the_cut(gdal: list[float], layer: xr.DataArray) -> list[float]:
    """The transform of what is left of a rotated grid, by its counters or rioxarray's xc and yc."""
    from affine import Affine

    whole = Affine.from_gdal(*gdal)
    if all(name in layer.coords for name in _COUNTERS.values()):
        whole = Affine.from_gdal(*_terms(layer[_COUNTERS["y"]].attrs) or gdal)
        rows, columns = (layer[name].values + 0.5 for name in _COUNTERS.values())
    elif "xc" in layer.coords and "yc" in layer.coords:
        x, y = (layer[name].variable for name in ("xc", "yc"))
        rows = apply(~whole, (x.isel(x=0).values, y.isel(x=0).values))[1].round(3)
        columns = apply(~whole, (x.isel(y=0).values, y.isel(y=0).values))[0].round(3)
    else:
        return gdal
    steps = [np.unique(np.diff(centres)) for centres in (columns, rows)]
    if max(map(len, steps)) > 1:
        raise InputError(
            "The rows or columns taken from this rotated grid are not evenly spaced, so they have "
            "no place on a map. Cut it with slices."
        )
    across, down = (float(step[0]) if len(step) else 1.0 for step in steps)
    cut = Affine(across, 0, columns[0] - across / 2, 0, down, rows[0] - down / 2)
    return list(apply(whole, cut).to_gdal())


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
    # The others are GeoZarr's. An array's own word wins over its group's.
    keys = ("crs", "proj:code", "proj:wkt2", "proj:projjson", "proj:epsg")
    crs = next((own[key] for own in (layer.attrs, obj.attrs) for key in keys if own.get(key)), None)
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
    if not all(coord.size for coord in coords.values()):
        return gdal
    across, down = (float(coords[dim].attrs.get("resolution", 0)) for dim in "xy")
    if not (gdal or (across and down)) and min(coord.size for coord in coords.values()) < 2:
        return gdal
    fitted = list(gdal or [0.0, across, 0.0, 0.0, 0.0, down])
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
