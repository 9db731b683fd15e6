"""Arranging STAC assets into a lazy stack on one grid."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox
from pyproj import CRS
from pyproj.exceptions import CRSError

from sarcd_xr.errors import InputError, redact
from sarcd_xr.geo.georef import grid_coords
from sarcd_xr.geo.grid import Grid, footprint, shares_lattice
from sarcd_xr.geo.selection import Selection
from sarcd_xr.io.clean.dates import group_passes
from sarcd_xr.io.clean.names import POLARISATIONS
from sarcd_xr.io.clean.normalize import assemble
from sarcd_xr.io.clean.orbits import orbit_coordinate
from sarcd_xr.io.clean.sample import sample_values
from sarcd_xr.io.clean.units import guess_unit, warn_of_guess
from sarcd_xr.io.read.bands import Band
from sarcd_xr.io.read.files import fingerprint
from sarcd_xr.io.read.grids import common_grid
from sarcd_xr.io.read.products import PLAIN, warn_of_mixture
from sarcd_xr.io.read.stac.assets import Asset
from sarcd_xr.io.read.windows import WindowReader
from sarcd_xr.tiling.sources import from_source
from sarcd_xr.tiling.tokens import tokenize

Dates = list[list[Asset]]

_LONGEST_SIDE = 200_000  # pixels
_WARP_BLOCK = 512
_SMALL_PIXELS = 512**2


def stack_assets(
    assets: list[Asset],
    unit: str | None,
    selection: Selection,
    crs: Any,
    resolution: float | None,
    chunks: Mapping[str, int] | None,
) -> xr.Dataset:
    """The clean stack of the assets that reach into the selected box."""
    example = assets[0].band
    inside = {own for own in {asset.band.grid for asset in assets} if selection.window(*own)}
    assets = [asset for asset in assets if asset.band.grid in inside]
    if not assets:
        raise selection.misses(example.path, *example.grid)
    if len({asset.band.is_complex for asset in assets}) > 1:
        raise InputError("Some assets are complex and others real. Pick with collections=.")
    warn_of_mixture([asset.band.path for asset in assets])
    passes = _passes(assets)
    grid = _grid(passes, selection, crs, resolution)
    arrays, source_units, guesses = {}, {}, []
    for name in POLARISATIONS:
        dates = [[a for a in members if a.band.polarisation == name] for members in passes]
        if any(dates):
            dates, guess = _with_units(dates, grid, unit)
            guesses += [guess] if guess else []
            arrays[name] = _lazy(_AssetMosaic(dates, grid), chunks)
            source_units[name] = min(str(a.band.unit) for members in dates for a in members)
    warn_of_guess(guesses)
    firsts = [members[0].band for members in passes]
    times = np.array([band.time for band in firsts])
    orbits = orbit_coordinate(times, [band.orbit for band in firsts], firsts[0].product != PLAIN)
    return assemble(arrays, source_units, {"time": times} | orbits | grid_coords(*grid))


def _passes(assets: list[Asset]) -> Dates:
    """The assets of each acquisition. Of two versions of an image, the later name is kept."""
    ordered = sorted(assets, key=lambda asset: (asset.band.time, asset.band.path))
    latest = {(a.band.time, a.band.polarisation, a.band.grid, a.band.orbit): a for a in ordered}
    kept = list(latest.values())
    groups = group_passes(np.array([asset.band.time for asset in kept]), one_pass=True)
    passes = [[kept[i] for i in group] for group in groups]
    _check_orbits(kept)
    return [members for members in passes if not all(map(_is_empty_slice, members))] or passes


def _check_orbits(assets: list[Asset]) -> None:
    seen: dict[Any, Band] = {}
    for band in (asset.band for asset in assets if asset.band.orbit):
        first = seen.setdefault(band.time, band)
        if band.orbit != first.orbit:
            raise InputError(
                f"{first.path} and {band.path} have the same time but different orbits. Open one "
                "orbit at a time, as with query={'sat:orbit_state': 'ascending'}."
            )


def _is_empty_slice(asset: Asset) -> bool:
    grid = asset.band.grid
    if not asset.band.product.often_empty or np.prod(grid.shape) > _SMALL_PIXELS:
        return False
    return bool(np.isnan(asset.read(_geobox(grid))).all())


def _geobox(grid: Grid) -> GeoBox:
    return GeoBox(grid.shape, grid.transform, grid.crs)


def _grid(passes: Dates, selection: Selection, crs: Any, resolution: float | None) -> Grid:
    grid = common_grid([[asset.band for asset in members] for members in passes], selection)
    if crs is None and resolution is None:
        return grid
    if resolution is not None and not 0 < resolution < np.inf:
        raise InputError(f"resolution={resolution} must be positive, in the units of the CRS.")
    try:
        target = CRS.from_user_input(grid.crs if crs is None else crs)
    except CRSError:
        raise InputError(f"crs={crs!r} is not understood. Write it like 'EPSG:32633'.") from None
    if target.is_geographic and resolution is not None and resolution >= 1:
        raise InputError(
            f"resolution={resolution} would be in degrees. Give a projected crs=, or degrees such "
            "as 0.0001."
        )
    step: Any = resolution or "auto"
    box = _geobox(grid).to_crs(target.to_wkt(), resolution=step)
    height, width = box.shape.yx
    if max(height, width) > _LONGEST_SIDE:
        raise InputError(
            f"The grid would be {height:,} x {width:,} pixels; the limit is {_LONGEST_SIDE:,} a "
            "side. Give a smaller bbox=, or a coarser resolution= in the units of the CRS."
        )
    return Grid((height, width), target.to_wkt(), box.transform)


def _with_units(dates: Dates, grid: Grid, unit: str | None) -> tuple[Dates, str | None]:
    """The assets with every unit settled, and the unit that had to be guessed, if any."""

    def known(asset: Asset) -> str | None:
        band = asset.band
        stated = "complex" if band.is_complex else unit or band.unit
        return stated or ("amplitude" if band.dtype == np.uint8 else None)

    unknown = [left for members in dates if (left := [a for a in members if not known(a)])]
    guess = guess_unit(sample_values(_AssetMosaic(unknown, grid))) if unknown else None
    settled = [
        [replace(a, band=replace(a.band, unit=known(a) or guess)) for a in members]
        for members in dates
    ]
    return settled, guess


def _lazy(mosaic: "_AssetMosaic", chunks: Mapping[str, int] | None) -> Any:
    usual = mosaic.lazy(mosaic.token())
    if not chunks:
        return usual
    sizes = tuple(map(chunks.get, ("time", "y", "x"), usual.chunksize))
    return from_source(mosaic, sizes, tokenize(usual.name, sizes))


class _AssetMosaic(WindowReader):
    """A (time, y, x) array; each pixel comes from the first asset of its date that has data."""

    def __init__(self, dates: Dates, grid: Grid) -> None:
        bands = [asset.band for members in dates for asset in members]
        self.dates = dates
        self.grid = grid
        self.shape = (len(dates), *grid.shape)
        self.dtype = np.dtype(np.complex64 if bands[0].is_complex else np.float32)
        self._places = {
            own: (footprint(own, grid), shares_lattice(own, grid))
            for own in {band.grid for band in bands}
        }

    def token(self) -> str:
        """A name for the values. Tokens in URLs and the signing hook have no part in it."""
        told = [
            [
                (
                    a.band.path,
                    a.version,
                    redact(a.mask_href),
                    a.band.grid,
                    a.band.unit,
                    a.band.nodata,
                    a.band.scale,
                    a.band.offset,
                )
                for a in members
            ]
            for members in self.dates
        ]
        hrefs = [href for members in self.dates for a in members for href in (a.href, a.mask_href)]
        local = [href for href in hrefs if href and "://" not in href and Path(href).is_file()]
        return tokenize(repr(told), repr(self.grid), fingerprint(local))

    def read(self, layers: range, rows: range, columns: range) -> np.ndarray:
        out = np.full((len(layers), len(rows), len(columns)), np.nan, self.dtype)
        whole = _geobox(self.grid)
        for image, date in zip(out, layers, strict=True):
            for asset in self.dates[date]:
                (top, left, bottom, right), aligned = self._places[asset.band.grid]
                for ys, xs in product(
                    _spans(rows, top, bottom, aligned), _spans(columns, left, right, aligned)
                ):
                    (y_out, y_in), (x_out, x_in) = _shared(rows, ys), _shared(columns, xs)
                    part = image[y_out, x_out]
                    if (empty := np.isnan(part)).any():
                        values = asset.read(whole[ys.start : ys.stop, xs.start : xs.stop])
                        np.copyto(part, values[y_in, x_in], where=empty)
        return out


def _spans(wanted: range, low: int, high: int, aligned: bool) -> list[range]:
    """What to read of an asset that lies from ``low`` to ``high``.

    GDAL's warper approximates within a window, so it gets fixed blocks: a pixel's value must not
    depend on the tile that asks for it.
    """
    start, stop = max(wanted.start, low), min(wanted.stop, high)
    if start >= stop:
        return []
    if aligned:
        return [range(start, stop)]
    corners = range(start - start % _WARP_BLOCK, stop, _WARP_BLOCK)
    return [range(max(at, low), min(at + _WARP_BLOCK, high)) for at in corners]


def _shared(one: range, other: range) -> tuple[slice, slice]:
    """Where the overlap of two ranges lies in each."""
    start, stop = max(one.start, other.start), min(one.stop, other.stop)
    return slice(start - one.start, stop - one.start), slice(
        start - other.start, stop - other.start
    )
