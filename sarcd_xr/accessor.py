"""``ds.sarcd`` and ``da.sarcd``: the package's functions, bound to the object."""

from collections.abc import Callable
from functools import wraps
from importlib import import_module
from types import MethodType
from typing import Any

import xarray as xr

from sarcd_xr._public import HOMES, METHODS
from sarcd_xr.errors import InputError


def _bound(function: Callable[..., Any], accessor: "SarcdAccessor") -> MethodType:
    """A method is pickled as an attribute of what it is bound to, so that is the accessor."""

    @wraps(function)
    def method(self: "SarcdAccessor", /, *args: Any, **options: Any) -> Any:
        return function(self._data(), *args, **options)

    return MethodType(method, accessor)


class _Method:
    """The function of the same name in ``module``, imported on first use."""

    def __init__(self, module: str, name: str = "") -> None:
        self._module, self._name = f"sarcd_xr.{module}", name

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, accessor: "SarcdAccessor | None", owner: type) -> Any:
        function = getattr(import_module(self._module), self._name)
        return function if accessor is None else _bound(function, accessor)


@xr.register_datatree_accessor("sarcd")
@xr.register_dataset_accessor("sarcd")
@xr.register_dataarray_accessor("sarcd")
class SarcdAccessor:
    """Change detection on radar images, and what to do with its results."""

    def __init__(self, obj: xr.Dataset | xr.DataArray | xr.DataTree) -> None:
        self._obj = obj

    def _data(self) -> xr.Dataset | xr.DataArray:
        """The object. A node of a tree gives its own variables and the coordinates it inherits."""
        if not isinstance(self._obj, xr.DataTree):
            return self._obj
        nodes = [node.path for node in self._obj.descendants if node.data_vars]
        if nodes and not self._obj.data_vars:
            raise InputError(
                f"The node {self._obj.path!r} holds no variable. Choose one of {nodes}, as in "
                f"tree[{nodes[0]!r}].sarcd."
            )
        return self._obj.to_dataset()

    def __getattr__(self, name: str) -> Any:
        """A detector that was declared outside the package."""
        from sarcd_xr.detectors.common.declaration import declared

        if (declaration := declared(name)) is None:
            raise AttributeError(f"The sarcd accessor has no method {name!r}.")
        return _bound(declaration.function, self)

    align = _Method("io.export.aligned")
    events = _Method("io.export.events")
    evaluate = _Method("metrics")
    regularized = _Method("results.regularized")
    plot = _Method("view.plot")
    plot_pixel = _Method("view.pixel")
    plot_roc = _Method("view.scores")
    plot_errors = _Method("view.scores")
    report = _Method("view.report")
    write = _Method("io.export.output")


for _name in METHODS:
    setattr(SarcdAccessor, _name, _Method(HOMES[_name].removeprefix("sarcd_xr."), _name))
