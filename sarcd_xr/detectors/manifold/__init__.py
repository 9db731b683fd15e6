"""``manifold``: change between images of different sensors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.declaration import declare
from sarcd_xr.detectors.common.options import Option
from sarcd_xr.errors import InputError
from sarcd_xr.results.fit import Fit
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


def _sampler(text: str, least: float, most: float, default: float) -> Option:
    return Option(text, least, most, model=True, formerly=default)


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
    manifold: dict[str, dict[str, Any]]
    #: The ``points`` and ``scores`` of some objects, to draw.
    objects: dict[str, tuple[Any, ...]]

    @classmethod
    def migrated(cls, stored: dict[str, Any], version: int) -> dict[str, Any]:
        return stored | {"unit": stored["units"][0]} if version == 0 else stored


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
        Option("density is the papers', and needs --unchanged.", fixed=True, formerly="odds"),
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
    sweeps: Annotated[int, _sampler("Sampled sweeps.", 0, 1000, 5)] = 5,
    concentration: Annotated[
        float, _sampler("Readiness to start an object.", 1e-9, 1e9, 1.0)
    ] = 1.0,
    strength: Annotated[float, _sampler("Sum of the field's weights.", 0, 1e4, 26.0)] = 26.0,
    reach: Annotated[float, _sampler("Width of the field, in pixels.", 0.3, 4, 1.5)] = 1.5,
    cutoff: Annotated[float, _sampler("End of the field, in widths.", 0.5, 5, 1.6)] = 1.6,
    before: options.Before = None,
    after: options.After = None,
    orbit: options.Orbit = None,
    var: options.Var = None,
    unit: options.Unit = None,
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
        The other images, or the names of a Dataset's variables. With none, a series' first and
        last date are compared. Georeferenced images are aligned on the first one's grid.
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
    orbit, var, unit, like, tile, halo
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
    - Sun, Lei, Li, Tan and Kuang (2021), for comparing sensors by look-alikes.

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
    from sarcd_xr.detectors.manifold import work
    from sarcd_xr.detectors.manifold.fitting import fit_scene

    earlier = ManifoldFit.earlier(like)
    if earlier and unchanged is not None:
        raise InputError(
            "like= brings a learnt manifold, and unchanged= learns one. Give only one."
        )
    if score == "density" and not earlier and unchanged is None:
        raise InputError(
            "score='density' learns from a training area alone. Pass unchanged=, a mask or "
            "polygons of ground that did not change, or leave score= out."
        )
    search = work.Search(window, seed, Chain(sweeps, concentration, strength, reach, cutoff))
    images, dates = work.gathered(obj, others, sensors, before, after, orbit, var, unit, earlier)
    fit = replace(earlier or fit_scene(images, dates, method, score, unchanged, search), **dates)
    margin = work.HALO if fit.prior else work.HALO + max(window // 2 - 6, 0)
    grid = base.tile_grid(
        images.template, tile, halo, layers=sum(fit.bands), largest=work.TILE, margin=margin
    )
    task = work.tile_task(images, fit, search, grid)
    return base.mapped(task, images.arrays, VARIABLES, images.template, grid, fit)
