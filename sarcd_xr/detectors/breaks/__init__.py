"""``breaks``: changes of level in a long series, up or down, several per pixel."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal

from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.declaration import declare
from sarcd_xr.detectors.common.fits import GainFit
from sarcd_xr.detectors.common.options import Option
from sarcd_xr.results.fit import Fit
from sarcd_xr.results.variables import (
    CHANGE_DB,
    DATED,
    SHARED,
    Variable,
)

if TYPE_CHECKING:
    import xarray as xr

VARIABLES = SHARED | DATED | CHANGE_DB
VARIABLES |= {"last_change_time": Variable("first date of the last new state", "time")}
#: Each method's default ``min_db`` and ``min_duration``.
_DEFAULTS = {"robust": (3.0, 3), "omnibus": (0.0, 1)}


@dataclass(frozen=True, kw_only=True)
class BreaksFit(Fit):
    #: The polarisations that were tested, and those that were left out for want of data.
    var: tuple[str, ...]
    empty: tuple[str, ...] = ()
    looks: float
    gain: dict[str, GainFit] | None
    min_db: float = 0
    min_duration: int = 1


@declare(
    BreaksFit,
    VARIABLES,
    examples=("stack.zarr --min-db 3 --workers 4 -o breaks.zarr",),
    steps=f"{__name__}.work:pixel_steps",
)
def breaks(
    obj: "xr.Dataset | xr.DataArray",
    *,
    method: Annotated[
        Literal["robust", "omnibus"], Option("Test for a break.", model=True)
    ] = "robust",
    pfa: options.Pfa = 1e-3,
    looks: options.Looks = None,
    min_db: Annotated[float | None, Option("Smallest change, in dB.", model=True)] = None,
    min_duration: Annotated[
        int | None, Option("Fewest dates that a state lasts.", 1, model=True)
    ] = None,
    max_changes: Annotated[
        int | None,
        Option("Most changes per pixel.", 1, model=True, default="none", words={"none": None}),
    ] = None,
    normalize: options.Normalize = True,
    orbit: options.Orbit = None,
    var: options.Var = None,
    unit: options.Unit = None,
    like: options.Like = None,
    tile: options.Tile = None,
    halo: options.Halo = None,
) -> "xr.Dataset":
    """Find and date changes of level in a series, up or down, several per pixel.

    All polarisations are tested together. Each orbit keeps its own levels and variance, and the
    evidence of the orbits is added. Dates may be missing at any pixel.

    Parameters
    ----------
    method
        ``"robust"`` compares a change with the pixel's own variability. ``"omnibus"`` is the
        sequential test of Conradsen, Nielsen and Skriver, which allows only for speckle.
    pfa
        Share of unchanged pixels that are flagged, before ``min_db`` lowers it.
    looks
        Equivalent number of looks, for ``"omnibus"``. Estimated by default.
    min_db
        Smallest change, in the polarisation that changes most. Default 3; 0 for ``"omnibus"``.
    min_duration
        Fewest dates with data that a level must last. Default 3; 1 for ``"omnibus"``.
    max_changes
        Most changes per pixel; the strongest are kept. No limit by default.
    normalize
        Remove each date's gain, so that weather over the whole scene is not a change.
    orbit
        The only orbit to use. By default all.
    var
        The only variable of a Dataset to use. By default all polarisations.
    unit
        ``"intensity"``, ``"amplitude"`` or ``"db"``. By default from the metadata.
    like
        An earlier result whose fitted values and options to reuse. No pixel is read at call time.
    tile, halo
        Side of a tile and of its overlap, in pixels. Neither affects the result.

    Returns
    -------
    xarray.Dataset
        ``change``, ``score``, ``valid``, ``change_time`` and ``change_db`` (first break),
        ``last_change_time``, ``n_changes``, and ``before`` and ``after``, the mean intensity of the
        first and the last segment. Lazy if the input is.

    Examples
    --------
    >>> import sarcd_xr
    >>> stack, truth = sarcd_xr.simulate.scatterer_series(shape=(64, 64), dates=30, looks=4.4)
    >>> result = stack.sarcd.breaks()
    >>> bool((result.change == truth.change).mean() > 0.99)
    True
    """
    from sarcd_xr.algorithms.series.consensus import CELL
    from sarcd_xr.detectors.breaks import work
    from sarcd_xr.detectors.common import base

    earlier = BreaksFit.earlier(like)
    stack = base.clean_stack(obj, var, unit, orbit, earlier)
    min_db = _DEFAULTS[method][0] if min_db is None else min_db
    min_duration = min_duration or _DEFAULTS[method][1]
    work.require_dates(stack, method, min_duration)
    fit = work.fit_scene(stack, earlier, looks, normalize)
    fit = replace(fit, min_db=min_db, min_duration=min_duration)
    # A tile is held once and its copies are small, so it may be larger than in other detectors.
    layers = stack.sizes["time"] * len(fit.var) // 8
    margin = int(tile is not None and tile % CELL != 0)
    grid = base.tile_grid(stack, tile, halo, layers=layers, largest=256, margin=margin)
    settings, times = work.settings_of(fit, method, pfa, max_changes), base.time_lookup(stack)
    task = partial(work.breaks_tile, settings, work.gains_of(fit), work.orbit_numbers(stack), times)
    return base.mapped(task, [stack[name].data for name in fit.var], VARIABLES, stack, grid, fit)
