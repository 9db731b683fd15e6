"""Arranging bands into acquisitions, in order of time."""

import warnings
from collections import Counter
from dataclasses import replace
from pathlib import PurePath

import numpy as np
from rasterio.windows import Window

from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.io import names
from sarcd_xr.io.bands import Band
from sarcd_xr.io.dates import group_passes
from sarcd_xr.io.mosaic import read_band
from sarcd_xr.io.products import PLAIN

_ORDER_WORDS = {"before": 0, "pre": 0, "t1": 0, "after": 1, "post": 1, "t2": 1}
_FOLDER_LEVELS = 3
# Up to this size, reading the pixels costs little more than reading the header.
_SMALL_PIXELS = 512**2


def arrange(bands: list[Band], in_order: bool) -> list[list[Band]]:
    """The bands of each acquisition. Undated ones are numbered, if their order is known."""
    bands = _dated_by_folder(bands)
    if not in_order:
        bands = _only(bands, [band.time is not None for band in bands], "date")
    bands = _only(
        bands, [band.polarisation is not None for band in bands], "polarisation", in_order
    )
    if any(band.time is None for band in bands):
        bands = _numbered(bands if in_order else _ordered_by_name(bands))
    groups = group_passes(
        np.array([band.time for band in bands]), one_pass=bands[0].product != PLAIN
    )
    passes = [_without_duplicates([bands[i] for i in group]) for group in groups]
    passes = [members for members in passes if not all(map(_is_empty_slice, members))] or passes
    _check_orbits(passes)
    return passes


def _warn(message: str) -> None:
    warnings.warn(message, SarcdWarning, stacklevel=6)


def _dated_by_folder(bands: list[Band]) -> list[Band]:
    def folder_date(band: Band) -> np.datetime64 | None:
        folders = reversed(PurePath(band.path).parts[-1 - _FOLDER_LEVELS : -1])
        return next((d for d in map(names.date_in, folders) if d is not None), None)

    dates = [folder_date(band) if band.time is None else None for band in bands]
    # One date for all plain files is the date of the folder, not of the images.
    if len(set(dates) - {None}) < 2 and all(band.product == PLAIN for band in bands):
        return bands
    return [b if d is None else replace(b, time=d) for b, d in zip(bands, dates, strict=True)]


def _only(bands: list[Band], has: list[bool], what: str, listed: bool = False) -> list[Band]:
    """Leave out the bands that lack what others have."""
    if all(has) or not any(has):
        return bands
    odd = [band.path for band, good in zip(bands, has, strict=True) if not good]
    problem = f"{len(odd)} file(s), such as {odd[0]}, name no {what} while the others do"
    if listed:
        raise InputError(f"{problem}. Put the {what} in every name, or leave them out.")
    _warn(f"{problem}, and are left out. To use them, put the {what} in their names.")
    return [band for band, good in zip(bands, has, strict=True) if good]


def _ordered_by_name(bands: list[Band]) -> list[Band]:
    if max(Counter(band.polarisation for band in bands).values()) == 1:
        return bands
    ranks = [
        next((_ORDER_WORDS[w] for w in names.words(PurePath(b.path).stem) if w in _ORDER_WORDS), -1)
        for b in bands
    ]
    places = {(rank, band.polarisation) for rank, band in zip(ranks, bands, strict=True)}
    if -1 in ranks or len(places) < len(bands):
        raise InputError(
            f"Files such as {bands[0].path} have no date in their names, so their order is not "
            "known. Name them like 20190428.tif, or pass a list of files in order of time."
        )
    return [bands[i] for i in np.argsort(ranks, kind="stable")]


def _numbered(bands: list[Band]) -> list[Band]:
    seen: Counter[str | None] = Counter()
    numbered = []
    for band in bands:
        numbered.append(replace(band, time=seen[band.polarisation]))
        seen[band.polarisation] += 1
    return numbered


def _without_duplicates(members: list[Band]) -> list[Band]:
    """Of two versions of one image keep the later name, which is the later production."""
    kept: dict[tuple[object, ...], Band] = {}
    for band in sorted(members, key=lambda band: (band.time, band.path)):
        key = (band.time, band.polarisation, band.grid, band.orbit, band.control_points)
        if key in kept and not band.product.reissued:
            _warn(
                f"{kept[key].path} and {band.path} have the same time, place and polarisation; the "
                "second is used. To choose, pass a glob or a list of files."
            )
        kept[key] = band
    return list(kept.values())


def _is_empty_slice(band: Band) -> bool:
    height, width = band.grid.shape
    if not band.product.often_empty or height * width > _SMALL_PIXELS:
        return False
    return bool(np.isnan(read_band(band, Window(0, 0, width, height))).all())


def _check_orbits(passes: list[list[Band]]) -> None:
    for first, *others in passes:
        for band in others:
            if band.orbit != first.orbit and band.orbit and first.orbit and band.time == first.time:
                raise InputError(
                    f"{first.path} and {band.path} have the same time but different orbits. Open "
                    "one orbit at a time, with a glob or a list of files."
                )
