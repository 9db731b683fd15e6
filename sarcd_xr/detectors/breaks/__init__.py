"""``breaks``: changes of level in a long series, up or down, several per pixel."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.declaration import declare
from sarcd_xr.detectors.common.fits import GainFit
from sarcd_xr.detectors.common.options import Option
from sarcd_xr.errors import InputError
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
#: The default ``pool`` of the robust test.
_POOL = 7


@dataclass(frozen=True, kw_only=True)
class BreaksFit(Fit):
    #: The polarisations that were tested, and those that were left out for want of data.
    var: tuple[str, ...]
    empty: tuple[str, ...] = ()
    looks: float
    gain: dict[str, GainFit] | None
    min_db: float = 0
    min_duration: int = 1
    #: By size of neighbourhood: the fields of `algorithms.series.robust.Memory`.
    memory: dict[str, tuple[float, ...]] = field(default_factory=dict)
    #: For a known date, by size: the fields of `algorithms.series.known_date.Spread`.
    spread: dict[str, tuple[tuple[float, ...], ...]] = field(default_factory=dict)


@declare(
    BreaksFit,
    VARIABLES,
    examples=(
        "stack.zarr --direction decrease --workers 4 -o breaks.zarr",
        "scenes/ --at 2023-02-06 -o damage.tif",
    ),
    steps=f"{__name__}.work:pixel_steps",
)
def breaks(
    obj: "xr.Dataset | xr.DataArray",
    *,
    method: Annotated[
        Literal["robust", "omnibus"], Option("Test for a break.", model=True)
    ] = "robust",
    pfa: options.Pfa = 1e-3,
    direction: options.Direction = "both",
    at: Annotated[Any, Option("Test only this date.", parse=options.period, metavar="DATE")] = None,
    pool: options.Pool = None,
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

    Series without ``y`` and ``x``, such as the means of parcels, are each judged alone, and the
    result has their dimensions.

    Parameters
    ----------
    method
        ``"robust"`` compares a change with the pixel's own variability. ``"omnibus"`` is the
        sequential test of Conradsen, Nielsen and Skriver, which allows only for speckle.
    pfa
        Share of unchanged pixels that are flagged, before ``min_db`` lowers it.
    direction
        ``"both"``, ``"decrease"`` or ``"increase"``: the breaks that count.
    at
        Test this one date, such as that of an earthquake, instead of searching. Images from that
        moment on are after it, and one is enough.
    pool
        Side of the widest neighbourhood whose evidence is added. With 1, each pixel is judged
        alone. Default 7; 1 for ``"omnibus"``.
    looks
        Equivalent number of looks, for ``"omnibus"``. Estimated by default.
    min_db
        Smallest change, in the polarisation that changes most. By default 1.5 for a neighbourhood
        and 4.5 for a pixel alone; 3 with ``pool=1``; 0 for ``"omnibus"``.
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

    References
    ----------
    - Conradsen, Nielsen and Skriver (2016), for the sequential omnibus test.
    - Lombardo and Pellizzeri (2002). Maximum likelihood signal processing techniques to detect a
      step pattern of change in multitemporal SAR images. IEEE TGRS 40(4), 853-870.

    Examples
    --------
    >>> import sarcd_xr
    >>> stack, truth = sarcd_xr.simulate.scatterer_series(shape=(64, 64), dates=30, looks=4.4)
    >>> result = stack.sarcd.breaks()
    >>> bool((result.change == truth.change).mean() > 0.99)
    True
    """
    from sarcd_xr.algorithms import pooling
    from sarcd_xr.detectors.breaks import fitting, unplaced, work
    from sarcd_xr.detectors.common import base

    earlier = BreaksFit.earlier(like)
    series = unplaced.unplaced(obj)
    if series and pool not in (None, 1):
        raise InputError("Series without y and x have no neighbours to pool. Leave out pool=.")
    stack = base.clean_stack(series.images if series else obj, var, unit, orbit, earlier)
    shortest = min_duration or _DEFAULTS[method][1]
    sizes = pooling.sizes(pool or (_POOL if method == "robust" and not series else 1))
    if method == "omnibus" and len(sizes) > 1:
        raise InputError(
            "method='omnibus' tests each pixel alone. Leave out pool=, or use 'robust'."
        )
    index = fitting.checked_dates(stack, method, shortest, at)
    fit = fitting.fit_scene(stack, earlier, looks, normalize, method, sizes, shortest, index)
    fit = replace(
        fit, min_db=_DEFAULTS[method][0] if min_db is None else min_db, min_duration=shortest
    )
    job = work.job_of(stack, fit, method, pfa, direction, index, sizes, min_db, max_changes)
    job = replace(job, has_neighbours=not series)
    # A tile is held once and its copies are small, so it may be larger than in other detectors.
    layers = stack.sizes["time"] * len(fit.var) // 8
    grid = base.tile_grid(stack, tile, halo, layers=layers, largest=256, margin=job.halo(tile))
    result = base.mapped(job, [stack[name].data for name in fit.var], VARIABLES, stack, grid, fit)
    return series.restored(result) if series else result
