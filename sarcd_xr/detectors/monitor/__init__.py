"""``monitor``: alerts from each new acquisition, through a state that is kept per pixel."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, cast

from sarcd_xr.detectors.common import options
from sarcd_xr.detectors.common.declaration import declare
from sarcd_xr.detectors.common.fits import GainFit
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.options import Option
from sarcd_xr.results.fit import Fit, learnt
from sarcd_xr.results.variables import CHANGE_DB, DATED, PENDING, SHARED, UP, WHITE, Variable

if TYPE_CHECKING:
    import xarray as xr

#: What the next update needs, beside the alerts. Dates are counted from the first.
STATE = {
    "level": Variable("state: mean log intensity, by orbit and polarisation", axis="series"),
    "level_dates": Variable("state: dates in each level", "uint8", axis="series"),
    "unrest": Variable("state: variance over that of the scene, by size", axis="size"),
    "sums": Variable("state: cumulative sum, by direction and size", axis="test"),
    "onset": Variable("state: date on which each sum left zero", "int16", axis="test"),
    "eve": Variable("state: date with data before that", "int16", axis="test"),
    "drift": Variable("state: mean of the latest residuals"),
    "seen": Variable("state: last date with data", "int16"),
    "judged": Variable("state: dates that were compared with a level", "uint8"),
    "alert_dates": Variable("state: dates in change_db", "uint8"),
    "former": Variable("state: level before any alert", axis="series"),
    "rebound": Variable("state: cumulative sum of a recovery"),
    "returned": Variable("state: date on which that sum left zero", "int16"),
}
#: What a state that has a mask needs too.
MASKED = {
    "watched": Variable("state: inside the mask", "bool"),
    "beyond": Variable("state: alerts outside the mask, where an update needs them", axis="alert"),
}
VARIABLES = SHARED | CHANGE_DB | STATE | MASKED
VARIABLES |= {
    "status": Variable(
        "state of the alert",
        "uint8",
        legend={"none": WHITE, "provisional": PENDING, "confirmed": UP},
        changes=("confirmed",),
        areas=True,
    ),
    "change_time": Variable("date on which the change was first seen", "time"),
    "confirm_time": Variable("date on which the alert was confirmed", "time"),
    "recovered_time": Variable("date from which a confirmed pixel was at its former level", "time"),
    "last_unchanged": DATED["last_unchanged"],
}


@dataclass(frozen=True)
class Orbit:
    """A viewing geometry: its direction and track as far as they are told, and its first date."""

    told: str
    first: str


@dataclass(frozen=True, kw_only=True)
class MonitorFit(Fit):
    #: The first moment that is monitored.
    start: str = learnt()
    #: Every date so far, and the number of its orbit.
    dates: tuple[str, ...] = ()
    orbit_of: tuple[int, ...] = ()
    orbits: tuple[Orbit, ...] = ()
    #: Whether passes with no track number are told apart by their time of day.
    by_clock: bool = False
    var: tuple[str, ...] = ()
    #: The polygons of ``area=`` as hexadecimal WKB, and then their CRS.
    area: tuple[str, ...] = ()
    #: The sampled windows, as top, bottom, left and right, and the log level of open water.
    boxes: tuple[tuple[int, ...], ...] = ()
    water: float = float("-inf")
    gain: dict[str, GainFit] = learnt(
        "variables", "dates", "start", "direction", "pool", "min_db", "normalize",
        default={}, by_variable=True,
    )  # fmt: skip
    #: By polarisation and for their mean: the variance (date, size) of unchanged ground, or 0.
    spread: dict[str, tuple[tuple[float, ...], ...]] = learnt(default={}, by_variable=True)

    @property
    def seen(self) -> tuple[str, ...]:
        return self.dates if "T" in self.start else ()


@declare(
    MonitorFit,
    VARIABLES,
    examples=("scenes/ --start 2024-01-01 -o alerts.zarr --new-alerts new.geojson",),
    combines_orbits=True,
)
def monitor(
    obj: "xr.Dataset | xr.DataArray",
    *,
    start: Annotated[
        Any,
        Option(
            "First date to monitor; earlier ones are history.",
            default="the middle one",
            parse=options.period,
            metavar="DATE",
            overrides=True,
        ),
    ] = None,
    state: Annotated[
        Any, Option("Alerts to go on from.", default="OUT", metavar="RESULT", is_state=True)
    ] = None,
    direction: options.Direction = "decrease",
    pool: options.Pool = None,
    min_db: Annotated[float, Option("Smallest change, in dB.", 0.01, 100, model=True)] = 1.5,
    normalize: options.Normalize = True,
    orbit: options.Orbit = None,
    var: options.Var = None,
    unit: options.Unit = None,
    mask: options.Mask = None,
    like: options.Like = None,
    tile: options.Tile = None,
    halo: options.Halo = None,
) -> "xr.Dataset":
    """Raise and confirm alerts date by date, and keep a state for the next acquisition.

    Each orbit and polarisation has its own level, and each date's weather is removed. Updating a
    state one date at a time gives exactly what one run over all the dates gives.

    Parameters
    ----------
    start
        The first moment to monitor. Earlier dates only teach what is usual; give ten or more. By
        default the first half of the dates is history.
    state
        An earlier result, or the path of its store. Only dates newer than it are read, and its
        options hold.
    direction
        ``"decrease"``, as for forest loss, ``"increase"`` or ``"both"``.
    pool
        Side of the widest neighbourhood whose evidence is added. Default 7.
    min_db
        Smallest change of a neighbourhood that is confirmed promptly. A pixel alone needs three
        times as much.
    normalize
        Remove each date's gain, so that weather over the whole scene is not a change.
    orbit
        The only orbit to use. By default all.
    var
        The only variable of a Dataset to use. By default all polarisations.
    unit
        ``"intensity"``, ``"amplitude"`` or ``"db"``. By default from the metadata.
    mask
        Where to raise alerts: polygons, or a raster on any grid that is not 0 there. Inside, they
        are those without it. A state remembers its mask, and refuses another.
    like
        An earlier result on the same dates, whose gains and options to reuse where they hold.
    tile, halo
        Side of a tile and of its overlap, in pixels. The tile does not affect the result.

    Returns
    -------
    xarray.Dataset
        ``status`` (0 none, 1 provisional, 2 confirmed), ``change`` (confirmed), ``change_time``
        (first seen), ``confirm_time``, ``recovered_time``, ``last_unchanged``, ``change_db``,
        ``score``, ``valid``, ``before``, ``after``, and the variables of the state. Lazy if the
        input or the state is.

    References
    ----------
    Page (1954), "Continuous inspection schemes", Biometrika 41.

    Examples
    --------
    >>> import sarcd_xr
    >>> stack = sarcd_xr.simulate.scatterer_series(shape=(64, 64), dates=20, looks=4.4)[0]
    >>> alerts = stack.isel(time=slice(19)).sarcd.monitor(start=stack.time[12], direction="both")
    >>> alerts = stack.isel(time=[19]).sarcd.monitor(state=alerts)
    >>> alerts.equals(stack.sarcd.monitor(start=stack.time[12], direction="both"))
    True
    """
    from sarcd_xr.algorithms import pooling
    from sarcd_xr.algorithms.series.cusum import Model
    from sarcd_xr.detectors.common import base
    from sarcd_xr.detectors.monitor import alerting, dates, normalisation

    fitting, past = Fitting.current(), None if state is None else MonitorFit.of(state)
    stack = base.clean_stack(obj, var, unit, None if past else orbit, past)
    signs = {"decrease": (-1,), "increase": (1,), "both": (-1, 1)}[direction]
    model = Model(pooling.sizes(fitting.default("pool", 7)), signs, float(min_db))
    stack, given = dates.until_now(stack), state
    if past:
        state = alerting.checked_state(state, past)
        fitting.is_continued = True
        fitting.mends(past.repairs)
        stack = dates.newer(stack, state, past, start, orbit)
    earlier = past or dates.opening(fitting, stack, obj)
    while stack.sizes["time"]:
        fit = dates.extended(earlier, stack)
        fitting.sees(fit.var, fit.dates)
        job = alerting.Job(model, fit, past, normalize, tuple(n for n in fit.var if n in stack))
        try:
            job = normalisation.weathered(fitting, job, stack, state)
            break
        except normalisation.BlankDates as blank:  # which are not used up
            stack = blank.rest(stack)
    else:
        return cast("xr.Dataset", given.copy())
    dates.warn_of_new_orbits(fit, earlier)
    grid = base.tile_grid(
        stack, tile, halo, layers=stack.sizes["time"] // 4 + 16, largest=512, margin=model.reach
    )
    return alerting.alerts(job, stack, state, grid)
