"""``cfar``: change between two complex dates, at a constant false-alarm rate."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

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


@dataclass(frozen=True, kw_only=True)
class CfarFit(Fit):
    var: str
    weights: dict[str, str]
    #: The ``levels`` that ``shares`` of the scene's own errors exceed; None if not calibrated.
    null: dict[str, tuple[float, ...]] | None = learnt(
        "main", "weights", "uncertainty", "calibrate", default=None
    )
    tau: float


@declare(CfarFit, VARIABLES, examples=("slc_pair.zarr --pfa 0.001 -o change.zarr",))
def cfar(
    obj: "xr.Dataset | xr.DataArray",
    *,
    before: options.Before = None,
    after: options.After = None,
    pfa: options.Pfa = 0.01,
    uncertainty: Annotated[
        Literal["patch", "pixel"], Option("Scale at which errors are modelled.", fixed=True)
    ] = "patch",
    calibrate: Annotated[bool, Option("Fit the threshold.", fixed=True)] = True,
    trim: Annotated[bool, Option("Drop the blur around changes.", model=True)] = True,
    sieve: Annotated[bool, Option("When trimming, also drop faint specks.", model=True)] = True,
    solver: Annotated[
        Literal["numba", "irls"], Option("Solver of the localisation; irls is the paper's.")
    ] = "numba",
    despeckle: Any = None,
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
    """Map changes that the despeckler's own errors cannot explain. Needs the ``deep`` extra.

    Parameters
    ----------
    before, after
        A time label, or a slice whose dates are averaged. By default the first and the last date.
    pfa
        Bounds the share of unchanged 8 x 8 patches in which any pixel is flagged, and so the
        share of unchanged pixels. With ``uncertainty="pixel"``, only the latter.
    uncertainty
        ``"patch"`` models how the errors of neighbours go together; ``"pixel"`` does not.
    calibrate
        Set the threshold (tau) on this scene's own errors. ``False`` trusts the Gaussian model.
    trim
        Drop the skirt that the despeckler's blur adds around a strong change.
    sieve
        With ``trim`` and ``uncertainty="patch"``, also drop pixels that changed by under 8 dB,
        unless 9 of the 5 x 5 around them are flagged. ``False`` keeps faint points and lines.
    solver
        ``"numba"``, an exact lasso path, or ``"irls"``, the paper's far slower algorithm.
    despeckle
        The filter that the uncertainty network was trained on. Needed only for your own function.
    weights
        A file that `train` wrote, or a list of them, in place of the shipped networks.
    device
        Where torch runs the networks, such as ``"cuda"``.
    orbit, var, unit, mask, like, tile, halo
        As for `decompose`.

    Returns
    -------
    xarray.Dataset
        ``change``, ``valid``, ``score`` (positive where changed), ``change_db``, and the
        despeckled intensities ``before`` and ``after``. Lazy if the input is.

    References
    ----------
    - Bultingaire, Kervazo, Denis and Tupin. Détection non supervisée de changements radiométriques
      en imagerie radar à synthèse d'ouverture.

    Examples
    --------
    >>> import sarcd_xr
    >>> pair, truth = sarcd_xr.simulate.complex_pair()
    >>> sarcd_xr.evaluate(pair.sarcd.cfar(), truth)["recall"] > 0.7
    True
    """
    from sarcd_xr.detectors.cfar import patch_ratio
    from sarcd_xr.detectors.common import base, periods
    from sarcd_xr.detectors.common.despeckling import recentring

    fitting, series = Fitting.current(), base.one_series(obj, var, unit, orbit)
    recentring.require_complex(series, "cfar", "use threshold, which takes intensity")
    base.require_dates(series, "cfar")
    model, digests = patch_ratio.model_of(uncertainty, calibrate, despeckle, weights, device)
    pair, dates = periods.select_periods(series, before, after)
    pair = [recentring.recentred(period) for period in pair]
    fitting.note(**dates, var=str(series.name), weights=digests)
    tau = patch_ratio.tau_of(
        model, fitting.value("null", partial(patch_ratio.fit_null, model, pair, dates)), pfa
    )
    fit = fitting.fit(tau=tau)
    layers = 4 * sum(map(len, pair))
    sieve = bool(sieve and trim and uncertainty == "patch")
    margin = model.halo + patch_ratio.SIEVE_REACH * sieve
    grid = base.tile_grid(series, tile, halo, layers=layers, largest=512, margin=margin)
    task = partial(patch_ratio.cfar_tile, model, tau, solver, trim, sieve)
    return base.mapped(task, pair, VARIABLES, series, grid, fit)
