"""Putting dates in order and joining the slices of one pass."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, cast

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from sarcd_xr.errors import InputError, warn
from sarcd_xr.geo.moments import date_in
from sarcd_xr.io.clean.names import phase_of
from sarcd_xr.tiling.sources import Array, direct_source, from_source, take
from sarcd_xr.tiling.tokens import tokenize

# Slices of a pass start about 25 s apart, and no satellite is back within minutes.
SAME_PASS = np.timedelta64(120, "s")
#: Pixels that lie so far from the edges of two slices are as good in one as in the other.
MARGIN = 32


def time_labels(time: xr.DataArray) -> np.ndarray:
    """Labels as datetime64 in UTC without a zone, or as plain numbers."""
    zoned = isinstance(time.dtype, pd.DatetimeTZDtype)
    labels = np.asarray(time.to_index().tz_convert(None) if zoned else time.values)
    if labels.dtype.kind not in "Mmiuf":
        labels = _parsed([str(label) for label in labels])
    if pd.isna(labels).any():
        raise InputError(
            "The time coordinate has missing values. Fill them in, or drop those images with "
            ".isel(time=obj.time.notnull())."
        )
    return labels


def _parsed(texts: list[str]) -> np.ndarray:
    """Dates if all are unambiguous. Labels such as "t1" or "01/02/2020" give only an order."""
    try:
        parsed = pd.to_datetime(texts, utc=True, format="ISO8601").as_unit("ns")
    except ValueError:
        dates = [date_in(text) for text in texts]
        return np.arange(len(texts)) if any(date is None for date in dates) else np.array(dates)
    return cast(np.ndarray, parsed.tz_localize(None).to_numpy())


def place_by_name(path: str) -> tuple[int, str]:
    """Before comes ahead of after, and 2 ahead of 10."""
    return phase_of(path) or 0, re.sub(r"\d+", lambda digits: digits[0].zfill(20), path)


def time_order(paths: list[str], listed: bool) -> list[str]:
    """Undated files in order of time: that of the user's list, or that of their names."""
    by_name, phases = sorted(paths, key=place_by_name), [phase_of(path) for path in paths]
    if not listed:
        if len(paths) > 1 and (None in phases or len(set(phases)) < len(paths)):
            raise InputError(
                f"Files such as {paths[0]} have no date in their names, so their order is not "
                "known. Name them like 20190428.tif, pass a list of files in order of time, or "
                "give their dates in times=."
            )
        return by_name
    # A shell lists post ahead of pre, and 10 ahead of 2.
    is_alphabetical = paths in (sorted(paths), sorted(paths, key=str.lower))
    if paths == by_name or not is_alphabetical or (None in phases and any(phases)):
        return paths
    warn(
        "The undated files are listed by the alphabet, but their names tell another order, which "
        f"is used: {', '.join(PurePath(path).name for path in by_name[:4])}. To set the order "
        "yourself, give their dates in times=."
    )
    return by_name


def group_passes(labels: np.ndarray, one_pass: bool = False) -> list[np.ndarray]:
    """The indices of each acquisition, in order. ``one_pass`` allows that there is only one."""
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    new = ordered[1:] != ordered[:-1]
    if labels.dtype.kind == "M":
        apart = np.diff(ordered) > SAME_PASS
        # A series with no longer gap at all is fast sampling, not one pass.
        new = apart if one_pass or apart.any() else new
    return np.split(order, np.flatnonzero(new) + 1)


def _depth(known: np.ndarray) -> np.ndarray:
    """How far each pixel of masks (..., y, x) lies from the outside, up to `MARGIN`."""
    from scipy import ndimage

    depth = np.full(known.shape, MARGIN, np.int32)
    for index in np.ndindex(known.shape[:-2]):
        if not known[index].all():
            depth[index] = ndimage.distance_transform_cdt(known[index]).clip(None, MARGIN)
    return depth


def innermost(*layers: np.ndarray) -> np.ndarray:
    """Each pixel from the layer in which it lies farthest from an edge, since edges are dark.

    An edge that all of them share does not count.
    """
    values, differ = layers[0], False
    for other in layers[1:]:
        differ |= bool((abs(values - other) > 0).any())
        values = np.where(np.isnan(values), other, values)
    if not differ:
        return values
    nowhere, deepest = np.isnan(values), np.zeros(values.shape, np.int32)
    for layer in layers:
        depth = _depth(nowhere | ~np.isnan(layer))
        values, deepest = np.where(depth > deepest, layer, values), np.maximum(depth, deepest)
    return values


def join_passes(array: Array, groups: Sequence[np.ndarray]) -> Array:
    """One image per group, which is the `innermost` of its members."""
    layers: list[Any] = [
        take(array, [group[min(depth, len(group) - 1)] for group in groups])
        for depth in range(max(map(len, groups)))
    ]
    if len(layers) == 1:
        return cast(Array, layers[0])
    if isinstance(array, np.ndarray):
        return innermost(*layers)
    if any(direct_source(layer) is None for layer in layers):
        depth = {
            axis: min(MARGIN, array.shape[axis]) * (array.numblocks[axis] > 1) for axis in (1, 2)
        }
        alike = (layer.rechunk(layers[0].chunks) for layer in layers)
        meta = np.empty((0, 0, 0), array.dtype)
        return cast(
            Array, da.map_overlap(innermost, *alike, depth=depth, boundary="none", meta=meta)
        )
    joined = _Joined(
        tuple(map(direct_source, layers)), (len(groups), *array.shape[1:]), array.dtype
    )
    return from_source(joined, (-1, *array.chunks[1:]), tokenize(array.name, groups))


@dataclass(frozen=True)
class _Joined:
    layers: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim: int = 3

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [np.arange(size)[k] for size, k in zip(self.shape[1:], key[1:], strict=True)]
        if not all(pick.size for pick in picks):
            return np.asarray(self.layers[0][key])
        box = [slice(max(int(p.min()) - MARGIN, 0), int(p.max()) + 1 + MARGIN) for p in picks]
        values = innermost(*(np.asarray(layer[(key[0], *box)]) for layer in self.layers))
        return np.asarray(
            values.take(picks[0] - box[0].start, -2).take(picks[1] - box[1].start, -1)
        )
