"""``ds.sarcd`` and ``da.sarcd``: the package's functions, bound to the object."""

from collections.abc import Callable
from functools import wraps
from importlib import import_module
from types import MethodType
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar, cast, overload

import xarray as xr

from sarcd_xr.detectors.baseline import baseline
from sarcd_xr.detectors.breaks import breaks
from sarcd_xr.detectors.cfar import cfar
from sarcd_xr.detectors.common.declaration import declared
from sarcd_xr.detectors.decompose import decompose
from sarcd_xr.detectors.despeckle import despeckle
from sarcd_xr.detectors.flood import flood
from sarcd_xr.detectors.manifold import manifold
from sarcd_xr.detectors.monitor import monitor
from sarcd_xr.detectors.offset import offset
from sarcd_xr.detectors.threshold import threshold
from sarcd_xr.detectors.train import train
from sarcd_xr.errors import InputError

if TYPE_CHECKING:
    from sarcd_xr._types import Dataset
    from sarcd_xr.detectors.common.screening.inspection import inspect
    from sarcd_xr.io.export.aligned import align
    from sarcd_xr.io.export.events import events
    from sarcd_xr.io.export.output import write
    from sarcd_xr.io.export.zonal import zonal
    from sarcd_xr.metrics import evaluate
    from sarcd_xr.results.regularized import regularized
    from sarcd_xr.view.explore import explore
    from sarcd_xr.view.pixel import plot_pixel
    from sarcd_xr.view.plot import plot
    from sarcd_xr.view.report import report
    from sarcd_xr.view.scores import plot_errors, plot_roc

P = ParamSpec("P")
R = TypeVar("R")
#: What takes a tree of sites, besides the detectors.
_FOR_TREES = ("write", "events", "zonal", "report")


def _bound(function: Callable[..., Any], accessor: "SarcdAccessor") -> MethodType:
    """A method is pickled as an attribute of what it is bound to, so that is the accessor."""
    takes_trees = function.__name__ in _FOR_TREES or declared(function.__name__) is not None

    @wraps(function)
    def method(self: "SarcdAccessor", /, *args: Any, **options: Any) -> Any:
        return function(self._data(takes_trees), *args, **options)

    return MethodType(method, accessor)


class _Method(Generic[P, R]):
    """A function as a method, with its signature.

    One that is slow to import is False at run time, and comes from ``module`` on first use.
    """

    def __init__(self, function: Callable[Concatenate[Any, P], R] | bool, module: str = "") -> None:
        self._function, self._module = function, f"sarcd_xr.{module}"

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, accessor: None, owner: type) -> Callable[Concatenate[Any, P], R]: ...
    @overload
    def __get__(self, accessor: "SarcdAccessor", owner: type) -> Callable[P, R]: ...
    def __get__(self, accessor: "SarcdAccessor | None", owner: type) -> Any:
        function: Any = self._function or getattr(import_module(self._module), self._name)
        return function if accessor is None else _bound(function, accessor)


def _detector(function: Callable[Concatenate[Any, P], xr.Dataset]) -> "_Method[P, Dataset]":
    """A method on whose result a type checker finds ``sarcd`` again."""
    return cast("_Method[P, Dataset]", _Method(function))


@xr.register_datatree_accessor("sarcd")
@xr.register_dataset_accessor("sarcd")
@xr.register_dataarray_accessor("sarcd")
class SarcdAccessor:
    """Change detection on radar images, and what to do with its results."""

    def __init__(self, obj: xr.Dataset | xr.DataArray | xr.DataTree) -> None:
        self._obj = obj

    def _data(self, takes_trees: bool) -> Any:
        """The object. A node with images gives those, and the coordinates that it inherits."""
        from sarcd_xr.results import trees
        from sarcd_xr.tiling.hosts import watched_data

        if not isinstance(self._obj, xr.DataTree):
            return watched_data(self._obj)
        if not trees.is_tree(self._obj):
            return watched_data(self._obj.to_dataset())
        if not takes_trees:
            nodes = ["/".join(path) for path in trees.recipes_of(self._obj)]
            raise InputError(
                f"This method takes one site, and the node {self._obj.path!r} holds {len(nodes)}. "
                f"Choose one of {nodes[:10]}, as in tree[{nodes[0]!r}].sarcd."
            )
        return self._obj

    # Hidden from type checkers, so that they report a misspelt method.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """A detector that was declared outside the package."""
            if (declaration := declared(name)) is None:
                raise AttributeError(f"The sarcd accessor has no method {name!r}.")
            return _bound(declaration.function, self)

    baseline = _detector(baseline)
    breaks = _detector(breaks)
    cfar = _detector(cfar)
    decompose = _detector(decompose)
    despeckle = _Method(despeckle)
    flood = _detector(flood)
    manifold = _detector(manifold)
    monitor = _detector(monitor)
    offset = _detector(offset)
    threshold = _detector(threshold)
    train = _Method(train)
    inspect = _Method(TYPE_CHECKING and inspect, "detectors.common.screening.inspection")
    evaluate = _Method(TYPE_CHECKING and evaluate, "metrics")
    plot_errors = _Method(TYPE_CHECKING and plot_errors, "view.scores")  # type: ignore[arg-type]
    plot_roc = _Method(TYPE_CHECKING and plot_roc, "view.scores")  # type: ignore[arg-type]
    align = _Method(TYPE_CHECKING and align, "io.export.aligned")
    events = _Method(TYPE_CHECKING and events, "io.export.events")
    zonal = _Method(TYPE_CHECKING and zonal, "io.export.zonal")
    write = _Method(TYPE_CHECKING and write, "io.export.output")
    regularized = _Method(TYPE_CHECKING and regularized, "results.regularized")
    plot = _Method(TYPE_CHECKING and plot, "view.plot")
    plot_pixel = _Method(TYPE_CHECKING and plot_pixel, "view.pixel")
    explore = _Method(TYPE_CHECKING and explore, "view.explore")
    report = _Method(TYPE_CHECKING and report, "view.report")
