"""``flood``: ground that was land and is open water."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.declaration import declare
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.options import Option
from sarcd_xr.results.fit import Fit, learnt
from sarcd_xr.results.variables import CHANGE_DB, DATED, DOWN, SHARED, WHITE, Variable

if TYPE_CHECKING:
    import xarray as xr

_WATER = {
    "land": WHITE,
    "flooded": DOWN,
    "permanent_water": "#A6D8F5",
    "water_before_only": "#F0D9A0",
}
_OF_ONE_DATE = SHARED | CHANGE_DB
_OF_ONE_DATE |= {
    "water": Variable("open water", "uint8", legend=_WATER, changes=("flooded",), areas=True)
}
VARIABLES = _OF_ONE_DATE | {
    "flooded": Variable("flooded on the date", "bool", axis="time", extent=True),
    "observed": Variable("enough data to decide on the date", "bool", axis="time"),
    "change_time": Variable("first date flooded", "time"),
    "last_unchanged": DATED["last_unchanged"],
    "flooded_dates": Variable("number of dates flooded", "int16", "1"),
}


@dataclass(frozen=True)
class Land:
    #: The level of the land before the event, and what dry land did between the two periods.
    level_db: float
    gain_db: float


@dataclass(frozen=True)
class Scene:
    """One date of a series: the land of each polarisation that has data, and its spread."""

    land: tuple[Land | None, ...]
    spread_db: float


@dataclass(frozen=True, kw_only=True)
class FloodFit(Fit):
    version = 2

    #: By polarisation, from the main one on.
    land: dict[str, Land] = learnt("variables", "each", default={}, by_variable=True)
    #: The standard deviation of what dry land did.
    spread_db: float = 0
    #: With ``each``, the same for every date.
    scenes: dict[str, Scene] = learnt("variables", "dates", "each", "before", "after", default={})


@declare(
    FloodFit,
    VARIABLES,
    examples=("before.tif after.tif -o flood.tif --plot flood.png", "season/ --each -o flood.zarr"),
)
def flood(
    obj: "xr.Dataset | xr.DataArray",
    *,
    before: Annotated[
        Any, Option("Date, or START/STOP.", default="all earlier dates", parse=options.period)
    ] = None,
    after: options.After = None,
    each: Annotated[bool, Option("Map every date, or those of --after.", model=True)] = False,
    water_db: Annotated[
        float | None,
        Option("Level under which ground is water.", -200, 200, model=True, default="learnt"),
    ] = None,
    orbit: options.Orbit = None,
    var: options.Var = None,
    unit: options.Unit = None,
    mask: options.Mask = None,
    like: options.Like = None,
    tile: options.Tile = None,
    halo: options.Halo = None,
) -> "xr.Dataset":
    """Map the ground that was land before an event and is open water after it.

    The level of land is learnt from the scene, and each pixel's dry state from its earlier dates.

    Parameters
    ----------
    before, after
        A time label or a slice. By default ``after`` is the last date, and ``before`` all earlier
        dates of its orbit. Dates of other orbits are left out of ``before``.
    each
        Map every date, or only those of ``after``, against the dry state of its own orbit. That is
        learnt from all the dates, or from those of ``before``.
    water_db
        The level in dB, in the co-polarised or only variable, under which ground is water. Set it
        when a warning says that the scene cannot tell, as when all of it is flooded.
    orbit, var, unit, mask, like, tile, halo
        As for `decompose`.

    Returns
    -------
    xarray.Dataset
        ``change`` (flooded), ``valid``, ``score`` (dB past the hardest test), ``change_db``, the
        mean intensities ``before`` and ``after``, and ``water``: 0 land, 1 flooded, 2 water on both
        dates, 3 water before only. Lazy if the input is.

        With ``each``, ``change`` is all ground that was ever flooded. ``flooded`` and ``observed``
        are (time, y, x), ``change_time`` is the first wet date, and ``flooded_dates`` counts them.

    References
    ----------
    - Lauer and Togashi (2020). Détection de changements entre deux images satellitaires. They map
      floods by a threshold on the ratio, from which this model departs.

    Examples
    --------
    >>> import sarcd_xr
    >>> pair, truth = sarcd_xr.simulate.flood_pair()
    >>> pair.sarcd.flood().sarcd.evaluate(truth)["kappa"] > 0.9
    True
    """
    from sarcd_xr.detectors.common import base, periods, screening
    from sarcd_xr.detectors.flood import inundation, season

    fitting, stack = Fitting.current(), base.clean_stack(obj, var, unit, orbit)
    base.require_dates(stack, "flood")
    names = base.polarisations(stack)
    if each:
        return season.flood_each(fitting, stack, names)
    dates = periods.event_dates(stack[names[0]], before, after)
    fitting.values(
        inundation.MEASURED, partial(inundation.fit_scene, stack, names, dates, water_db)
    )
    fit = fitting.fit(**periods.dates_of(stack, dates))
    inundation.tell_water(fit, water_db)
    inputs = inundation.inputs(screening.without_interference(stack), list(fit.land), dates)
    grid = inundation.grid_of(stack, inputs, tile, halo)
    task = partial(inundation.flood_tile, fit, water_db, len(dates[0]))
    return base.mapped(task, inputs, _OF_ONE_DATE, stack[names[0]], grid, fit)
