"""``plot``: a figure of a result."""

from os import PathLike

import numpy as np
import xarray as xr
from matplotlib import pyplot as plt
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sarcd_xr.io.result import read_record
from sarcd_xr.view.fits import PANELS
from sarcd_xr.view.overview import mean, overview, peak

_KINDS = {
    "no scatterer": "#FFFFFF",
    "constant": "#DDDDDD",
    "appears": "#D55E00",
    "disappears": "#0072B2",
    "several changes": "#009E73",
}


def plot(result: xr.Dataset, path: str | PathLike[str] | None = None) -> Figure:
    """Draw before and after in dB beside the change map, and save the figure to ``path``."""
    record = read_record(result)
    if "background" in result:
        series = result["background"] + result["scatterers"]
        result = result.assign(before=series.isel(time=0), after=series.isel(time=-1))
    classes = (
        result["kind"]
        if "kind" in result
        else result["change"] * (2 + (result.get("change_db", 0) < 0))
    )
    layers = {name: (result[name], mean) for name in ("before", "after")}
    images, _ = overview(layers | {"change": (classes.where(result["valid"]), peak)}, 1200)
    panel = PANELS.get(record["method"])
    figure, axes = plt.subplots(1, 3 + bool(panel), figsize=(18, 5.5), layout="constrained")
    low, high = np.nanpercentile(10 * np.log10(abs(images["before"])), [1, 99.5])
    for ax, name in zip(axes, images, strict=False):
        ax.set_title(name)
        if name != "change":
            shown = ax.imshow(10 * np.log10(abs(images[name])), cmap="gray", vmin=low, vmax=high)
    figure.colorbar(shown, ax=axes[:2], label="dB", shrink=0.6)
    colours = ListedColormap(list(_KINDS.values()))
    axes[2].imshow(images["change"], cmap=colours, vmin=-0.5, vmax=4.5, interpolation="nearest")
    handles = [Patch(facecolor=c, edgecolor="gray", label=name) for name, c in _KINDS.items()]
    figure.legend(handles=handles, loc="outside lower right", ncols=len(handles))
    if panel:
        panel(axes[3], record)
    if path is not None:
        figure.savefig(str(path), dpi=130)
    return figure
