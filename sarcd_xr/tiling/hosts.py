"""A worker that cannot see an input says so. Zarr would read its chunks as the fill value."""

import io
import sys
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import cloudpickle
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from sarcd_xr.errors import ClusterError, redact

#: The worker that has found each source. One that is sent to another is looked for again.
_FOUND: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


def this_worker() -> str | None:
    """The address of the worker whose task runs this code, if any."""
    try:
        return sys.modules["distributed"].get_worker().address  # type: ignore[no-any-return]
    except (KeyError, AttributeError, ValueError):
        return None


def unseen(what: object) -> str:
    return (
        f"The worker {this_worker()} cannot see {redact(what)}. Put it on a shared disk or an "
        "object store, where every worker finds it under the same name."
    )


def is_stored(source: Any) -> bool:
    """Whether this is an array of xarray's or Zarr's that reads storage when it is sliced."""
    return type(source).__module__.startswith(("xarray.", "zarr.")) and hasattr(source, "shape")


class _ArrayFinder(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.arrays: list[Any] = []

    def persistent_id(self, obj: Any) -> int | None:
        import zarr

        if isinstance(obj, zarr.Array):
            self.arrays.append(obj)
        return 0 if isinstance(obj, zarr.Array | np.ndarray) else None


def _has_metadata(array: Any) -> bool:
    import zarr

    with suppress(FileNotFoundError):
        zarr.open_array(array.store_path, zarr_format=array.metadata.zarr_format, mode="r")
        return True
    # A server may keep the metadata of all arrays at the root alone.
    with suppress(FileNotFoundError):
        zarr.open_group(zarr.storage.StorePath(array.store), mode="r")
        return True
    return False


def _require_metadata(source: Any) -> None:
    """Zarr's own error is not the context of this one, because it could not be unpickled."""
    finder = _ArrayFinder()
    with suppress(Exception):  # what cannot be pickled has not come from another machine
        finder.dump(source)
    for array in finder.arrays:
        if not _has_metadata(array):
            raise ClusterError(unseen(getattr(array.store, "name", array.store)))


@dataclass(frozen=True, eq=False)
class Seen:
    """Another library's array, which each worker looks for before it reads."""

    source: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim: int

    def __getitem__(self, key: Any) -> Any:
        if not (is_stored(self.source) and (worker := this_worker())):
            return self.source[key]
        try:
            if _FOUND.get(self) != worker:
                _require_metadata(self.source)
                _FOUND[self] = worker
            return np.asarray(self.source[key])
        except FileNotFoundError as error:
            raise ClusterError(unseen(error.filename or f"its input ({error})")) from None


def _seen(source: Any) -> Any:
    return (
        Seen(source, source.shape, source.dtype, len(source.shape)) if is_stored(source) else source
    )


def _watched_layer(name: str, layer: Any) -> Any:
    """Where ``from_array`` keeps its source is private to Dask. If it moves, no layer changes."""
    is_source = name.startswith("original-") and isinstance(layer, MaterializedLayer)
    if is_source and any(map(is_stored, layer.values())):
        return MaterializedLayer({key: _seen(s) for key, s in layer.items()}, layer.annotations)
    if any(is_stored(source) for source, _ in getattr(layer, "indices", ())):
        layer = copy(layer)
        layer.indices = tuple((_seen(source), index) for source, index in layer.indices)
        vars(layer).pop("_cached_dict", None)
    return layer


def watched(graph: HighLevelGraph) -> HighLevelGraph:
    """The same tasks, whose stored arrays are `Seen`."""
    layers = {name: _watched_layer(str(name), layer) for name, layer in graph.layers.items()}
    is_same = all(layer is graph.layers[name] for name, layer in layers.items())
    return graph if is_same else HighLevelGraph(layers, graph.dependencies)


def watched_data(data: Any) -> Any:
    """A Dataset or a DataArray whose graphs are `watched`."""

    def own(array: Any) -> Any:
        if not isinstance(array, da.Array) or (graph := watched(array.dask)) is array.dask:
            return array
        return da.Array(graph, array.name, array.chunks, meta=array)

    if (graph := data.__dask_graph__()) is None or watched(graph) is graph:
        return data
    data = data.copy(deep=False)
    for array in data.data_vars.values() if hasattr(data, "data_vars") else [data]:
        if array.chunks:
            array.variable.data = own(array.data)
    return data
