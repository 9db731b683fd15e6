"""Bringing an image onto the grid of another.

Resampling is done in fixed blocks of the target grid, so a pixel's value does not depend on the
window or chunk through which it is read.
"""

import threading
from dataclasses import dataclass
from typing import Any, cast

import dask
import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine

from sarcd_xr.errors import InputError
from sarcd_xr.geo.georef import GRID_MAPPING, spatial_coords
from sarcd_xr.geo.transforms import apply
from sarcd_xr.tiling.sources import Array, direct_source, from_source
from sarcd_xr.tiling.tokens import tokenize

_LARGEST_BLOCK = 256
_LARGEST_READ = 2048  # source pixels along one side of a block
_CHUNK = 1024
_MARGIN = 2  # source pixels, for the resampling kernel
_REDUCING = 1.2  # source pixels per target pixel, from which they are averaged
# rasterio changes the global warning filters while it wraps an array.
_WARP_LOCK = threading.Lock()

Window = tuple[slice, slice]


def template_of(obj: xr.Dataset | xr.DataArray, layer: xr.DataArray) -> xr.DataArray:
    """A (y, x) array that takes no memory, with the coordinates and CRS of a layer of ``obj``."""
    nothing = np.broadcast_to(np.float32(0), (layer.sizes["y"], layer.sizes["x"]))
    template = xr.DataArray(nothing, spatial_coords(obj, layer), ("y", "x"))
    if GRID_MAPPING in template.coords:
        template.encoding["grid_mapping"] = GRID_MAPPING
    return template


def align(
    array: Array, own: xr.DataArray, target: xr.DataArray, name: str, nearest: bool = False
) -> Array:
    """Move float32 (band, y, x) values from the grid of one template to that of another.

    Pixels that ``array`` does not cover are NaN. ``name`` says what it is, in errors. With
    ``nearest``, a pixel takes the value at its centre.
    """
    if _is_georeferenced(own) and _is_georeferenced(target):
        return _resampled(array, _grid(own), _grid(target), name, nearest)
    if own.shape != target.shape:
        raise InputError(
            f"The first image has shape {target.shape} and {name} has shape {own.shape}. They can "
            "be aligned only if both have coordinates and a CRS: set them (.rio.write_crs), or "
            "co-register the two and crop them alike."
        )
    rows, columns = (_direction(own, target, dim, name) for dim in ("y", "x"))
    return array if rows == columns == 1 else array[:, ::rows, ::columns]


def part_under(own: xr.DataArray, target: xr.DataArray) -> Window | None:
    """The window of one template that holds all that `align` takes from it for another."""
    from sarcd_xr.geo.grid import footprint

    is_placed = _is_georeferenced(own) and _is_georeferenced(target)
    height, width = own.shape
    box = footprint(_grid(target), _grid(own)) if is_placed else (0, 0, height, width)
    return _clipped(box, (height, width), 0)


def _mapping(template: xr.DataArray) -> dict[str, Any]:
    return dict(template[GRID_MAPPING].attrs) if GRID_MAPPING in template.coords else {}


def _is_georeferenced(template: xr.DataArray) -> bool:
    keys = _mapping(template).keys()
    return "GeoTransform" in keys and bool(keys & {"crs_wkt", "spatial_ref", "grid_mapping_name"})


def _grid(template: xr.DataArray) -> Any:
    import pyproj

    from sarcd_xr.geo.grid import Grid

    attrs = _mapping(template)
    wkt = attrs.get("crs_wkt") or attrs.get("spatial_ref") or pyproj.CRS.from_cf(attrs).to_wkt()
    transform = Affine.from_gdal(*map(float, attrs["GeoTransform"].split()))
    return Grid((template.shape[0], template.shape[1]), wkt, transform)


