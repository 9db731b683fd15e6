"""Results of earlier releases as today's. No other module knows how those differed."""

from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.results import variables
from sarcd_xr.results.variables import DOWN, OTHER, STEADY, UP, WHITE, Variable

_KINDS = {"none": WHITE, "constant": STEADY, "appears": UP, "disappears": DOWN}
#: The variables of release 0.1.0, which did not yet describe themselves.
VARIABLES = variables.SHARED | variables.CHANGE_DB | variables.DATED
VARIABLES |= {
    "background": Variable("background intensity", units="1"),
    "scatterers": Variable("scatterer intensity", units="1", axis="time", above="background"),
    "kind": Variable(
        "behaviour of the scatterer",
        "uint8",
        legend=_KINDS | {"several_changes": OTHER},
        changes=("appears", "disappears", "several_changes"),
    ),
    "last_change_time": Variable("first date of the last new state", "time"),
    "segment": Variable("object label", "int64"),
    "certified": Variable("background proved optimal", "bool"),
}


def described(array: xr.DataArray) -> dict[Any, Any]:
    """A variable's attributes, with those that it would have been given today."""
    known = VARIABLES.get(str(array.name))
    return (known.attrs if known else {}) | array.attrs


def with_recovery(state: xr.Dataset, fit: Any) -> xr.Dataset:
    """A monitor's state of 0.2.0, with the variables that tell a recovery.

    Under an alert its levels have moved on. ``before`` has kept one of them, and tells by how much.
    """
    if "former" in state or not {"level", "level_dates", "before", "status", "seen"} <= set(state):
        return state
    level = state["level"].where(state["level_dates"] > 0)
    main = level.isel(series=slice(None, None, len(fit.var)))
    dates = np.array(fit.dates, "M8[ns]" if state["change_time"].dtype.kind == "M" else float)
    then: Any = main.isel(series=0)
    for orbit in range(1, main.sizes["series"]):
        is_own = state["change_time"].isin(dates[np.array(fit.orbit_of) == orbit])
        then = main.isel(series=orbit).where(is_own, then)
    moved = (np.log(state["before"]) - then).where(state["status"] > 0, 0)
    return state.assign(
        former=(level + moved).astype("f4"),
        rebound=xr.zeros_like(state["before"]),
        returned=xr.full_like(state["seen"], -1),
    )


def upgraded(record: dict[str, Any]) -> dict[str, Any]:
    """A record in today's form. A learnt value that it then lacks is one that is learnt again."""
    releases = list(_UPGRADES)
    if record.get("version") in releases and "method" in record and "fitted" in record:
        for release in releases[releases.index(record["version"]) :]:
            _UPGRADES[release](record["method"], record["given"], record["fitted"], record)
    return record


def _from_0_1_0(method: str, given: Any, fitted: Any, record: Any) -> None:
    if method in ("breaks", "decompose"):
        given["pool"] = 1
    if method == "breaks":
        given["direction"], given["at"] = "both", None
    if method == "cfar":
        given["sieve"] = False
    if method == "manifold":
        fitted["unit"] = fitted["units"][0]


def _from_0_2_0(method: str, given: Any, fitted: Any, record: Any) -> None:
    """It recorded None for an option whose default followed from others, and not its input."""
    used, names, gain = {}, fitted.get("var"), fitted.get("gain")
    if method == "manifold" and (features := fitted.get("manifold", {}).get("features")):
        features["small"] = 100.0 * features.pop("has_setting", False)
    if method == "breaks":
        sizes = list(fitted.get("memory") or fitted.get("spread") or ["1"])
        used = {"pool": int(sizes[-1])}
        least = fitted["passing_db"] = fitted["min_db"]
        by_size = {size: 4.5 if size == "1" else 1.5 for size in sizes}
        is_default = given["min_db"] is None and len(sizes) > 1
        fitted["min_db"] = by_size if is_default else dict.fromkeys(sizes, least)
        if len(sizes) > 1:  # These were measured on squares.
            for name in ("memory", "spread"):
                fitted.pop(name, None)
        names = [*names, *fitted.get("empty", ())]
    elif method == "decompose":
        used, names = {"pool": 5}, list(fitted.get("polarisations") or [names])
        if given["max_changes"] == "auto":
            record["implied"] = ["max_changes"]
        gain, fitted["empty"] = gain and {"main": gain}, []
        # The looks of its pooled sizes were those of means of logs.
        fitted.pop("polarisations", None)
    elif method == "monitor":
        used = {"pool": 7}
    elif method == "baseline":
        used = {"window": fitted["window"]}
    elif method in ("flood", "despeckle"):
        names = list(fitted["polarisations" if method == "flood" else "speckle"])
    elif method not in ("threshold", "cfar"):
        return
    used = {name: value for name, value in used.items() if given[name] is None}
    given |= used
    record["implied"] = [*record.get("implied", ()), *used]
    record["data"] = {"variables": [names] if isinstance(names, str) else names} if names else {}
    if gain:
        record["data"]["dates"] = next(iter(gain.values()))["time"]


_UPGRADES = {"0.1.0": _from_0_1_0, "0.2.0": _from_0_2_0}
