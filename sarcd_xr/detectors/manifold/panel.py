"""The panel that shows what ``manifold`` fitted."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sarcd_xr.algorithms.mixtures.density import Density
from sarcd_xr.algorithms.mixtures.manifold import from_lists
from sarcd_xr.detectors.manifold import ManifoldFit


def manifold_panel(ax: Axes, fit: ManifoldFit, given: dict[str, Any]) -> None:
    """The density of unchanged objects, and some objects, by brightness before and after."""
    learnt = from_lists(fit.manifold)
    points, scores = (np.asarray(fit.objects[k]) for k in ("points", "scores"))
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
    first, *_, last = fit.sensors
    ax.set(xlabel=f"before: {first} (standardised)", ylabel=f"after: {last} (standardised)")
    ax.set_title("manifold")
    ax.legend(fontsize="small")
