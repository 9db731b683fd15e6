"""How much of a lazy result a picture computes, and how it avoids computing that twice."""

from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory

import dask
import xarray as xr

from sarcd_xr.errors import warn
from sarcd_xr.io.store.layout import Store
from sarcd_xr.io.store.opening import open_store
from sarcd_xr.io.store.write import write_zarr
from sarcd_xr.results.classes import class_map, coming_and_going, extent_by_date
from sarcd_xr.results.released import described
from sarcd_xr.tiling.engine import is_uncomputed
from sarcd_xr.tiling.run.cluster import active_client

#: A larger result that has yet to be computed is previewed, not computed whole.
_MOST_UNCOMPUTED = 4096**2
_PREVIEW = 1024
_SHOWN = (
    "change",
    "valid",
    "before",
    "after",
    "change_db",
    "change_time",
    "last_unchanged",
    "confirm_time",
)


def previewed(result: xr.Dataset, whole: bool) -> xr.Dataset:
    """The result, or its centre if drawing it all would mean running a detector over a scene."""
    if (
        whole
        or result.sizes["y"] * result.sizes["x"] <= _MOST_UNCOMPUTED
        or not is_uncomputed(result)
    ):
        return result
    warn(
        "This result is large and not computed yet, so only its centre is drawn. Store it with "
        ".sarcd.write() and draw what open_result gives, or pass whole=True."
    )
    starts = {dim: max(result.sizes[dim] - _PREVIEW, 0) // 1024 * 512 for dim in ("y", "x")}
    return result.isel({dim: slice(at, at + _PREVIEW) for dim, at in starts.items()})


@contextmanager
def computed(result: xr.Dataset) -> Iterator[xr.Dataset]:
    """What a page shows of a result. It reads that several times, and runs no detector twice."""
    if not is_uncomputed(result):
        yield result
        return
    stays = coming_and_going(result)
    shown = {
        *_SHOWN,
        class_map(result),
        extent_by_date(result),
        stays and described(result[stays])["above"],
    }
    result = result.drop_vars([name for name in result.data_vars if name not in shown])
    if active_client():  # whose workers may not see a folder here, and spill what they cannot hold
        yield result.persist()
        return
    with TemporaryDirectory(
        prefix="sarcd-", dir=dask.config.get("temporary-directory", None)
    ) as folder:
        write_zarr(result, parts := Store(folder), False, False)
        yield open_store(parts)
