"""The panel that shows what ``threshold`` fitted."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sarcd_xr.algorithms.thresholds import fit_law
from sarcd_xr.algorithms.thresholds.classes import SIDES
from sarcd_xr.detectors.threshold import ThresholdFit
from sarcd_xr.detectors.threshold.log_ratio import histogram_of


def histogram_panel(ax: Axes, fit: ThresholdFit, given: dict[str, Any]) -> None:
    """The ratio's histogram, the thresholds, and for the paper's cut its laws and criterion."""
    hist, model, thresholds = histogram_of(fit), given["model"], fit.thresholds_db
    db, ratios = hist.centre + hist.offsets, 10 ** (hist.offsets / 20)
    edges = hist.centre + np.linspace(-hist.reach, hist.reach, db.size + 1)
    ax.stairs(hist.counts, edges, fill=True, color="#CCCCCC", label="histogram")
    shown = [ax]
    if given["classes"] == "plain":
        shown.append(right := ax.twinx())
        right.set_box_aspect(ax.get_box_aspect())
        right.set_ylabel("criterion")
        member = np.digitize(db, sorted(thresholds.values()))
        for counts in (hist.counts * (member == k) for k in np.unique(member[hist.counts > 0])):
            law = counts.sum() * np.exp(fit_law(counts, ratios, model).log_pdf(ratios))
            ax.plot(db, np.gradient(ratios) * law, color="#0072B2", label="fitted laws")
        both, sign = len(thresholds) > 1, SIDES[next(iter(thresholds))]
        criterion = (hist.folded() if both else hist.facing(sign)).split(model).criterion[::sign]
        right.plot(db, criterion, color="#D55E00", label="criterion")
    for cut in thresholds.values():
        ax.axvline(cut, color="black", linestyle="--", label="threshold")
    ax.set(yscale="log", ylim=(0.5, 3 * max(hist.counts.max(), 1)), ylabel="pixels in the sample")
    ax.set(xlabel="after / before (dB)", title=f"{model if shown[1:] else 'Otsu'} classes")
    handles = {a.get_label(): a for axes in shown for a in [*axes.patches, *axes.lines]}
    shown[-1].legend(handles=list(handles.values()), loc="upper right", fontsize="small")
