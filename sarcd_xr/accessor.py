"""``ds.sarcd`` and ``da.sarcd``: the package's functions, bound to the object."""

from importlib import import_module
from types import MethodType
from typing import Any

import xarray as xr


class _Method:
    """The function of the same name in ``module``, imported on first use."""

    def __init__(self, module: str) -> None:
        self._module = f"sarcd_xr.{module}"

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

    decompose = _Method("detectors.decompose")
    threshold = _Method("detectors.threshold")
    manifold = _Method("detectors.manifold")
    despeckle = _Method("detectors.despeckle")
    breaks = _Method("detectors.breaks")
    cfar = _Method("detectors.cfar")
    train = _Method("detectors.train")
    plot = _Method("view.plot")
    plot_pixel = _Method("view.pixel")
    plot_roc = _Method("view.scores")
    plot_errors = _Method("view.scores")
    report = _Method("view.report")
    write = _Method("io.export.output")
