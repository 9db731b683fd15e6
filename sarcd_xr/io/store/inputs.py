"""Which files some data was read from, or will be when it is computed."""

import io
import os
import pickle
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import wraps
from itertools import islice, product
from pathlib import Path, PurePath
from typing import Any, ParamSpec, TypeVar

import cloudpickle
import numpy as np
import xarray as xr
from dask.blockwise import Blockwise
from dask.highlevelgraph import MaterializedLayer

from sarcd_xr.errors import overheard_warnings, redact
from sarcd_xr.tiling.layers import LazyLayer

P = ParamSpec("P")
Data = TypeVar("Data", xr.Dataset, xr.DataArray)
_SOURCES = "sarcd_sources"
#: A line for each warning: in the attributes of a result, and in the encoding of what was read.
WARNINGS = "sarcd_warnings"


class _PathFinder(cloudpickle.Pickler):  # type: ignore[misc]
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
        return [part for name, part in vars(layer).items() if not name.startswith("_")]
    layer = MaterializedLayer(layer.at([(0, 0)])) if isinstance(layer, LazyLayer) else layer
    # A layer's sources come before its tasks, which are all alike.
    return list(islice(layer.values(), 64)) if isinstance(layer, MaterializedLayer) else []


def _holders(data: Any) -> list[Any]:
    return [data, *(data.values() if isinstance(data, xr.Dataset) else ())]


def noted(data: Data, paths: Iterable[str]) -> Data:
    """The data, which remembers these files also once it is in memory."""
    sources = tuple(sorted(set(map(str, paths))))
    for holder in _holders(data):
        holder.encoding[_SOURCES] = sources
    return data


def warnings_of(*things: Any) -> list[str]:
    """What was warned of when these were read or made."""
    data = [thing for thing in things if isinstance(thing, xr.Dataset | xr.DataArray)]
    places = [own for thing in data for h in _holders(thing) for own in (h.attrs, h.encoding)]
    return list(dict.fromkeys(t for own in places for t in str(own.get(WARNINGS, "")).splitlines()))


def as_lines(warnings: Iterable[str]) -> str:
    return "\n".join(dict.fromkeys(" ".join(redact(text).split()) for text in warnings))


def keeping_warnings(reader: Callable[P, Data]) -> Callable[P, Data]:
    """The reader, whose data remembers its warnings for the report of a result."""

    @wraps(reader)
    def read(*args: P.args, **options: P.kwargs) -> Data:
        with overheard_warnings() as heard:
            data = reader(*args, **options)
        for holder in _holders(data) if heard else ():
            holder.encoding[WARNINGS] = as_lines(heard)
        return data

    return read


def sources_of(*things: Any) -> set[str]:
    """The paths among these things, and those that their data remembers."""
    found: set[str] = set()
    for thing in things:
        if isinstance(thing, str | os.PathLike):
            path = str(os.fspath(thing))
            found.add(path if "://" in path else str(Path(path).expanduser().absolute()))
        elif isinstance(thing, list | tuple):
            found |= sources_of(*thing)
        elif isinstance(thing, Mapping) and not isinstance(thing, xr.Dataset):
            found |= sources_of(*thing.values())
        elif isinstance(thing, xr.Dataset | xr.DataArray):
            for holder in _holders(thing):
                found.update(holder.encoding.get(_SOURCES, ()))
    return found


def _lazy_paths(data: xr.Dataset | xr.DataArray) -> set[str]:
    names = data.variables if isinstance(data, xr.Dataset) else [data.name, *data.coords]
    finder = _PathFinder(ignored=set(names))
    graph = data.__dask_graph__()  # type: ignore[no-untyped-call]
    for layer in getattr(graph, "layers", {}).values():
        for node in _readers(layer):
            with suppress(pickle.PicklingError, TypeError):
                finder.dump(node)
    texts = {text for text in finder.texts if "\0" not in text}
    paths = {text for text in texts if "/" in text or os.path.sep in text}
    bare = (t for t in texts - paths if os.path.isdir(t) or ("." in t and os.path.lexists(t)))  # noqa: PTH112
    return paths.union(bare)


def _lies_in(inner: str, outer: str) -> bool:
    """Whether a path is another or lies in it, in any case that the file system takes for it."""
    ours, theirs = (
        os.path.normcase(p).replace(os.path.sep, "/").rstrip("/") for p in (inner, outer)
    )
    if f"{ours}/".startswith(f"{theirs}/"):
        return True
    with suppress(OSError):
        is_alike = f"{_folded(ours)}/".startswith(f"{_folded(theirs)}/")
        start = "/".join(ours.split("/")[: theirs.count("/") + 1])
        return is_alike and os.path.samefile(start, outer)  # noqa: PTH121
    return False


def _folded(path: str) -> str:
    return unicodedata.normalize("NFD", path).casefold()


def holds_input(path: str, things: tuple[Any, ...], or_part: bool) -> bool:
    """Whether ``path`` is or holds what these things read, or with ``or_part`` lies in it."""
    places, known = {path, os.path.realpath(path)}, sources_of(*things)
    lazy = [_lazy_paths(thing) for thing in things if isinstance(thing, xr.Dataset | xr.DataArray)]
    for text in known.union(*lazy):
        is_store = or_part and os.path.isfile(f"{text}/zarr.json")  # noqa: PTH113
        for name, place in product((text.split("://")[-1], os.path.realpath(text)), places):
            if _lies_in(name, place) or (is_store and _lies_in(place, name)):
                return True
    return False
