"""Whether a lazy result reads from a given place."""

import io
import os
import pickle
from contextlib import suppress
from itertools import islice
from pathlib import PurePath
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr
from dask.blockwise import Blockwise
from dask.highlevelgraph import MaterializedLayer


class _PathFinder(cloudpickle.Pickler):
    """Collects every text in an object. Whatever reads a file must carry its path to a worker."""

    def __init__(self, ignored: set[Any]) -> None:
        super().__init__(io.BytesIO())
        self._ignored = ignored
        self.texts: set[str] = set()

    def persistent_id(self, obj: Any) -> int | None:
        if isinstance(obj, PurePath) or (isinstance(obj, str) and obj not in self._ignored):
            self.texts.add(str(obj))
        # Pixels hold no path, and are too many to copy.
        return 0 if isinstance(obj, np.ndarray | bytes | PurePath) else None


def _readers(layer: Any) -> list[Any]:
    """The parts of a graph layer that can hold a source."""
    if isinstance(layer, Blockwise):
        return [layer.task, layer.indices, layer.io_deps]
    # A layer's sources come before its tasks, which are all alike.
    return list(islice(layer.values(), 64)) if isinstance(layer, MaterializedLayer) else []


def is_read_by(path: str, data: xr.Dataset) -> bool:
    """Whether computing ``data`` reads the file or folder at ``path``, or anything in it."""
    finder = _PathFinder(ignored=set(data.variables))
    for layer in getattr(data.__dask_graph__(), "layers", {}).values():
        for node in _readers(layer):
            with suppress(pickle.PicklingError, TypeError):
                finder.dump(node)
    places = {path.rstrip("/"), os.path.realpath(path)}
    for text in finder.texts:
        if ("/" in text or "." in text or os.path.isdir(text)) and "\0" not in text:  # noqa: PTH112
            for name in (text.split("://")[-1], os.path.realpath(text)):
                if any(f"{name}/".startswith(f"{place}/") for place in places) and (
                    "/" in text or os.path.lexists(text)
                ):
                    return True
    return False
