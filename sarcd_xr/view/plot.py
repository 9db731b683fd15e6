"""``plot``: a figure of a result."""

from os import PathLike

import numpy as np
import xarray as xr
from matplotlib import pyplot as plt
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sarcd_xr.io.result import read_record
from sarcd_xr.view.overview import mean, overview, peak

_KINDS = {
    "no scatterer": "#FFFFFF",
    "constant": "#DDDDDD",
    "appears": "#D55E00",
    "disappears": "#0072B2",
    "several changes": "#009E73",
}


def plot(result: xr.Dataset, path: str | PathLike[str] | None = None) -> Figure:
    """Draw the first and last date in dB beside the change map, and save it to ``path``."""
    read_record(result)
    series = result["background"] + result["scatterers"]
    layers = {
        "first date": (series.isel(time=0), mean),
        "last date": (series.isel(time=-1), mean),
        "change": (result["kind"].where(result["valid"]), peak),
    }
    images, _ = overview(layers, 1200)
    figure, axes = plt.subplots(1, 3, figsize=(16, 5.5), layout="constrained")
    low, high = np.nanpercentile(10 * np.log10(images["first date"]), [1, 99.5])
    for ax, name in zip(axes, layers, strict=True):
        ax.set_title(name)
        if name != "change":
            shown = ax.imshow(10 * np.log10(images[name]), cmap="gray", vmin=low, vmax=high)
    figure.colorbar(shown, ax=axes[:2], label="dB", shrink=0.6)
    colours = ListedColormap(list(_KINDS.values()))
    axes[2].imshow(images["change"], cmap=colours, vmin=-0.5, vmax=4.5, interpolation="nearest")
    handles = [Patch(facecolor=c, edgecolor="gray", label=name) for name, c in _KINDS.items()]
    figure.legend(handles=handles, loc="outside lower right", ncols=len(handles))
    if path is not None:
        figure.savefig(str(path), dpi=130)
    return figure
