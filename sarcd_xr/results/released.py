"""Variables as release 0.1.0 wrote them, when they did not yet describe themselves."""

from typing import Any

import xarray as xr

from sarcd_xr.results import variables
from sarcd_xr.results.variables import DOWN, OTHER, STEADY, UP, WHITE, Variable

_KINDS = {"none": WHITE, "constant": STEADY, "appears": UP, "disappears": DOWN}
#: This is a stored format, and never changes.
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
