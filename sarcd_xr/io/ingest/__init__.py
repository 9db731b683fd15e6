"""``ingest``: copy a series into a Zarr stack that can grow.

New dates are written past the end of the arrays. Readers see them only when the root's metadata
is replaced, which is one atomic write, so an interruption leaves the earlier stack whole.
"""

from collections.abc import Mapping
from os import PathLike
from typing import Any, cast

import numpy as np
import xarray as xr
import zarr

from sarcd_xr.errors import InputError, StoreError
from sarcd_xr.io.clean.dates import group_passes
from sarcd_xr.io.clean.normalize import normalize
from sarcd_xr.io.clean.orbits import orbit_coordinate
from sarcd_xr.io.clean.units import sample_values
from sarcd_xr.io.ingest.copy import copy_blocks
from sarcd_xr.io.ingest.grid import offset_in
from sarcd_xr.io.read.raster import open_raster
from sarcd_xr.io.read.stack import survey
from sarcd_xr.io.store import guard
from sarcd_xr.io.store.layout import Store, keeping_empty_chunks, stored_values
from sarcd_xr.io.store.lock import exclusive
from sarcd_xr.io.store.names import run_name
from sarcd_xr.tiling.sources import take
from sarcd_xr.tiling.tokens import tokenize

CHUNKS: dict[Any, int] = {"time": 32, "y": 128, "x": 128}
#: What one task copies of each date: a square, or a band of rows for files stored in strips.
_SQUARE, _BAND = (512, 512), (128, 4096)
#: Amplitude read as intensity halves the dB, which moves the median of a scene by more than this.
_MISREAD_DB = 2.5


