"""Write one whole chunk of a result.

Zarr's own write costs about 3 ms, whatever the size. A tile has ten variables, which made that a
sixth of a ``decompose`` run. A whole chunk needs no merging, so it is encoded and put here.
"""

from functools import partial
from typing import Any

import numpy as np
from numcodecs import Blosc

from sarcd_xr.io.store.layout import Store, keeping_empty_chunks
from sarcd_xr.tiling.retry import with_retries

#: What `Store.create` declares.
_CODEC = Blosc(cname="lz4", clevel=3, shuffle=Blosc.SHUFFLE)


def write_region(target: Store, array: Any, region: tuple[slice, ...], values: np.ndarray) -> None:
    """``array[..., *region] = values``, by Zarr itself."""
    write = partial(keeping_empty_chunks(array).set_basic_selection, (..., *region), values)
    with_retries(write, str(target))


def write_chunk(target: Store, array: Any, region: tuple[slice, ...], values: np.ndarray) -> None:
    """``array[..., *region] = values``, for a region that is one chunk, cut at the array's edge."""
    if not target.is_local or array.dtype.kind not in "biufc" or array.dtype.str[0] == ">":
        write_region(target, array, region, values)
        return
    if values.shape != array.chunks:
        padding = [
            (0, whole - size) for whole, size in zip(array.chunks, values.shape, strict=True)
        ]
        values = np.pad(values.astype(array.dtype), padding, constant_values=array.fill_value)
    place = (span.start // size for span, size in zip(region, array.chunks[-2:], strict=True))
    key = array.metadata.encode_chunk_key((*(0,) * (array.ndim - 2), *place))
    target.put(f"{array.path}/{key}", _CODEC.encode(np.ascontiguousarray(values, array.dtype)))
