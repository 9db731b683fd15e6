"""Opening a series of radar images from files."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from sarcd_xr.errors import InputError
from sarcd_xr.geo.georef import grid_coords
from sarcd_xr.geo.selection import Selection, parse_times
from sarcd_xr.io.clean.names import POLARISATIONS, UNKNOWN_POLARISATION
from sarcd_xr.io.clean.normalize import assemble, normalize
from sarcd_xr.io.clean.orbits import orbit_coordinate
from sarcd_xr.io.clean.sample import sample_values
from sarcd_xr.io.clean.units import check_unit, guess_unit, warn_of_guess
from sarcd_xr.io.read.files import Skipped, Source, find_files, fingerprint, is_cube, is_zarr
from sarcd_xr.io.read.products import PLAIN, warn_of_mixture
from sarcd_xr.io.read.stac import is_stac, open_stac
from sarcd_xr.io.store.inputs import noted
from sarcd_xr.tiling.tokens import tokenize

# The modules that need rasterio are imported on use, to keep `import sarcd_xr` quick.
if TYPE_CHECKING:
    from sarcd_xr.geo.grid import Grid
    from sarcd_xr.io.read.bands import Band

_HEADER_THREADS = 16


@dataclass(frozen=True)
class Report:
    """What `survey` made of a source."""

    files: list[str]  # that are read, masks included
    products: list[str]
    skipped: list[tuple[str, str]]  # path and reason


def open_stack(
    source: Source,
    unit: str | None = None,
    *,
    bands: Sequence[str] | None = None,
    bbox: Sequence[float] | None = None,
    time: Any = None,
    times: Iterable[Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open a series of co-registered radar images, lazily.

    Parameters
    ----------
    source
        A folder (searched with its subfolders), a glob, a raster file, a Zarr store, a NetCDF file
        or a list of files, on disk or as URLs; or STAC items. Files with no date are kept in the
        order of the list.
    unit
        ``"intensity"``, ``"amplitude"`` or ``"db"``. By default it comes from the metadata or the
        product's name, else from a sample of the values, with a warning.
    bands
        Names for the bands of each raster, in order, such as ``["vv", "vh", "angle"]``.
    bbox
        West, south, east and north, in longitude and latitude, or in the data's CRS if the numbers
        are too large for degrees. Files outside it are left out.
    time
        A period that includes both ends: ``"2020-01/2020-06"``, ``"2020"``, a pair or a slice.
    times
        Dates for the images that have none, in the order of the list, else of their names.
    storage_options
        fsspec's options for a URL, such as ``{"anon": True}``.

    Returns
    -------
    xarray.Dataset
        One (time, y, x) variable per polarisation, or ``backscatter`` if it is unknown: float32
        intensity, or complex64, with NaN for no data. Slices and bursts of one pass are one date.
    """
    return survey(
        source,
        unit,
        bands=bands,
        bbox=bbox,
        time=time,
        times=times,
        storage_options=storage_options,
    )[0]


