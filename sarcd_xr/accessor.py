"""``ds.sarcd`` and ``da.sarcd``: the package's functions, bound to the object."""

from importlib import import_module
from types import MethodType
from typing import Any

import xarray as xr

from sarcd_xr._public import HOMES, METHODS


class _Method:
    """The function of the same name in ``module``, imported on first use."""

    def __init__(self, module: str, name: str = "") -> None:
        self._module, self._name = f"sarcd_xr.{module}", name

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, accessor: "SarcdAccessor | None", owner: type) -> Any:
        function = getattr(import_module(self._module), self._name)
        return function if accessor is None else MethodType(function, accessor._obj)


@xr.register_dataset_accessor("sarcd")
@xr.register_dataarray_accessor("sarcd")
class SarcdAccessor:
    """Change detection on radar images, and what to do with its results."""

    def __init__(self, obj: xr.Dataset | xr.DataArray) -> None:
        self._obj = obj

    def __getattr__(self, name: str) -> Any:
        """A detector that was declared outside the package."""
        from sarcd_xr.detectors.common.declaration import declared

        if (declaration := declared(name)) is None:
            raise AttributeError(f"The sarcd accessor has no method {name!r}.")
        return MethodType(declaration.function, self._obj)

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
