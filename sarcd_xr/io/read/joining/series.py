"""Bands become a lazy stack. Files, archives and STAC differ only in how they list their bands."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError, ReadError, StalledError
from sarcd_xr.geo.georef import grid_coords
from sarcd_xr.geo.grid import Grid
from sarcd_xr.io.clean.decoding import GIVEN, Decoding, Hint, decide, provenance, warn_of_doubts
from sarcd_xr.io.clean.names import POLARISATIONS, UNKNOWN_POLARISATION
from sarcd_xr.io.clean.normalize import assemble
from sarcd_xr.io.clean.orbits import orbit_coordinate
from sarcd_xr.io.clean.units import sample_values
from sarcd_xr.io.read.bands import Band, join_complex
from sarcd_xr.io.read.files import fingerprint
from sarcd_xr.io.read.joining.mosaic import Mosaic
from sarcd_xr.io.read.products import PLAIN, warn_of_products
from sarcd_xr.tiling.sources import from_source
from sarcd_xr.tiling.tokens import tokenize

Dates = list[list[Band]]
_HEADER_THREADS = 16


def read_headers(read: Callable[[Any], list[Band]], sources: Sequence[Any]) -> list[Band]:
    pool = ThreadPoolExecutor(_HEADER_THREADS)
    try:
        found = join_complex([band for header in pool.map(read, sources) for band in header])
    finally:
        pool.shutdown(cancel_futures=True)
    if not found:
        raise InputError(
            f"{sources[0]} holds no band named for a polarisation, such as Sigma0_VV. Give a "
            "product with backscatter in it."
        )
    real = [band.path for band in found if not band.is_complex]
    if 0 < len(real) < len(found):
        raise InputError(f"{real[0]} is real, but other files are complex. Open them separately.")
    return found


def paths_of(bands: Iterable[Band]) -> list[str]:
    return [p for b in bands for p in (b.path, b.mask_path, b.imaginary and b.imaginary.path) if p]


def stack_passes(
    passes: Dates,
    grid: Grid,
    unit: str | None,
    assumed: str | None = None,
    chunks: Mapping[str, int] | None = None,
) -> tuple[xr.Dataset, dict[str, list[str]]]:
    """The clean stack, and for each variable where its facts were learnt."""
    warn_of_products([band.path for members in passes for band in members])
    arrays: dict[str, Any] = {}
    source_units, learnt, decodings = {}, {}, []
    for polarisation in (*POLARISATIONS, None):
        dates = [[b for b in members if b.polarisation == polarisation] for members in passes]
        if not any(dates):
            continue
        dates, name = _decoded(dates, unit, assumed), polarisation or UNKNOWN_POLARISATION
        bands, mosaic = [band for members in dates for band in members], Mosaic(dates, grid)
        arrays[name] = usual = mosaic.lazy(_token(dates, grid))
        if chunks:
            sizes = tuple(map(chunks.get, ("time", "y", "x"), usual.chunksize))
            arrays[name] = from_source(mosaic, sizes, tokenize(usual.name, sizes))
        source_units[name] = min(str(b.decoding.unit) for b in bands)  # "intensity" sorts last
        decodings += [band.decoding for band in bands]
        learnt[name] = [
            *provenance(band.decoding for band in bands),
            *sorted({f"polarisation from {b.named_by}" for b in bands if b.named_by}),
            *sorted({f"dates from {band.dated_by}" for band in bands}),
            "grid from the header" + ", joined" * any(band.grid != grid for band in bands),
        ]
    warn_of_doubts(decodings)
    return assemble(arrays, source_units, dates_of(passes) | grid_coords(*grid)), learnt


def dates_of(passes: Dates) -> dict[str, Any]:
    """The coordinates along time."""
    times, recognised = np.array([p[0].time for p in passes]), passes[0][0].product != PLAIN
    return {"time": times} | orbit_coordinate(times, [p[0].orbit for p in passes], recognised)


def _decoded(dates: Dates, unit: str | None, assumed: str | None) -> Dates:
    """The bands with their decoding settled. Those that claim the same unit share a sample."""

    def claim(band: Band) -> Any:
        return next((hint[:2] for hint in band.hints if hint.unit), None), band.dtype

    alike = defaultdict(list)
    for band in (band for members in dates for band in members):
        alike[claim(band)].append(band)
    samples = {key: cache(partial(_sample, bands)) for key, bands in alike.items()}

    @cache
    def settled(hints: tuple[Hint, ...], claimed: Any, is_complex: bool) -> Decoding:
        sample, dtype = samples[claimed], np.dtype("c8") if is_complex else claimed[1]
        given = [Hint(GIVEN, unit), *hints]
        return decide(given, dtype, lambda so_far: sample(so_far.unit is None), assumed)

    return [
        [replace(b, decoding=settled(b.hints, claim(b), b.is_complex), hints=()) for b in members]
        for members in dates
    ]


def _sample(bands: list[Band], needed: bool) -> np.ndarray:
    """Values of the bands, each on its own grid: a shared one may be empty nearly everywhere."""
    corner = Grid(bands[0].grid.shape)
    dates = [[replace(band, grid=Grid(band.grid.shape))] for band in bands]
    try:
        return sample_values(Mosaic(dates, corner), thorough=needed)
    except ReadError as error:
        if needed or isinstance(error, StalledError):
            raise
        return np.empty(0)  # the file may never be used, and is checked if it is


def _token(dates: Dates, grid: Grid) -> str:
    told = [[(b.index, b.version, repr(b.decoding)) for b in members] for members in dates]
    files = fingerprint(paths_of(band for members in dates for band in members))
    place = grid.shape, grid.transform and tuple(grid.transform)
    return tokenize(files, repr(told), repr(place))
