"""``plot_pixel``: one pixel's series, with the steps that a detector fitted to it."""

import numpy as np
import xarray as xr
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from sarcd_xr.detectors.common import base, options
from sarcd_xr.detectors.common.declaration import declarations, declared
from sarcd_xr.detectors.common.orbits import orbit_groups
from sarcd_xr.errors import InputError
from sarcd_xr.results.edited import one_map
from sarcd_xr.results.fit import Fit
from sarcd_xr.results.record import read_record
from sarcd_xr.results.variables import DOWN, OTHER, UP
from sarcd_xr.view import maps


def plot_pixel(
    result: xr.Dataset,
    stack: base.Images,
    path: maps.Destination = None,
    *,
    y: float | None = None,
    x: float | None = None,
    row: int | None = None,
    col: int | None = None,
) -> Figure:
    """Draw one pixel's series in dB, free of the gain, with the levels fitted to it.

    Parameters
    ----------
    stack
        The series that gave this result of `breaks` or `decompose`.
    path
        Also save the figure there.
    y, x, row, col
        The pixel: the nearest to map coordinates ``y`` and ``x``, or at ``row`` and ``col``.

    Examples
    --------
    >>> import sarcd_xr
    >>> stack, truth = sarcd_xr.simulate.scatterer_series(shape=(64, 64))
    >>> figure = stack.sarcd.breaks().sarcd.plot_pixel(stack, row=10, col=20)
    """
    maps.check_picture(path, result, stack)
    record = read_record(result)
    declaration, given = declared(record["method"]), record["given"]
    if not declaration or not (steps := declaration.drawing("steps")):
        others = [name for name, other in declarations().items() if other.drawings["steps"]]
        raise InputError(f"{record['method']} fits no series. Use {' or '.join(others)}.")
    result = one_map(result)
    row, col = _index(result, "y", y, "row", row), _index(result, "x", x, "col", col)
    images = base.clean_stack(stack, given["var"], given["unit"], given["orbit"], Fit.of(result))
    if any(images.sizes[dim] != size for dim, size in result.sizes.items()):
        raise InputError("The stack and the result differ in size. Give both whole, as they were.")
    times, values, levels = steps(result, images, row, col)
    figure, ax = plt.subplots(figsize=(9, 4), dpi=maps.DPI, layout="constrained")
    for name, colour in zip(values, (DOWN, UP, OTHER, "#CC79A7"), strict=False):
        ax.plot(times, values[name], ".", color=colour, label=str(name).replace("$", r"\$"))
        for dates in orbit_groups(images):
            dates = dates[np.isfinite(levels[name][dates])]
            ax.step(times[dates], levels[name][dates], where="post", color=colour)
    ax.set(ylabel="backscatter (dB)", title=f"row {row}, column {col}: dates and fitted levels")
    ax.legend()
    return maps.finish(figure, path)


def _index(result: xr.Dataset, dim: str, at: float | None, name: str, index: int | None) -> int:
    if (at is None) == (index is None):
        raise InputError("Give the pixel as y= and x=, or as row= and col=.")
    if index is not None:
        options.check_count(name, index, 0, result.sizes[dim] - 1)
        return int(index)
    values = result[dim].values
    slack = np.ptp(values) / max(len(values) - 1, 1) / 2
    options.check_range(dim, at, values.min() - slack, values.max() + slack)
    return int(np.abs(values - at).argmin())
