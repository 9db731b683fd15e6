"""Arranging bands into acquisitions, in order of time."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import compress
from pathlib import PurePath
from typing import Any

import numpy as np
from affine import Affine
from rasterio.windows import Window

from sarcd_xr.errors import InputError, warn
from sarcd_xr.geo.moments import date_in
from sarcd_xr.geo.selection import Selection
from sarcd_xr.geo.transforms import apply
from sarcd_xr.io.clean import names
from sarcd_xr.io.clean.convert import LOWEST_DB
from sarcd_xr.io.clean.dates import group_passes, place_by_name, time_order
from sarcd_xr.io.clean.limits import check_size
from sarcd_xr.io.clean.orbits import agree, spelt
from sarcd_xr.io.read.bands import Band
from sarcd_xr.io.read.files import Skipped
from sarcd_xr.io.read.joining.mosaic import read_band
from sarcd_xr.io.read.products import PLAIN

_FOLDER_LEVELS = 3
# Up to these sizes, a look at the pixels costs little more than the header: for any file of a
# product that is often empty, and for a file that has compressed to almost nothing.
_SMALL_PIXELS = 512**2
_SPARSE_PIXELS = 2048**2


def arrange(
    bands: list[Band],
    in_order: bool,
    selection: Selection,
    times: np.ndarray | None,
    skipped: Skipped,
) -> list[list[Band]]:
    """The bands of each acquisition. Undated ones are numbered, if their order is known."""
    bands = _unwrapped(_dated_by_folder(bands))
    if not in_order and times is None:
        bands = _only(bands, [band.time is not None for band in bands], "date", skipped)
    has_polarisation = [band.polarisation is not None for band in bands]
    bands = _only(bands, has_polarisation, "polarisation", skipped, in_order)
    if times is not None:
        bands = _dated_as_given(bands, times, in_order)
    elif any(band.time is None for band in bands):
        bands = _numbered(_ordered(bands, in_order))
    bands = _within_box(bands, selection, skipped)
    labels = np.array([band.time for band in bands])
    groups = group_passes(labels, one_pass=bands[0].product != PLAIN or bool(bands[0].version))
    check_size("The series", (), len(groups))
    passes = []
    for group, wanted in zip(groups, selection.during(labels[[g[0] for g in groups]]), strict=True):
        if wanted:
            passes.append(_without_duplicates([bands[i] for i in group], skipped))
        else:
            skipped += [(bands[i].path, "outside time") for i in group]
    if labels.dtype.kind == "M":  # numbered images keep their places
        passes = _without_empty(passes, skipped)
    _check_orbits(passes)
    return passes


def _within_box(bands: list[Band], selection: Selection, skipped: Skipped) -> list[Band]:
    inside = {grid for grid in {band.grid for band in bands} if selection.window(*grid)}
    if not inside:
        raise selection.misses(bands[0].path, *bands[0].grid)
    skipped += [(band.path, "outside bbox") for band in bands if band.grid not in inside]
    return [band for band in bands if band.grid in inside]


def _dated_as_given(bands: list[Band], times: np.ndarray, in_order: bool) -> list[Band]:
    """``times`` has one date for each undated file, or for each image of one polarisation."""
    undated = [band for band in bands if band.time is None]
    if not undated:
        raise InputError("times= is for files with no date, and all these have one. Leave it out.")
    if not in_order:
        undated.sort(key=lambda band: place_by_name(band.path))
    files = {path: place for place, path in enumerate(dict.fromkeys(b.path for b in undated))}
    places = [band.time for band in _numbered(undated)]
    if len(set(places)) != len(times):
        places = [files[band.path] for band in undated]
    if len(set(places)) != len(times):
        raise InputError(
            f"times= has {len(times)} dates, but {len(files)} file(s), such as {undated[0].path}, "
            "have none. Give one date for each, in order."
        )
    dated = [
        replace(band, time=times[at], dated_by="times=")
        for band, at in zip(undated, places, strict=True)
    ]
    phases = [names.phase_of(band.path) for band in sorted(dated, key=lambda band: band.time)]
    if None not in phases and phases != sorted(phases, key=str):
        warn("times= reverses the order that the files' names tell. Check the order of both.")
    return [band for band in bands if band.time is not None] + dated


def _dated_by_folder(bands: list[Band]) -> list[Band]:
    def folder_date(band: Band) -> np.datetime64 | None:
        folders = reversed(PurePath(band.path).parts[-1 - _FOLDER_LEVELS : -1])
        nested = re.findall(r"/(\d{4}/\d\d/\d\d)(?=/)", PurePath(band.path).as_posix())
        texts = [*folders, *(text.replace("/", "-") for text in nested[-1:])]
        return next((d for d in map(date_in, texts) if d is not None), None)

    dates = [folder_date(band) if band.time is None else None for band in bands]
    # One date for all plain files is the date of the folder, not of the images.
    if len(set(dates) - {None}) < 2 and all(band.product == PLAIN for band in bands):
        return bands
    return [
        b if d is None else replace(b, time=d, dated_by="the folder's name")
        for b, d in zip(bands, dates, strict=True)
    ]


def _only(
    bands: list[Band], has: list[bool], what: str, skipped: Skipped, listed: bool = False
) -> list[Band]:
    """Leave out the bands that lack what others have."""
    if all(has) or not any(has):
        return bands
    odd = [band.path for band, good in zip(bands, has, strict=True) if not good]
    problem = f"{len(odd)} file(s), such as {odd[0]}, name no {what} while the others do"
    if listed:
        raise InputError(f"{problem}. Put the {what} in every name, or leave them out.")
    warn(f"{problem}, and are left out. To use them, put the {what} in their names.")
    skipped += [(path, f"no {what}") for path in odd]
    return [band for band, good in zip(bands, has, strict=True) if good]


def _export_of(band: Band) -> str:
    return names.export_of(band.path)


def _unwrapped(bands: list[Band]) -> list[Band]:
    """Tiles in degrees on both sides of the antimeridian, with longitudes that go on past 180."""
    placed = [b.grid.transform.c for b in bands if b.grid.transform and b.grid.crs[:4] == "GEOG"]
    if len(placed) < len(bands) or not (min(placed) < -170 and max(placed) > 170):
        return bands
    turn = Affine.translation(360, 0)
    return [
        replace(b, grid=b.grid._replace(transform=apply(turn, b.grid.transform))) if west < 0 else b
        for b, west in zip(bands, placed, strict=True)
    ]


def _ordered(bands: list[Band], in_order: bool) -> list[Band]:
    exports = defaultdict(list)
    for band in bands:
        exports[band.polarisation].append(_export_of(band))
    order = {
        polarisation: time_order(list(dict.fromkeys(paths)), in_order)
        for polarisation, paths in exports.items()
    }
    places = {(p, path): n for p, paths in order.items() for n, path in enumerate(paths)}
    return sorted(bands, key=lambda band: places[band.polarisation, _export_of(band)])


def _numbered(bands: list[Band]) -> list[Band]:
    """Number the images of each polarisation, in the order of their files."""
    if all(band.number is not None for band in bands) and len(set(map(_export_of, bands))) == 1:
        numbers = np.unique([band.number or 0 for band in bands], return_inverse=True)[1].tolist()
    else:
        seen: dict[str | None, dict[Any, int]] = defaultdict(dict)
        numbers = []
        for band in bands:
            # A file that is listed twice is two images, and the tiles of an export are one.
            key = (_export_of(band), band.index) if _export_of(band) != band.path else id(band)
            numbers.append(seen[band.polarisation].setdefault(key, len(seen[band.polarisation])))
    return [replace(b, time=n, dated_by="their order") for b, n in zip(bands, numbers, strict=True)]


def _without_duplicates(members: list[Band], skipped: Skipped) -> list[Band]:
    """Of two versions of one image keep the later name, which is the later production."""
    kept: dict[tuple[object, ...], Band] = {}
    for band in sorted(members, key=lambda b: (b.time, PurePath(b.path).name, b.path)):
        key = (band.time, band.polarisation, band.orbit, _image_of(band))
        if key in kept and kept[key].path == band.path and kept[key].index != band.index:
            warn(
                f"{band.path} has the bands {kept[key].label} and {band.label} for one time and "
                "polarisation; the second is used. To choose, name them with bands=."
            )
        if key in kept and not band.product.reissued and kept[key].path != band.path:
            warn(
                f"{kept[key].path} and {band.path} have the same time, place and polarisation; the "
                "second is used. To choose, pass a glob or a list of files."
            )
        if key in kept:
            skipped.append((kept[key].path, f"duplicate of {PurePath(band.path).name}"))
        kept[key] = band
    return list(kept.values())


def _image_of(band: Band) -> object:
    """What two versions of one image share. A new production may have another extent."""
    if band.product.reissued:
        return re.split(r"\d{8}T", PurePath(band.path).name.upper())[0]
    return band.grid, band.control_points


def _without_empty(passes: list[list[Band]], skipped: Skipped) -> list[list[Band]]:
    kept, empty = [], []
    for members in passes:
        is_empty = [_is_empty(band) for band in members]
        empty += [(band.path, "empty") for band in compress(members, is_empty)]
        if full := [band for band, no in zip(members, is_empty, strict=True) if not no]:
            kept.append([replace(full[0], time=members[0].time), *full[1:]])
    if kept:
        skipped += empty
    return kept or passes


def _is_empty(band: Band) -> bool:
    """Whether a band has no data, as far as that can be told cheaply."""
    height, width = band.grid.shape
    most = _SPARSE_PIXELS if band.emptiness else _SMALL_PIXELS * band.product.often_empty
    if height * width > most or band.is_complex:
        return band.emptiness == "stated"
    values = read_band(band, Window(0, 0, width, height))
    values = values[np.isfinite(values) & ((values != 0) | (band.dtype.kind != "f"))]
    return not (values > LOWEST_DB).any() and np.unique(values).size < 3


def _check_orbits(passes: list[list[Band]]) -> None:
    for first, *others in passes:
        for band in others:
            if band.time == first.time and not agree(spelt(band.orbit), spelt(first.orbit)):
                raise InputError(
                    f"{first.path} and {band.path} have the same time but different orbits. Open "
                    "one orbit at a time, with a glob, a list of files or a STAC query=."
                )