def ingest(
    source: Any,
    store: str | PathLike[str],
    *,
    crop: bool = False,
    overwrite: bool = False,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> np.ndarray:
    """Copy a series into a Zarr stack chunked for time series, or add the dates that it lacks.

    Parameters
    ----------
    source
        Whatever `open_stack` opens, or an xarray object.
    store
        The stack's path or URL.
    crop
        Cut new dates that reach beyond the stack's grid. By default they are refused.
    overwrite
        Replace the Zarr store or the file at ``store``.
    progress
        Show a progress bar. By default only in a terminal or notebook.
    storage_options
        Passed to fsspec, for the store and for the source.
    options
        ``unit``, ``bands``, ``bbox``, ``area``, ``time`` and ``times``, as for `open_stack`.

    Returns
    -------
    numpy.ndarray
        The dates that were added.

    Examples
    --------
    >>> import sarcd_xr
    >>> stack, truth = sarcd_xr.simulate.scatterer_series(shape=(64, 64))
    >>> len(sarcd_xr.ingest(stack.isel(time=slice(0, 15)), "growing.zarr"))
    15
    >>> len(sarcd_xr.ingest(stack, "growing.zarr"))
    5
    """
    target = Store(store, storage_options, kind="stack")
    guard.require_suffix(target, "A stack is a Zarr store", ".zarr")
    stack, block = _open(source, storage_options, options)
    with target.explained():
        # Checked twice: a folder that is not ours must not even get a lock.
        if overwrite or not _is_stack(target, False):
            given = source if isinstance(source, xr.Dataset | xr.DataArray) else None
            guard.check_store(target, overwrite, given, stack)
        _is_stack(target, overwrite)
        with exclusive(target):
            if _is_stack(target, overwrite):
                return _append(stack, target, block, crop, progress)
            return _create(stack, target, block, progress)


def _open(source: Any, storage: Any, options: dict[str, Any]) -> tuple[xr.Dataset, tuple[int, int]]:
    if isinstance(source, xr.Dataset | xr.DataArray):
        if unused := sorted(set(options) - {"unit"}):
            raise InputError(
                f"{unused[0]}= is for files. Select from an xarray object with .sel()."
            )
        return normalize(source, **options), _SQUARE
    stack, report = survey(source, storage_options=storage, **options)
    first = str(next(iter(report.files), ""))
    if "://" in first or not first.lower().endswith((".tif", ".tiff", ".img")):
        return stack, _SQUARE
    with open_raster(first) as raster:
        return stack, _BAND if raster.block_shapes[0][1] == raster.width else _SQUARE


def _is_stack(target: Store, overwrite: bool) -> bool:
    """Whether there is a whole stack to add to. Raises if something else is in the way."""
    if overwrite:
        target.remove_file()
    if overwrite or target.is_vacant():
        return False
    mark = target.mark()
    if mark is None or mark["kind"] != "stack":
        raise StoreError(
            f"{target} holds something that `ingest` did not write. Choose another path, or "
            "replace a Zarr store with overwrite=True (--overwrite)."
        )
    return bool(mark["state"] == "complete")


def _orbits(stack: xr.Dataset) -> np.ndarray:
    return np.array(stack["orbit"].values if "orbit" in stack else [""] * len(stack.time), object)


def _create(
    stack: xr.Dataset, target: Store, block: tuple[int, int], progress: bool | None
) -> np.ndarray:
    run, mark = run_name(stack), target.mark()
    if mark is None or (mark["run"], mark["state"]) != (run, "running"):
        labelled = stack.assign_coords(orbit=("time", _orbits(stack))).chunk()
        target.create(labelled, list(stack), run, CHUNKS)
    group = target.group()
    sources = {name: series.data for name, series in stack.items()}
    copy_blocks(
        sources, {name: group[name] for name in stack}, (0, 0, 0), block, target, run, progress
    )
    target.finish(run)
    return np.asarray(stack["time"].values)


def _new_dates(stack: xr.Dataset, stored: xr.Dataset, target: Store) -> np.ndarray:
    """The indices of the passes that the store lacks."""
    if not stack["time"].dtype.kind == stored["time"].dtype.kind == "M":
        raise InputError(
            f"Without dates, the images that {target} already holds cannot be told from new ones. "
            "Pass times= (--times), and rebuild an undated stack with overwrite=True."
        )
    for name, series in stack.items():
        if name not in stored or stored[name].dtype != series.dtype:
            held = {name: str(series.dtype) for name, series in stored.items()}
            raise InputError(
                f"The source has {name} as {series.dtype}, and {target} holds {held}. "
                "Ingest it into another stack."
            )
    old = stored.sizes["time"]
    times = np.concatenate([s["time"].values.astype("datetime64[us]") for s in (stored, stack)])
    fresh = [group for group in group_passes(times, one_pass=True) if group.min() >= old]
    return cast(np.ndarray, np.concatenate([np.zeros(0, int), *fresh]) - old)


def _require_same_scale(stack: xr.Dataset, stored: xr.Dataset, target: Store) -> None:
    """Products may differ in unit, but then their intensities agree."""
    for name, series in stack.items():
        units = [s.attrs.get("source_unit") for s in (stored[name], series)]
        if units[0] == units[1]:
            continue
        old, new = sample_values(stored[name].variable), sample_values(series.data)
        gap = abs(10 * np.log10(np.median(new) / np.median(old))) if old.size and new.size else 0
        if gap > _MISREAD_DB:
            raise InputError(
                f"{target} was read from {units[0]} and this source as {units[1]}, and they differ "
                f"by {gap:.0f} dB. If the source is misread, pass unit={units[0]!r} (--unit). If "
                "the stack is, rebuild it with overwrite=True (--overwrite)."
            )


def _append(
    stack: xr.Dataset, target: Store, block: tuple[int, int], crop: bool, progress: bool | None
) -> np.ndarray:
    stored = xr.open_zarr(target.zarr(), consolidated=True, decode_coords="all", chunks=None)
    new = _new_dates(stack, stored, target)
    corner = offset_in(stack, stored, crop, str(target))
    _require_same_scale(stack, stored, target)
    old, group = stored.sizes["time"], target.group()
    added = stack["time"].values[new]
    along_time = [name for name, variable in stored.variables.items() if "time" in variable.dims]
    arrays = {name: _lengthened(group[name], old + len(new)) for name in along_time}
    if len(new):
        sources = {name: take(stack[name].data, new) if name in stack else None for name in stored}
        run = tokenize(sources, old, corner)
        copy_blocks(sources, arrays, (old, *corner), block, target, run, progress)
        arrays["time"][old:] = stored_values(added)
        labels = [*stored["orbit"].values, *_orbits(stack)[new]]
        arrays["orbit"][:] = _relabelled(np.concatenate([stored["time"].values, added]), labels)
    elif all(zarr.open_array(a.store_path).shape == a.shape for a in arrays.values()):
        # Nothing is new, and no run was cut short while it saved the metadata.
        return np.asarray(added)
    target.forget_tiles()
    for array in arrays.values():
        array.update_attributes({})
    target.consolidate()
    return np.asarray(added)


def _lengthened(array: Any, length: int) -> Any:
    """The array with more dates, for this process alone until its metadata is saved."""
    metadata = array.metadata.update_shape((length, *array.shape[1:]))
    return keeping_empty_chunks(array, metadata)


def _relabelled(times: np.ndarray, labels: list[str]) -> np.ndarray:
    """Labels that came from the time of day hold only among the dates they were given with."""
    found = orbit_coordinate(times, labels)
    return np.array(found["orbit"][1] if found else [""] * len(labels), object)
