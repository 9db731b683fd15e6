"""The classes of a change map, with their names and colours."""

import xarray as xr

from sarcd_xr.results.result import KINDS

#: Names and colours, in order of class number. The colours are Okabe and Ito's, which
#: colour-blind readers can tell apart.
Legend = dict[str, str]

UP, DOWN, OTHER = "#D55E00", "#0072B2", "#009E73"
NO_DATA = "#777777"
UNCHANGED = ("unchanged", "none", "constant")
KIND_LEGEND = {
    name.replace("_", " "): colour
    for name, colour in zip(KINDS, ("#FFFFFF", "#D0D0D0", UP, DOWN, OTHER), strict=True)
}


def classes_of(result: xr.Dataset) -> tuple[xr.DataArray, Legend]:
    """The most telling map of whole numbers that a result has. Changes have the highest."""
    if "kind" in result:
        return result["kind"], KIND_LEGEND
    change = result["change"].astype("uint8")
    if "change_db" not in result:
        return change, {"unchanged": "#FFFFFF", "changed": UP}
    darker = result["change"] & (result["change_db"] < 0)
    return change + darker, {"unchanged": "#FFFFFF", "brighter": UP, "darker": DOWN}
