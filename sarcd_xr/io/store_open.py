"""Open a stored result."""

from os import PathLike

import xarray as xr

from sarcd_xr.errors import StoreError
from sarcd_xr.io.store_layout import MARK, Store


def open_result(store: str | PathLike[str], *, allow_unfinished: bool = False) -> xr.Dataset:
    """Open, lazily, what ``result.sarcd.write`` stored.

    Parameters
    ----------
    store
        The Zarr store.
    allow_unfinished
        Also open a run that has not ended. Its unfinished tiles are not ``valid``.
    """
    source = Store(store)
    mark = source.mark()
    if mark is None:
        cause = "does not exist or is empty" if source.is_vacant() else "is not a sarcd-xr result"
        raise StoreError(f"{source} {cause}. Give the path that result.sarcd.write was given.")
    if mark["state"] != "complete" and not (allow_unfinished and mark["state"] == "running"):
        raise StoreError(
            f"{source} is unfinished. Repeat the call that wrote it to finish it, or pass "
            "allow_unfinished=True to see the tiles it has."
        )
    result: xr.Dataset = xr.open_zarr(source.zarr(), decode_coords="all")
    del result.attrs[MARK]
    return result
