"""``baseline``: the methods that the papers compare with."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from sarcd_xr.detectors.baseline.table import METHODS, Name, Settings
from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.declaration import declare
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.options import Option
from sarcd_xr.errors import InputError
from sarcd_xr.results.fit import Fit, learnt
from sarcd_xr.results.variables import DATED, SHARED

if TYPE_CHECKING:
    import xarray as xr

VARIABLES = SHARED | {name: DATED[name] for name in ("change_time", "last_unchanged")}
_SENSORS = options.sensors("by the method")


@dataclass(frozen=True, kw_only=True)
class BaselineFit(Fit):
    #: The side of the neighbourhood.
    window: int
    #: What the method's own ``fit`` returned.
    values: dict[str, Any] = learnt("main", "method", "window", "unchanged", "looks", "seed")
    #: For separate images: the unit of each, and which of its stored bands were used.
    units: tuple[Any, ...] = ()
    stored_bands: tuple[Any, ...] = ()


@declare(
    BaselineFit,
    VARIABLES,
    examples=(
        "before.png after.png -o change.zarr",
        "optical.tif radar.tif --method copula --sensors optical sar -o change.zarr",
        "scenes/ --method lombardo -o change.zarr",
    ),
)
def baseline(
    obj: "xr.Dataset | xr.DataArray",
    *others: Any,
    method: Annotated[Name, Option("The published method.", fixed=True)] = "pca-kmeans",
    sensors: Annotated[options.Sensor | Sequence[options.Sensor] | None, _SENSORS] = None,
    window: Annotated[
        int | None,
        Option(
            "Side of the neighbourhood, in pixels.", 1, 101, default="by the method", overrides=True
        ),
    ] = None,
    unchanged: Annotated[
        Any,
        Option("Training area of copula: polygons or a raster.", metavar="MASK", is_input=True),
    ] = None,
    pfa: options.Pfa = 0.001,
    looks: options.Looks = None,
    seed: options.Seed = 0,
    before: options.Before = None,
    after: options.After = None,
    orbit: options.Orbit = None,
    var: options.Var = None,
    unit: options.Unit = None,
    mask: options.Mask = None,
    like: options.Like = None,
    tile: options.Tile = None,
    halo: options.Halo = None,
) -> "xr.Dataset":
    """Map change with a well-known method, to compare the other detectors with.

    Parameters
    ----------
    others
        The second image, or the names of two variables of a Dataset. With none, ``obj`` is a
        radar series.
    method
        For two images of one sensor: ``"pca-kmeans"``, or the networks ``"safnet"`` and
        ``"ffitn"``. For two images of any sensors: ``"correlation"``, ``"mutual-information"`` or
        ``"copula"``. For every date of a series: ``"wilcoxon"``, ``"lombardo"`` or ``"norcama"``.
    sensors
        ``"optical"`` or ``"sar"`` for each image. The default is radar throughout, but
        ``("optical", "sar")`` where a method for any sensors gets separate images.
    window
        Side of the method's neighbourhood, in pixels. Each method has its own default.
    unchanged
        For ``"copula"``: a mask of ground known to be unchanged, or polygons around it.
    pfa
        For the methods of a series: the nominal false-alarm rate of a pixel.
    looks
        For ``"lombardo"`` and ``"norcama"``: the equivalent number of looks. Estimated by default.
    seed
        One seed gives one result.
    before, after
        Where two dates of a series are compared: a date, or a slice whose dates are averaged.
    orbit, var, unit, mask, like, tile, halo
        As for `decompose`.

    Returns
    -------
    xarray.Dataset
        ``change``, ``valid``, ``score`` (positive where flagged), ``before`` and ``after``. The
        methods of a series add ``change_time`` and ``last_unchanged``. Lazy if an input is.

    References
    ----------
    The manual's page on ``baseline`` and the docstring of each method's module, such as
    ``sarcd_xr.detectors.baseline.copula``, cite its paper and say where ours departs from it.

    Examples
    --------
    >>> import sarcd_xr
    >>> pair, truth = sarcd_xr.simulate.flood_pair()
    >>> sarcd_xr.evaluate(pair.sarcd.baseline(method="pca-kmeans"), truth)["auc"] > 0.9
    True
    """
    from sarcd_xr.detectors.baseline import running
    from sarcd_xr.detectors.common import base

    row, fitting = METHODS[method], Fitting.current()
    if unchanged is not None and not row.trains:
        raise InputError(f"{method} takes no training area. Leave out unchanged=.")
    given, side = running.gathered(fitting, obj, others), fitting.default("window", row.window)
    fitting.require(sensors=tuple(given.fields["sensors"]))
    settings = Settings(side, seed, pfa, looks, given.fields["sensors"])
    fitting.value("values", partial(running.fit_scene, row, settings, given, unchanged))
    fit = fitting.fit(window=side, **given.fields)
    grid = base.tile_grid(
        given.template, tile, halo, layers=running.COPIES * sum(map(len, given.arrays)),
        largest=512, margin=side - 1 + row.margin,
    )  # fmt: skip
    times = base.time_lookup(given.template) if row.takes == "series" else None
    task = partial(running.baseline_tile, row, fit.values, settings, times)
    variables = SHARED if times is None else VARIABLES
    return base.mapped(task, given.arrays, variables, given.template, grid, fit)
