"""``threshold``: an automatic change map from two dates or periods."""

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal

from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.declaration import declare
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.options import Option
from sarcd_xr.results.fit import Fit, learnt
from sarcd_xr.results.variables import (
    CHANGE_DB,
    SHARED,
)

if TYPE_CHECKING:
    import xarray as xr

VARIABLES = SHARED | CHANGE_DB


@dataclass(frozen=True)
class Histogram:
    counts: tuple[int, ...]
    #: How far its bins reach on either side of the centre.
    reach_db: float


@dataclass(frozen=True, kw_only=True)
class ThresholdFit(Fit):
    var: str
    #: The fields of `algorithms.thresholds.ratio.Statistics`.
    ratio: dict[str, float] = learnt("main", "despeckle", "classes", "looks", "weights")
    #: The speckle, if a despeckler needed it.
    looks: float | None = None
    correlation: float = 0
    weights: dict[str, str] = field(default_factory=dict)
    centre_db: float = 0
    histogram: Histogram = Histogram((), 0)
    #: The ratio past which ``"increase"`` and ``"decrease"`` are flagged.
    thresholds_db: dict[str, float] = learnt(
        "ratio", "histogram", "model", "direction", "threshold_db", default={}
    )


@declare(
    ThresholdFit,
    VARIABLES,
    examples=(
        "before.png after.png -o change.zarr",
        "scenes/ --before 2024-01/2024-03 --direction decrease -o darker.zarr",
    ),
    panel=f"{__name__}.panel:histogram_panel",
)
def threshold(
    obj: "xr.Dataset | xr.DataArray",
    *,
    before: options.Before = None,
    after: options.After = None,
    model: Annotated[
        Literal["lognormal", "gaussian", "nakagami", "weibull"],
        Option("Law of a class, for --classes plain.", model=True),
    ] = "lognormal",
    direction: options.Direction = "both",
    threshold_db: Annotated[
        float | None, Option("The cut, by hand.", -200, 200, model=True, default="learnt")
    ] = None,
    despeckle: Annotated[
        options.Despeckler | bool | None,
        Option("Speckle filter.", fixed=True, words={"none": False}),
    ] = "auto",
    classes: Annotated[
        Literal["robust", "plain"], Option("Class model; plain is the paper's.", fixed=True)
    ] = "robust",
    regularize: Annotated[bool, Option("Smooth the map.", model=True)] = True,
    looks: options.Looks = None,
    weights: options.Weights = None,
    device: options.Device = "cpu",
    orbit: options.Orbit = None,
    var: options.Var = None,
    unit: options.Unit = None,
    mask: options.Mask = None,
    like: options.Like = None,
    tile: options.Tile = None,
    halo: options.Halo = None,
) -> "xr.Dataset":
    """Map what became brighter or darker between two dates, with automatic thresholds.

    Parameters
    ----------
    before, after
        A time label, or a slice whose dates are averaged. By default the first and the last date.
    model
        For ``classes="plain"``, the law of a class in the minimum-error criterion:
        ``"lognormal"``, ``"gaussian"``, ``"nakagami"`` or ``"weibull"``.
    direction
        ``"both"``, ``"increase"`` or ``"decrease"``. Open water is a decrease.
    threshold_db
        Flag a ``change_db`` larger than this, whatever the histogram shows. Its sign is ignored.
    despeckle
        ``"auto"`` denoises the ratio itself, which maps best. A method of `despeckle` filters each
        image. ``False`` does neither.
    classes
        ``"robust"`` is Otsu's cut, kept clear of the unchanged ground. ``"plain"`` is the paper's
        minimum-error threshold, which always splits the histogram.
    regularize
        Smooth the map with a graph cut.
    looks
        Equivalent number of looks, for a method of `despeckle`. Estimated by default.
    weights, device
        As for `despeckle`.
    orbit, var, unit, mask, like, tile, halo
        As for `decompose`.

    Returns
    -------
    xarray.Dataset
        ``change``, ``valid``, ``score`` (dB past the threshold), ``change_db``, and the mean
        intensities ``before`` and ``after``. Lazy if the input is.

    References
    ----------
    - Lauer and Togashi (2020). Détection de changements entre deux images satellitaires.
    - Otsu (1979). A threshold selection method from gray-level histograms. IEEE TSMC 9(1), 62-66.
    - Kittler and Illingworth (1986). Minimum error thresholding. Pattern Recognition 19(1), 41-47.
    - Moser and Serpico (2006). Generalized minimum-error thresholding for unsupervised change
      detection from SAR amplitude imagery. IEEE TGRS 44(10), 2972-2982.

    Examples
    --------
    >>> import sarcd_xr
    >>> pair, truth = sarcd_xr.simulate.flood_pair()
    >>> sarcd_xr.evaluate(pair.sarcd.threshold(direction="decrease"), truth)["kappa"] > 0.9
    True
    """
    from sarcd_xr.detectors.common import base, networks, periods
    from sarcd_xr.detectors.common.despeckling import recentring
    from sarcd_xr.detectors.threshold import log_ratio

    fitting = Fitting.current()
    series = base.one_series(obj, var, unit, orbit)
    base.require_dates(series, "threshold")
    pair, dates = periods.select_periods(series, before, after)
    loaded = networks.load_networks([despeckle], weights, device)
    network = loaded.get(str(despeckle))
    if despeckle == "merlin":
        recentring.require_complex(series, "despeckle='merlin'", "use despeckle='sar2sar'")
        pair = [recentring.recentred(period) for period in pair]
    fitting.note(**dates, var=str(series.name), weights=networks.digests(loaded))
    measure = partial(
        log_ratio.fit_scene, str(series.name), pair, dates, despeckle, network, classes, looks
    )
    fitting.values(log_ratio.MEASURED, measure)
    cuts = partial(log_ratio.thresholds_of, fitting.fit(), model, classes, direction, threshold_db)
    fitting.value("thresholds_db", cuts)
    fit = fitting.fit()
    pipeline = log_ratio.pipeline_of(fit, despeckle, network, classes)
    margin = 16 + (0 if pipeline.despeckler is None else pipeline.despeckler.halo)
    grid = base.tile_grid(
        series, tile, halo, layers=sum(map(len, pair)), largest=512, margin=margin
    )
    centre = fit.centre_db if threshold_db is None else None
    task = partial(log_ratio.threshold_tile, pipeline, fit.thresholds_db, centre, regularize)
    return base.mapped(task, pair, VARIABLES, series, grid, fit)