def survey(
    source: Source,
    unit: str | None = None,
    *,
    bands: Sequence[str] | None = None,
    bbox: Sequence[float] | None = None,
    time: Any = None,
    times: Iterable[Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    assumed_unit: str | None = None,
) -> tuple[xr.Dataset, Report]:
    """The stack that `open_stack` gives, and which files went into it.

    ``assumed_unit`` takes the place of a guess, unless the values contradict it.
    """
    unit, selection = check_unit(unit), Selection.of(bbox, time)
    dates = None if times is None else parse_times(times)
    if is_stac(source):
        if bands is not None or times is not None or storage_options:
            raise InputError(
                "bands=, times= and storage_options= do not apply to STAC items. Leave them out, "
                "or use open_stac, which can sign URLs."
            )
        return open_stac(source, bbox=bbox, time=time, unit=unit), Report([], ["STAC"], [])
    skipped: Skipped = []
    paths, in_order = find_files(source, storage_options, skipped)
    if is_cube(paths[0]):
        from sarcd_xr.io.read.crop import crop
        from sarcd_xr.io.read.cubes import open_cubes

        cube = open_cubes(paths, in_order or dates is not None, selection, dates, skipped)
        used = [path for path in paths if (path, "outside bbox") not in skipped]
        kinds = ["Zarr" if is_zarr(path) else "NetCDF" for path in used]
        stack = normalize(cube, unit=unit, assumed_unit=assumed_unit)
        return noted(crop(stack, selection), paths), _report(used, kinds, paths, skipped)
    from sarcd_xr.io.read.grids import common_grid
    from sarcd_xr.io.read.passes import arrange

    passes = arrange(_read_headers(paths, bands, skipped), in_order, selection, dates, skipped)
    kept = [band for members in passes for band in members]
    warn_of_mixture([band.path for band in kept])
    report = _report(_paths(kept), [band.product.name for band in kept], paths, skipped)
    stack = _stack(passes, common_grid(passes, selection), unit, assumed_unit)
    return noted(stack, [*paths, *report.files]), report


def _report(used: list[str], products: list[str], found: list[str], skipped: Skipped) -> Report:
    files = dict.fromkeys(map(str, used))
    # The bands of SNAP's Zarr are folders within the path that was found.
    holders = {path.rpartition("/")[0] for path in files}
    reasons = {str(path): "not backscatter" for path in found if path not in holders}
    reasons |= {str(path): reason for path, reason in skipped}
    left_out = sorted(item for item in reasons.items() if item[0] not in files)
    return Report(list(files), sorted(set(products)), left_out)


def _paths(bands: "list[Band]") -> list[str]:
    return [p for b in bands for p in (b.path, b.mask_path, b.imaginary and b.imaginary.path) if p]


def _read_headers(paths: list[str], labels: Sequence[str] | None, skipped: Skipped) -> "list[Band]":
    from sarcd_xr.io.read.bands import join_complex, read_header

    with ThreadPoolExecutor(_HEADER_THREADS) as pool:
        headers = list(
            pool.map(partial(read_header, labels=labels, listed={p: p for p, _ in skipped}), paths)
        )
    found = join_complex([band for header in headers for band in header])
    if not found:
        raise InputError(f"{paths[0]} holds no band named for a polarisation, such as Sigma0_VV.")
    real = [band.path for band in found if not band.is_complex]
    if 0 < len(real) < len(found):
        raise InputError(f"{real[0]} is real, but other files are complex. Open them separately.")
    return found


def _stack(
    passes: "list[list[Band]]", grid: "Grid", unit: str | None, assumed: str | None
) -> xr.Dataset:
    from sarcd_xr.io.read.mosaic import Mosaic

    arrays: dict[str, Any] = {}
    source_units, guesses = {}, []
    for polarisation in (*POLARISATIONS, None):
        dates = [[b for b in members if b.polarisation == polarisation] for members in passes]
        if not any(dates):
            continue
        dates, guess = _with_units(dates, grid, unit, assumed)
        guesses += [guess] if guess and guess != assumed else []
        name = polarisation or UNKNOWN_POLARISATION
        arrays[name] = Mosaic(dates, grid).lazy(_token(dates, grid))
        source_units[name] = min(
            {str(band.unit) for members in dates for band in members}  # "intensity" sorts last
        )
    warn_of_guess(guesses)
    coords = {"time": np.array([members[0].time for members in passes])}
    recognised = passes[0][0].product != PLAIN
    along_time = orbit_coordinate(coords["time"], [p[0].orbit for p in passes], recognised)
    return assemble(arrays, source_units, coords | along_time | grid_coords(*grid))


def _with_units(
    dates: "list[list[Band]]", grid: "Grid", unit: str | None, assumed: str | None
) -> "tuple[list[list[Band]], str | None]":
    """The bands with every unit settled, and the unit that had to be guessed, if any."""
    from sarcd_xr.io.read.mosaic import Mosaic

    def known(band: "Band") -> str | None:
        if band.is_complex:
            return "complex"
        return unit or band.unit or ("amplitude" if band.dtype == np.uint8 else None)

    unknown = [left for members in dates if (left := [b for b in members if not known(b)])]
    guess = guess_unit(sample_values(Mosaic(unknown, grid))) if unknown else None
    guess = assumed if (guess, assumed) == ("intensity", "amplitude") else guess
    return [[replace(b, unit=known(b) or guess) for b in members] for members in dates], guess


def _token(dates: "list[list[Band]]", grid: "Grid") -> str:
    bands = [band for members in dates for band in members]
    options = [
        [(b.index, b.unit, b.nodata, b.scale, b.offset) for b in members] for members in dates
    ]
    return tokenize(
        fingerprint(_paths(bands)),
        repr(options),
        repr(grid.shape),
        str(grid.transform and tuple(grid.transform)),
    )
