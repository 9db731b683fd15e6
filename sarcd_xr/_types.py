"""xarray's types as a type checker should see them: with a ``sarcd`` that it can follow.

xarray adds accessors at run time, so they are ``Any`` on its own classes. The readers, simulators
and methods return these subclasses, which exist only for the checker.
"""

from typing import TYPE_CHECKING, cast

import xarray as xr

if TYPE_CHECKING:
    from sarcd_xr.accessor import SarcdAccessor

    class Dataset(xr.Dataset):
        sarcd: SarcdAccessor

    class DataArray(xr.DataArray):
        sarcd: SarcdAccessor

    class DataTree(xr.DataTree):
        sarcd: SarcdAccessor

else:
    Dataset, DataArray, DataTree = xr.Dataset, xr.DataArray, xr.DataTree


def typed(dataset: xr.Dataset) -> Dataset:
    return cast(Dataset, dataset)
