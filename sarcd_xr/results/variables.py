"""How a result's variables are declared. This module imports no NumPy."""

from collections.abc import Mapping
from typing import Any, NamedTuple

#: Okabe and Ito's colours, which colour-blind readers can tell apart.
UP, DOWN, OTHER = "#D55E00", "#0072B2", "#009E73"
PENDING = "#F0E442"
WHITE, STEADY, NO_DATA = "#FFFFFF", "#D0D0D0", "#777777"


class Variable(NamedTuple):
    """One variable of a result. All that plots and exports need of it goes into its attributes."""

    long_name: str
    #: A NumPy type, or ``"time"`` for that of the series' dates.
    dtype: str = "float32"
    units: str | None = None
    #: A dimension of the input that comes before y and x.
    axis: str | None = None
    #: For a class map: the name and the colour of classes 0, 1, 2 and so on.
    legend: Mapping[str, str] | None = None
    #: The classes that are changes.
    changes: tuple[str, ...] = ()
    #: Plots and reports give the area of each class, and reports show all but class 0.
    areas: bool = False
    #: For an intensity that comes and goes: the variable to which it adds. The result's three
    #: ``changes`` are then those of a stay that only starts, only ends, or does both.
    above: str | None = None
    #: For flags on each date: they say where the change is on that date.
    extent: bool = False

    @property
    def attrs(self) -> dict[str, Any]:
        told = {"long_name": self.long_name, "units": self.units, "above": self.above}
        attrs: dict[str, Any] = {name: text for name, text in told.items() if text}
        attrs |= {"extent_of": "change"} if self.extent else {}
        if not self.dtype.startswith("float"):
            # `where` makes floats of labels, and this says what they were.
            attrs["label_type"] = self.dtype
        if self.dtype.startswith(("bool", "int", "uint")):
            # What rioxarray puts outside a clip. Without it, that is NaN cast to True.
            attrs["fill_value"] = 0
        if self.legend:
            attrs["flag_values"] = list(range(len(self.legend)))
            attrs["flag_meanings"] = " ".join(self.legend)
            attrs["flag_colors"] = " ".join(self.legend.values())
            attrs["flag_changes"] = " ".join(self.changes)
            attrs |= {"flag_summary": "area"} if self.areas else {}
        return attrs


#: What every change detector returns.
SHARED = {
    "change": Variable("change detected", "bool"),
    "valid": Variable("enough data to decide", "bool"),
    "score": Variable("evidence of change; larger means more", units="1"),
    "before": Variable("image before: intensity, or the mean of optical bands"),
    "after": Variable("image after: intensity, or the mean of optical bands"),
}
CHANGE_DB = {"change_db": Variable("backscatter after minus before", units="dB")}
DATED = {
    "change_time": Variable("first date of the new state", "time"),
    "last_unchanged": Variable("last date with data before the change", "time"),
    "n_changes": Variable("number of changes", "int16", "1"),
}