def _direction(own: xr.DataArray, target: xr.DataArray, dim: str, name: str) -> int:
    """1 if an axis without a CRS runs as the target's does, -1 if it runs backwards."""
    if any(dim not in t.coords or t[dim].dtype.kind not in "iuf" for t in (own, target)):
        return 1
    ours, theirs = own[dim].values.astype(float), target[dim].values.astype(float)
    if ours.size < 2:
        return 1
    half_pixel = 0.501 * abs(theirs[1] - theirs[0])
    for direction in (1, -1):
        if np.abs(ours[::direction] - theirs).max() <= half_pixel:
            return direction
    if any(np.abs(axis - np.arange(axis.size)).max() <= 1 for axis in (ours, theirs)):
        return 1  # pixel numbers say nothing about the place
    raise InputError(
        f"The first image and {name} have different {dim} coordinates, starting at {theirs[0]:g} "
        f"and {ours[0]:g}, and not both have a CRS. Set it with .rio.write_crs to align them; if "
        "they already match pixel for pixel, use .drop_vars(['y', 'x']) on one."
    )


def _resampled(array: Array, own: Any, target: Any, name: str, nearest: bool) -> Array:
    from sarcd_xr.geo.grid import footprint, shares_lattice

    same_lattice = shares_lattice(own, target)
    if same_lattice and footprint(own, target) == (0, 0, *target.shape):
        return array
    if (near := _clipped(footprint(target, own), own.shape, 0)) is None:
        raise _no_overlap(name)
    # Only the part nearby is projected: a map of the world has no outline in a UTM zone.
    moved = apply(own.transform, Affine.translation(near[1].start, near[0].start))
    shape = tuple(span.stop - span.start for span in near)
    box = footprint(own._replace(shape=shape, transform=moved), target)
    if _clipped(box, target.shape, 0) is None:
        raise _no_overlap(name)
    reduction = _reduction(own, target, box)
    smooth = "average" if reduction > _REDUCING else "bilinear"
    method = "nearest" if nearest or same_lattice else smooth
    block = int(np.clip(_LARGEST_READ / reduction, 4, _LARGEST_BLOCK))
    warp = _Warp(own, target, method, block, array.shape[0])
    source = direct_source(array)
    if source is None:
        return _warped_graph(array, warp)
    warped = _Warped(source, warp, (array.shape[0], *target.shape))
    if isinstance(array, np.ndarray) and np.prod(target.shape) <= 4 * array[0].size:
        return warped[:, :, :]
    side = block * (_CHUNK // _LARGEST_BLOCK)
    return from_source(warped, (-1, side, side), tokenize(array, repr(warp), *target.transform))


def _no_overlap(name: str) -> InputError:
    return InputError(
        f"The first image and {name} show different places: they do not overlap. Check the files "
        "and the CRS of each."
    )


def _reduction(own: Any, target: Any, box: tuple[int, int, int, int]) -> float:
    """Source pixels per target pixel along the more reduced axis, in the middle of the overlap."""
    from rasterio.warp import transform

    row = (max(box[0], 0) + min(box[2], target.shape[0])) / 2
    column = (max(box[1], 0) + min(box[3], target.shape[1])) / 2
    places = [apply(target.transform, (column + c, row + r)) for c, r in ((0, 0), (1, 0), (0, 1))]
    xs, ys = transform(target.crs, own.crs, *zip(*places, strict=True))
    pixels = np.array([apply(~own.transform, place) for place in zip(xs, ys, strict=True)])
    return float(np.linalg.norm(pixels[1:] - pixels[0], axis=1).max())


def _clipped(box: tuple[int, int, int, int], shape: tuple[int, int], margin: int) -> Window | None:
    rows = slice(max(box[0] - margin, 0), min(box[2] + margin, shape[0]))
    columns = slice(max(box[1] - margin, 0), min(box[3] + margin, shape[1]))
    return (rows, columns) if rows.start < rows.stop and columns.start < columns.stop else None


@dataclass(frozen=True)
class _Warp:
    """How to make each block of the target grid."""

    own: Any
    target: Any
    method: str
    block: int
    bands: int

    def block_grid(self, top: int, left: int) -> Any:
        height, width = self.target.shape
        return self.target._replace(
            shape=(min(self.block, height - top), min(self.block, width - left)),
            transform=apply(self.target.transform, Affine.translation(left, top)),
        )

    def needed(self, top: int, left: int) -> Window | None:
        from sarcd_xr.geo.grid import footprint

        return _clipped(footprint(self.block_grid(top, left), self.own), self.own.shape, _MARGIN)

    def make(self, values: Any, window: Window | None, top: int, left: int) -> np.ndarray:
        """The block at (top, left), from the ``values`` in the source window that it needs."""
        from rasterio.warp import Resampling, reproject

        grid = self.block_grid(top, left)
        block = np.full((self.bands, *grid.shape), np.nan, np.float32)
        if window is None or np.isnan(values).all():
            return block
        corner = Affine.translation(window[1].start, window[0].start)
        # One band at a time, because each has its own gaps.
        for band, out in zip(np.asarray(values), block, strict=True):
            with _WARP_LOCK:
                reproject(
                    np.array(band, order="C"),
                    out,
                    src_transform=apply(self.own.transform, corner),
                    src_crs=self.own.crs,
                    src_nodata=np.nan,
                    dst_transform=grid.transform,
                    dst_crs=grid.crs,
                    dst_nodata=np.nan,
                    resampling=Resampling[self.method],
                    # Else GDAL sizes its kernel anew for each block.
                    XSCALE=1,
                    YSCALE=1,
                )
        return block


@dataclass(frozen=True)
class _Warped:
    """A source as seen on the target grid, resampled one window at a time."""

    source: Any
    warp: _Warp
    shape: tuple[int, ...]
    dtype: np.dtype = np.dtype(np.float32)  # noqa: RUF009
    ndim: int = 3

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        rows, columns = (np.arange(n)[k] for n, k in zip(self.shape[1:], key[1:], strict=True))
        shape = (self.shape[0], *rows.shape, *columns.shape)
        rows, columns = np.atleast_1d(rows, columns)
        out = np.empty((self.shape[0], rows.size, columns.size), np.float32)
        for top, to_rows in self._runs(rows):
            for left, to_columns in self._runs(columns):
                window = self.warp.needed(top, left)
                values = None if window is None else self.source[(slice(None), *window)]
                block = self.warp.make(values, window, top, left)[:, rows[to_rows] - top]
                out[:, to_rows, to_columns] = block[:, :, columns[to_columns] - left]
        return cast(np.ndarray, out.reshape(shape)[key[0]])

    def _runs(self, pixels: np.ndarray) -> list[tuple[int, slice]]:
        """The start of each block that is met, and which of ``pixels`` lie in it."""
        side = self.warp.block
        runs = zip(*np.unique(pixels // side, return_index=True, return_counts=True), strict=True)
        return [(int(block) * side, slice(at, at + count)) for block, at, count in runs]


def _warped_graph(array: Array, warp: _Warp) -> da.Array:
    """Resample an array that is itself computed, with one task for each block."""
    make = dask.delayed(warp.make, pure=True)

    def block(top: int, left: int) -> da.Array:
        window = warp.needed(top, left)
        shape = (warp.bands, *warp.block_grid(top, left).shape)
        if window is None:
            return cast(da.Array, da.full(shape, np.nan, dtype=np.float32, chunks=-1))
        values = array[:, window[0], window[1]].rechunk(-1).to_delayed(optimize_graph=False)  # type: ignore[union-attr]
        return cast(
            da.Array, da.from_delayed(make(values.item(), window, top, left), shape, np.float32)
        )

    tops, lefts = (range(0, size, warp.block) for size in warp.target.shape)
    return cast(da.Array, da.block([[block(top, left) for left in lefts] for top in tops]))
