"""Opening a series of radar images from files."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath
from typing import Any, cast

import xarray as xr
import zarr
import zarr.abc.store
from fsspec import FSMap

from sarcd_xr._types import Dataset, typed
from sarcd_xr.errors import InputError
from sarcd_xr.geo.moments import date_in
from sarcd_xr.geo.selection import parse_times
from sarcd_xr.io.clean.decoding import provenance
from sarcd_xr.io.clean.names import check_backscatter, foreign_layer, polarisation_in
from sarcd_xr.io.clean.normalize import decoded
from sarcd_xr.io.clean.units import check_unit
from sarcd_xr.io.read.files import Skipped, Source, find_files, is_cube, is_zarr
from sarcd_xr.io.read.report import Report, finished, selection_of
from sarcd_xr.io.read.stac import is_stac, survey_stac
from sarcd_xr.io.remote import path_or_url
from sarcd_xr.io.store.inputs import keeping_warnings
from sarcd_xr.io.store.ledger import Ledger
from sarcd_xr.results.fit import UnitName


@keeping_warnings
def open_stack(
    source: Source,
    unit: UnitName | None = None,
    *,
    bands: Sequence[str] | None = None,
    bbox: Sequence[float] | None = None,
    area: Any = None,
    time: Any = None,
    times: Iterable[Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Dataset:
    """Open a series of co-registered radar images, lazily.

    Parameters
    ----------
    source
        A folder (searched with its subfolders), a glob, a raster, a zip archive, a Zarr store, a
        NetCDF or HDF5 file or a list of files, on disk or as URLs; or STAC items. Files with no
        date are kept in the order of the list.
    unit
        ``"intensity"``, ``"amplitude"`` or ``"db"``. By default it comes from the metadata or the
        product's name, else from a sample of the values, with a warning.
    bands
        Names for the bands of each raster, in order, such as ``["vv", "vh", "angle"]``.
    bbox
        West, south, east and north, in longitude and latitude, or in the data's CRS if the numbers
        are too large for degrees. Files outside it are left out.
    area
        Polygons in any CRS: a GeoJSON, GeoPackage or shapefile, a GeoDataFrame or a shapely
        geometry. The stack is cropped to them, and has no data outside.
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
    stack, _ = survey(
        source,
        unit,
        bands=bands,
        bbox=bbox,
        area=area,
        time=time,
        times=times,
        storage_options=storage_options,
    )
    return typed(stack)


def source_of(source: Any) -> Any:
    """A store object as its path. Some would pass for a list of their keys."""
    is_store = isinstance(source, zarr.abc.store.Store | zarr.Group | zarr.Array | FSMap)
    return path_or_url(source) if is_store else source


def refuse_foreign(labelled: Sequence[tuple[str, str]], insists: bool) -> None:
    """Raise if one of these files holds no backscatter, by the label of its band."""
    kinds: dict[str | None, str] = {}
    for path, label in labelled:
        is_pair = len(set(re.findall(r"(?<!\d)20\d{6}(?!\d)", label))) > 1
        kinds.setdefault(foreign_layer(label, is_pair), path)
    for kind in sorted(filter(None, kinds), key=lambda kind: "coherence" not in kind)[:1]:
        check_backscatter(kinds[kind], kind, insists)


def bands_in(
    paths: Sequence[str], names: Sequence[str] | None, skipped: Skipped, insists: bool = False
) -> list[Any]:
    """The bands of some rasters, each with its mask."""
    from sarcd_xr.io.read.headers import read_header, with_mask
    from sarcd_xr.io.read.joining.series import read_headers

    listed = {path: path for path, _ in skipped}
    found = read_headers(lambda p: [with_mask(b, listed) for b in read_header(p, names)], paths)
    refuse_foreign([(band.path, band.label) for band in found], insists)
    return found


def survey(
    source: Source,
    unit: str | None = None,
    *,
    bands: Sequence[str] | None = None,
    bbox: Sequence[float] | None = None,
    area: Any = None,
    time: Any = None,
    times: Iterable[Any] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    assumed_unit: str | None = None,
    ledger: Ledger | None = None,
) -> tuple[xr.Dataset, Report]:
    """The stack that `open_stack` gives, and which files went into it.

    ``assumed_unit`` takes the place of a guess, unless the values contradict it. The files are
    noted in a ``ledger``, and those that it has seen are left unopened.
    """
    unit, dates = check_unit(unit), None if times is None else parse_times(times)
    if is_stac(source := source_of(source)):
        if bands is not None or times is not None or storage_options:
            raise InputError(
                "bands=, times= and storage_options= do not apply to STAC items. Leave them out, "
                "or use open_stac, which can sign URLs."
            )
        return survey_stac(
            source,
            bbox=bbox,
            time=time,
            area=area,
            unit=unit,
            assumed_unit=assumed_unit,
            ledger=ledger,
        )
    # These need rasterio, which `import sarcd_xr` must not wait for.
    from sarcd_xr.io.read.cubes import name_hint, open_cubes
    from sarcd_xr.io.read.joining import series
    from sarcd_xr.io.read.joining.grids import common_grid
    from sarcd_xr.io.read.joining.passes import arrange

    selection, skipped = selection_of(bbox, time, area), Skipped()
    paths, in_order = find_files(source, storage_options, skipped)
    named = [date_in(PurePath(path).name) for path in paths]
    # A lone file may be named for its first date, and have grown since.
    is_named = len(set(named) - {None}) > 1 or not is_cube(paths[0])
    if ledger is not None and is_named:
        ledger.note_named(paths)
        paths = ledger.unseen(paths, named) if len(set(named) - {None}) > 1 else paths
    if is_cube(paths[0]):
        cube = open_cubes(paths, in_order, selection, dates, skipped)
        if not any(map(polarisation_in, cube.data_vars)):
            refuse_foreign([(path, PurePath(path).stem) for path in paths], unit is not None)
        used = [path for path in paths if (path, "outside bbox") not in skipped]
        kinds = ["Zarr" if is_zarr(path) else "NetCDF" for path in used]
        stack, decodings = decoded(cube, unit, assumed_unit, hints=[name_hint(used)])
        for moment in stack["time"].values if ledger is not None and not is_named else ():
            cast(Ledger, ledger).note(moment, "")
        rest = ["polarisation, dates and grid from the cube's names and coordinates"]
        learnt = {name: provenance([decoding]) + rest for name, decoding in decodings.items()}
    else:
        found = bands_in(paths, bands, skipped, insists=unit is not None)
        passes = arrange(found, in_order, selection, dates, skipped)
        used = series.paths_of(band for members in passes for band in members)
        kinds = [band.product.name for members in passes for band in members]
        for band in (band for members in passes for band in members) if ledger else ():
            if date_in(PurePath(band.path).name) is None:
                cast(Ledger, ledger).note(band.time, band.path)
        grid = common_grid(passes, selection)
        stack, learnt = series.stack_passes(passes, grid, unit, assumed_unit)
    return finished(stack, selection, Report.of(used, kinds, paths, skipped, learnt), paths)
