"""The path of release 0.1.0, when a fit was a dict. New detectors use `sarcd_xr.authoring`."""

from collections.abc import Callable
from typing import Any

from sarcd_xr.detectors.common import base, declaration, options
from sarcd_xr.detectors.common.base import tile_grid as tile_grid
from sarcd_xr.results.fit import Fit
from sarcd_xr.results.record import read_record
from sarcd_xr.results.variables import SHARED
from sarcd_xr.tiling.engine import Output

OUTPUTS = {name: Output(variable.dtype) for name, variable in SHARED.items()}


def detector(*inherited: str) -> Callable[[declaration.F], declaration.F]:
    def decorate(function: declaration.F) -> declaration.F:
        keywords = {
            name: keyword._replace(option=options.Option(None, model=name in inherited))
            for name, keyword in options.keywords_of(function).items()
        }
        return declaration.recorded(function, keywords)

    return decorate


def earlier_fit(like: Any) -> dict[str, Any]:
    return {} if like is None else dict(read_record(like)["fitted"])


def one_series(obj: Any, var: Any, unit: Any, orbit: Any, fitted: dict[str, Any]) -> Any:
    series = base.one_series(obj, var, unit, orbit, Fit(unit=fitted.get("unit")))
    fitted |= {"var": series.name, "unit": series.attrs["source_unit"]}
    return series
