"""``manifold``: change between images of different sensors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.declaration import declare
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.options import Option
from sarcd_xr.results.fit import Fit, learnt
from sarcd_xr.results.variables import (
    SHARED,
    Variable,
)

if TYPE_CHECKING:
    import xarray as xr

VARIABLES = SHARED | {
    "segment": Variable("object label, unique over the scene; 0 for no data", "int64")
}
_SENSORS = options.sensors("optical sar")


@dataclass(frozen=True, kw_only=True)
class ManifoldFit(Fit):
    #: For each image: how many bands were used, their unit, and which of the stored ones they are.
    bands: tuple[int, ...]
    units: tuple[Any, ...]
    stored_bands: tuple[Any, ...]
    #: The fields of `algorithms.mixtures.priors.Prior`; None for the EM.
    prior: dict[str, tuple[float, ...]] | None = None
    #: For each band, the least and the greatest value that is believed.
    limits: tuple[Any, ...] | None = None
    #: The combinations of bands that the EM sees, if it does not see them all.
    axes: tuple[Any, ...] | None = None
    #: The parts of `algorithms.mixtures.manifold.Learnt`.
    manifold: dict[str, dict[str, Any]] = learnt(
        "method", "score", "unchanged", "seed", "window", "sweeps", "concentration", "strength",
        "reach", "cutoff",
    )  # fmt: skip
    #: The ``points`` and ``scores`` of some objects, to draw.
    objects: dict[str, tuple[Any, ...]]


@declare(
    ManifoldFit,
    VARIABLES,
    examples=("optical.tif radar.tif --sensors optical sar -o change.zarr",),
    panel=f"{__name__}.panel:manifold_panel",
)
def manifold(
    obj: "xr.Dataset | xr.DataArray",
    *others: Any,
    sensors: Annotated[options.Sensor | Sequence[options.Sensor] | None, _SENSORS] = None,
    method: Annotated[
        Literal["dpm-mrf", "em"], Option("Estimator of the objects.", fixed=True)
    ] = "dpm-mrf",
    score: Annotated[
        Literal["odds", "density"],
        Option("density is the papers', and needs --unchanged.", fixed=True),
    ] = "odds",
    unchanged: Annotated[
        Any,
        Option(
            "Training area: polygons, or a raster that is not 0 there.",
            metavar="MASK",
            is_input=True,
        ),
    ] = None,
    seed: options.Seed = 0,
    window: Annotated[int, Option("Side of the EM's window, in pixels.", 4, 64, model=True)] = 10,
    sweeps: Annotated[int, Option("Sampled sweeps.", 0, 1000, model=True)] = 5,
    concentration: Annotated[
        float, Option("Readiness to start an object.", 1e-9, 1e9, model=True)
    ] = 1.0,
    strength: Annotated[float, Option("Sum of the field's weights.", 0, 1e4, model=True)] = 26.0,
    reach: Annotated[float, Option("Width of the field, in pixels.", 0.3, 4, model=True)] = 1.5,
    cutoff: Annotated[float, Option("End of the field, in widths.", 0.5, 5, model=True)] = 1.6,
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
    """Map change between images of different sensors, such as optical before and radar after.

    The images are split into objects. What the sensors show of an unchanged object lies on a
    manifold, and an object off it has changed (Prendes et al.).

    Parameters
    ----------
    others
        The later images, or the names of a Dataset's variables in date order. With none, a series'
        first and last date are compared. Georeferenced images are aligned on the first one's grid.
    sensors
        ``"optical"`` or ``"sar"`` for each image. By default ``("optical", "sar")``, or radar
        throughout for a series.
    method
        ``"dpm-mrf"`` segments the images with a Gibbs sampler. ``"em"`` fits a mixture to each
        sliding window.
    score
        ``"odds"`` weighs an object's density among unchanged objects against that among changed
        ones. ``"density"`` is the papers' detector: the density of ``unchanged`` alone.
    unchanged
        A mask of ground known to be unchanged, or polygons around it, to learn the manifold from.
        Without it, most of the scene must be unchanged.
    seed
        One seed gives one result.
    window
        Side of the EM's window, in pixels.
    sweeps, concentration
        The sampler's number of random sweeps, and its readiness to start a new object (alpha).
    strength, reach, cutoff
        The sampler's Markov field. Neighbours have weights ``exp(-(distance / reach)**2)`` that sum
        to ``strength``, and end at ``cutoff * reach`` pixels. The paper's ``cutoff`` is 5.
    before, after
        For a radar series: a date, or a slice whose dates are averaged.
    orbit, var, unit, mask, like, tile, halo
        As for `decompose`. ``unit`` is that of the radar images.

    Returns
    -------
    xarray.Dataset
        ``change``, ``valid``, ``score`` (positive where there is change), ``segment``, and
        the mean bands ``before`` and ``after``. Lazy if an input is.

    References
    ----------
    - Prendes, Chabert, Pascal, Giros and Tourneret (2015). Performance assessment of a recent
      change detection method for homogeneous and heterogeneous images. HAL: hal-01251780.
    - The same (2015). Change detection for optical and radar images using a Bayesian nonparametric
      model coupled with a Markov random field. IEEE ICASSP, 1513-1517.

    Examples
    --------
    >>> import sarcd_xr
    >>> pair, truth = sarcd_xr.simulate.optical_sar_pair()
    >>> result = pair.optical.sarcd.manifold(pair.sar, sensors=("optical", "sar"))
    >>> sarcd_xr.evaluate(result, truth)["auc"] > 0.9
    True
    """
    from sarcd_xr.algorithms.mixtures.gibbs import Chain
    from sarcd_xr.detectors.common import base
    from sarcd_xr.detectors.manifold import segmentation
    from sarcd_xr.detectors.manifold.fitting import MEASURED, fit_scene

    fitting = Fitting.current()
    search = segmentation.Search(
        window, seed, Chain(sweeps, concentration, strength, reach, cutoff)
    )
    images, dates = segmentation.gathered(fitting, obj, others)
    fitting.require(sensors=tuple(images.sensors), bands=tuple(map(len, images.arrays)))
    fitting.values(MEASURED, partial(fit_scene, images, dates, method, score, unchanged, search))
    fit = fitting.fit(**dates, unit=images.units[0], units=images.units, stored_bands=images.bands)
    margin = segmentation.HALO if fit.prior else segmentation.HALO + max(window // 2 - 6, 0)
    grid = base.tile_grid(
        images.template, tile, halo, layers=sum(fit.bands), largest=segmentation.TILE, margin=margin
    )
    task = segmentation.tile_task(images, fit, search, grid)
    return base.mapped(task, images.arrays, VARIABLES, images.template, grid, fit)
