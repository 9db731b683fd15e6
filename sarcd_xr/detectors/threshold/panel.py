"""The panel that shows what ``threshold`` fitted."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sarcd_xr.algorithms.thresholds import fit_law
from sarcd_xr.algorithms.thresholds.classes import SIDES, classes_of
from sarcd_xr.detectors.threshold import ThresholdFit
from sarcd_xr.detectors.threshold.log_ratio import histogram_of


def histogram_panel(ax: Axes, fit: ThresholdFit, given: dict[str, Any]) -> None:
    """The ratio's histogram, the law of each class, the criterion and the thresholds."""
    hist, model, thresholds = histogram_of(fit), given["model"], fit.thresholds_db
    db, ratios = hist.centre + hist.offsets, 10 ** (hist.offsets / 20)
    edges = hist.centre + np.linspace(-hist.reach, hist.reach, db.size + 1)
    ax.stairs(hist.counts, edges, fill=True, color="#CCCCCC", label="histogram")
    right = ax.twinx()
    right.set_box_aspect(ax.get_box_aspect())
    if given["classes"] == "robust":
        mixture = classes_of(hist, model, fit.ratio["noise_db"])
        signs, pixels = [SIDES[side] for side in thresholds], hist.counts.sum() * (db[1] - db[0])
        changed = [mixture.densities(hist.offsets, sign)[0] for sign in signs]
        laws = pixels * np.array([mixture.parts(hist.offsets).sum(axis=0) - sum(changed), *changed])
        criteria = [
            np.where(s * hist.offsets > 0, mixture.errors(hist.offsets, s), np.nan) for s in signs
        ]
    else:
        member = np.digitize(db, sorted(thresholds.values()))
        parts = (hist.counts * (member == k) for k in np.unique(member[hist.counts > 0]))
        laws = np.gradient(ratios) * [
            counts.sum() * np.exp(fit_law(counts, ratios, model).log_pdf(ratios))
            for counts in parts
        ]
        both, sign = len(thresholds) > 1, SIDES[next(iter(thresholds))]
        criteria = [(hist.folded() if both else hist.facing(sign)).split(model).criterion[::sign]]
    for law in laws:
        ax.plot(db, law, color="#0072B2", label="fitted laws")
    for criterion in criteria:
        right.plot(db, criterion, color="#D55E00", label="criterion")
    for cut in thresholds.values():
        ax.axvline(cut, color="black", linestyle="--", label="threshold")
    ax.set(yscale="log", ylim=(0.5, 3 * max(hist.counts.max(), 1)), ylabel="pixels in the sample")
    ax.set(xlabel="after / before (dB)", title=f"{model} classes")
    right.set_ylabel("criterion")
    handles = {a.get_label(): a for a in [*ax.patches, *ax.lines, *right.lines]}
    right.legend(handles=list(handles.values()), loc="upper right", fontsize="small")
