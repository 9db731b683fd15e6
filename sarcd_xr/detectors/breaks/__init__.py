"""``breaks``: changes of level in a long series, up or down, several per pixel."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.declaration import declare
from sarcd_xr.detectors.common.fits import GainFit
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.options import Option
from sarcd_xr.errors import InputError
from sarcd_xr.results.fit import Fit, learnt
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
#: Each method's default ``pool``.
_POOL = {"robust": 7, "omnibus": 1}
_NULL = ("variables", "gain", "method", "at", "pool")


@dataclass(frozen=True, kw_only=True)
class BreaksFit(Fit):
    version = 3

    #: The polarisations that were tested, and those that were left out for want of data.
    var: tuple[str, ...]
    empty: tuple[str, ...] = learnt("variables", default=())
    looks: float = learnt("main")
    gain: dict[str, GainFit] | None = learnt("dates", default=None, by_variable=True)
    #: The smallest change of each size of neighbourhood, and of one whose level comes back.
    min_db: dict[str, float]
    passing_db: float
    #: The fewest dates of a level, and of a neighbourhood that is darker and comes back.
    min_duration: int
    shortest_dip: int = 0
    #: By size: the fields of `algorithms.series.robust.Autocorrelation`.
    memory: dict[str, tuple[float, ...]] = learnt(
        *_NULL, "min_duration", "shortest_dip", default={}
    )
    #: By date: the standard deviation in dB of what the widest neighbourhoods did.
    patchiness: dict[str, float] = learnt(*_NULL, "dates", default={})
    #: For a known date, by size: the fields of `algorithms.series.known_date.Spread`.
    spread: dict[str, tuple[tuple[float, ...], ...]] = learnt(*_NULL, default={})
    #: For a known date: the smallest step that is found half of the time on usual ground.
    smallest_db: float | None = None
    #: For the omnibus test: how many times more than speckle the ground varies.
    excess: float | None = learnt("main", "gain", "method", "looks", default=None)


@declare(
    BreaksFit,
    VARIABLES,
    examples=(
        "stack.zarr --direction decrease --workers 4 -o breaks.zarr",
        "scenes/ --at 2023-02-06 -o damage.tif",
    ),
    steps=f"{__name__}.change_points:pixel_steps",
    combines_orbits=True,
)
def breaks(
    obj: "xr.Dataset | xr.DataArray",
    *,
    method: Annotated[
        Literal["robust", "omnibus"], Option("Test for a break.", model=True)
    ] = "robust",
    pfa: options.Pfa = 1e-3,
    direction: options.Direction = "both",
    at: Annotated[
        Any,
        Option(
            "Test only this date.",
            model=True,
            parse=options.period,
            metavar="DATE",
        ),
    ] = None,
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
    mask: options.Mask = None,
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
        moment on are after it, and one is enough. The fitted value ``smallest_db`` is the smallest
        step that can then be seen.
    pool
        Side of the widest neighbourhood whose evidence is added. With 1, each pixel is judged
        alone. Default 7; 1 for ``"omnibus"``.
    looks
        Equivalent number of looks, for ``"omnibus"``. Estimated by default.
    min_db
        Smallest change, in the polarisation that changes most. By default 1.5 for a neighbourhood
        and 4.5 for a pixel alone; 3 with ``pool=1``; 0 for ``"omnibus"``.
    min_duration
        Fewest dates with data that a level must last. By default 3, or 2 for a neighbourhood that
        is darker and comes back; 1 for ``"omnibus"``.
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
    mask
        Where to decide: polygons, or a raster on any grid that is not 0 there. All the ground is
        still learnt from, so inside the map is the same. Outside, nothing is ``valid``.
    like
        An earlier result. Its options are the defaults, and what it learnt is reused where it
        still holds.
    tile, halo
        Side of a tile and of its overlap, in pixels. With the default overlap, the tile does not
        affect the result.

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
    from sarcd_xr._jit import ahead
    from sarcd_xr.algorithms import pooling
    from sarcd_xr.algorithms.series import locate, regions
    from sarcd_xr.detectors.breaks import change_points, tabular
    from sarcd_xr.detectors.breaks.fitting import checked_dates, fit_scene, limits_of
    from sarcd_xr.detectors.common import base, screening
    from sarcd_xr.detectors.common.sample import Sample

    fitting, table = Fitting.current(), tabular.table_of(obj)
    sizes = pooling.sizes(fitting.default("pool", 1 if table else _POOL[method]))
    if table and len(sizes) > 1:
        raise InputError("Series without y and x have no neighbours to pool. Pass pool=1.")
    if method == "omnibus" and len(sizes) > 1:
        raise InputError("method='omnibus' tests each pixel alone. Pass pool=1, or use 'robust'.")
    if method == "robust" and at is None:
        ahead.expect(locate.rehearse, regions.rehearse)
    limits = limits_of(method, sizes, min_db, min_duration)
    fitting.note(**limits)
    stack = base.clean_stack(table.images if table else obj, var, unit, orbit)
    sample = (tabular.RowSample if table else Sample)(stack, base.main_first(stack))
    fit = fit_scene(
        fitting, sample, sizes, checked_dates(stack, method, limits["min_duration"], at)
    )
    stack = screening.without_interference(stack)
    job = change_points.job_of(stack, fit, fitting.given)
    # A tile is held once and its copies are small, so it may be larger than in other detectors.
    layers = stack.sizes["time"] * len(fit.var) // 8
    grid = base.tile_grid(stack, tile, halo, layers=layers, largest=512, margin=job.halo)
    result = base.mapped(job, [stack[name].data for name in fit.var], VARIABLES, stack, grid, fit)
    return table.restored(result) if table else result
