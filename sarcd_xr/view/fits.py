"""Panels that show what a detector fitted, drawn from the result's record alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sarcd_xr.algorithms.mixtures.density import Density
from sarcd_xr.algorithms.mixtures.manifold import Manifold
from sarcd_xr.algorithms.thresholds import fit_law
from sarcd_xr.algorithms.thresholds.classes import SIDES, Histogram, side_histogram


def histogram_panel(ax: Axes, record: dict[str, Any]) -> None:
    """The ratio's histogram, the law of each class, the criterion and the thresholds."""
    fitted, model = record["fitted"], record["given"]["model"]
    stored, thresholds = fitted["histogram"], fitted["thresholds_db"]
    hist = Histogram(np.asarray(stored["counts"]), fitted["centre_db"], stored["reach_db"])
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
    bounded = ", cut clear of the noise" * (record["given"]["classes"] == "robust")
    ax.set(yscale="log", ylim=(0.5, 3 * max(hist.counts.max(), 1)), ylabel="pixels in the sample")
    ax.set(xlabel="after / before (dB)", title=f"{model} classes{bounded}")
    right.set_ylabel("criterion")
    handles = {a.get_label(): a for a in [*ax.patches, *ax.lines, *right.lines]}
    right.legend(handles=list(handles.values()), loc="upper right", fontsize="small")


def manifold_panel(ax: Axes, record: dict[str, Any]) -> None:
    """The density of unchanged objects, and some objects, by brightness before and after."""
    learnt = Manifold.from_lists(record["fitted"]["manifold"])
    points, scores = (np.asarray(record["fitted"]["objects"][k]) for k in ("points", "scores"))
    axes = np.zeros((2, points.shape[1]))
    for axis, image in zip(
        axes, (learnt.features.images[0], learnt.features.images[-1]), strict=True
    ):
        axis[image] = 1 / (image.stop - image.start)
    weights, means, covariances = learnt.unchanged
    density = Density(weights, means @ axes.T, axes @ covariances @ axes.T)
    flat = points @ axes.T
    x, y = np.meshgrid(*np.linspace(flat.min(axis=0) - 0.3, flat.max(axis=0) + 0.3, 200).T)
    logs = density.log_pdf(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    ax.contourf(x, y, logs - logs.max(), np.arange(-6, 1), cmap="Greys", alpha=0.6)
    for name, colour, chosen in (
        ("unchanged", "#0072B2", scores <= 0),
        ("changed", "#D55E00", scores > 0),
    ):
        ax.scatter(flat[chosen, 0], flat[chosen, 1], s=7, color=colour, label=f"{name} objects")
    first, *_, last = record["fitted"]["sensors"]
    ax.set(xlabel=f"before: {first} (standardised)", ylabel=f"after: {last} (standardised)")
    ax.set_title("manifold")
    ax.legend(fontsize="small")


PANELS: dict[str, Callable[[Axes, dict[str, Any]], None]] = {
    "threshold": histogram_panel,
    "manifold": manifold_panel,
}
