"""All that the author of a detector needs. CONTRIBUTING has a worked example."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.declaration import declare
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.options import Option
from sarcd_xr.results.fit import Fit, learnt
from sarcd_xr.results.variables import CHANGE_DB, DATED, SHARED, Variable

if TYPE_CHECKING:
    from sarcd_xr.detectors.common.base import (
        clean_stack,
        intensity,
        mapped,
        one_series,
        require_dates,
        tile_grid,
        time_lookup,
    )
    from sarcd_xr.detectors.common.periods import period_mean, select_periods
    from sarcd_xr.tiling.sample import sample_windows

__all__ = [
    "CHANGE_DB", "DATED", "SHARED", "Fit", "Fitting", "Option", "Variable", "clean_stack",
    "declare", "intensity", "learnt", "mapped", "one_series", "options", "period_mean",
    "require_dates", "sample_windows", "select_periods", "tile_grid", "time_lookup",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    """What needs NumPy is loaded on first use, so that a declaration can do without."""
    homes = ("detectors.common.base", "detectors.common.periods", "tiling.sample")
    for home in homes * (name in __all__):
        if hasattr(module := import_module(f"sarcd_xr.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
