"""The panel that shows what ``threshold`` fitted."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sarcd_xr.algorithms.thresholds import fit_law
from sarcd_xr.algorithms.thresholds.classes import SIDES, side_histogram
from sarcd_xr.detectors.threshold import ThresholdFit
from sarcd_xr.detectors.threshold.work import histogram_of


def histogram_panel(ax: Axes, fit: ThresholdFit, given: dict[str, Any]) -> None:
    """The ratio's histogram, the law of each class, the criterion and the thresholds."""
    hist, model, thresholds = histogram_of(fit), given["model"], fit.thresholds_db
    db, ratios = hist.centre + hist.offsets, 10 ** (hist.offsets / 20)
    edges = hist.centre + np.linspace(-hist.reach, hist.reach, db.size + 1)
    ax.stairs(hist.counts, edges, fill=True, color="#CCCCCC", label="histogram")
    member = np.digitize(db, sorted(thresholds.values()))
    for counts in (hist.counts * (member == k) for k in np.unique(member[hist.counts > 0])):
        density = np.exp(fit_law(counts, ratios, model).log_pdf(ratios)) * np.gradient(ratios)
        ax.plot(db, counts.sum() * density, color="#0072B2", label="fitted laws")
    right = ax.twinx()
    right.set_box_aspect(ax.get_box_aspect())
    for side, cut in thresholds.items():
        sign = SIDES[side]
        others = [abs(other - hist.centre) for name, other in thresholds.items() if name != side]
        criterion = side_histogram(hist, sign, min(others, default=np.inf)).split(model).criterion
        shown = hist.offsets > (0 if others else -np.inf)
        right.plot(db[::sign][shown], criterion[shown], color="#D55E00", label="criterion")
        ax.axvline(cut, color="black", linestyle="--", label="threshold")
    bounded = ", cut clear of the noise" * (given["classes"] == "robust")
    ax.set(yscale="log", ylim=(0.5, 3 * max(hist.counts.max(), 1)), ylabel="pixels in the sample")
    ax.set(xlabel="after / before (dB)", title=f"{model} classes{bounded}")
    right.set_ylabel("criterion")
    handles = {a.get_label(): a for a in [*ax.patches, *ax.lines, *right.lines]}
    right.legend(handles=list(handles.values()), loc="upper right", fontsize="small")
