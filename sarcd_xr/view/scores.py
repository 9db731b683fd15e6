"""``plot_roc`` and ``plot_errors``: results against a reference."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from sarcd_xr.errors import InputError
from sarcd_xr.metrics import evaluate, outcomes
from sarcd_xr.results.variables import DOWN, OTHER, UP
from sarcd_xr.view import maps
from sarcd_xr.view.overview import overview, peak

_LINES = (DOWN, UP, OTHER, "#CC79A7", "#E69F00", "#56B4E9", "#000000")
#: In the order of `outcomes`, where errors come last and so survive a reduction.
_OUTCOMES = {
    "unchanged": "#FFFFFF",
    "found": "#222222",
    "missed": "#CC79A7",
    "false alarm": "#E69F00",
}
_MOST_POINTS = 2000


def plot_roc(result: Any, truth: Any, path: maps.Destination = None, **labels: Any) -> Figure:
    """Draw recall against the false-alarm rate. A dot marks the detector's own decision.

    Parameters
    ----------
    result
        A detector's result, or a dict of several by name.
    truth, labels
        The reference, and its ``changed``, ``unchanged`` and ``unlabelled`` values, as for
        `evaluate`.
    path
        Also save the figure there.

    Examples
    --------
    >>> import sarcd_xr
    >>> pair, truth = sarcd_xr.simulate.flood_pair()
    >>> figure = pair.sarcd.threshold().sarcd.plot_roc(truth)
    """
    maps.check_picture(path, result, truth)
    several = isinstance(result, Mapping) and not isinstance(result, xr.Dataset)
    results = dict(result) if several else {"": result}
    scored = {name: evaluate(one, truth, **labels) for name, one in results.items()}
    if not scored or any(np.isnan(scores["auc"]) for scores in scored.values()):
        raise InputError("A curve needs a result, and a truth with changed and unchanged pixels.")
    figure, ax = plt.subplots(figsize=(5.5, 4.8), dpi=maps.DPI, layout="constrained")
    for n, (name, scores) in enumerate(scored.items()):
        fpr, tpr, _ = scores["roc"]
        # Evenly along the curve as it is drawn, on a logarithmic axis.
        along = tpr + np.log10(np.maximum(fpr, 1e-9)) / 5
        kept = np.unique(np.searchsorted(along, np.linspace(along[0], along[-1], _MOST_POINTS)))
        kept, colour = np.minimum(kept, len(fpr) - 1), _LINES[n % len(_LINES)]
        label = f"{name} (AUC {scores['auc']:.3f})" if name else f"AUC {scores['auc']:.3f}"
        ax.plot(fpr[kept], tpr[kept], color=colour, label=label.replace("$", r"\$"))
        ax.plot(scores["false_alarm_rate"], scores["recall"], "o", color=colour, clip_on=False)
    ax.set_xscale("symlog", linthresh=1e-4, linscale=0.4)
    ax.set(xlim=(0, 1), ylim=(0, 1.01), xlabel="false-alarm rate", ylabel="recall")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    return maps.finish(figure, path)


def plot_errors(result: Any, truth: Any, path: maps.Destination = None, **labels: Any) -> Figure:
    """Map what was found, what was missed and the false alarms. Arguments are as for `plot_roc`.

    Examples
    --------
    >>> import sarcd_xr
    >>> pair, truth = sarcd_xr.simulate.flood_pair()
    >>> figure = pair.sarcd.threshold().sarcd.plot_errors(truth)
    """
    maps.check_picture(path, result, truth)
    classes = outcomes(result, truth, **labels)
    reduced, factor = overview({"classes": (classes, peak)}, maps.PANEL_PIXELS)
    figure, (ax,) = maps.panels(classes, 1)
    maps.draw_classes(ax, reduced["classes"], _OUTCOMES, classes, factor)
    ax.set_title("against the reference")
    return maps.finish(figure, path)
