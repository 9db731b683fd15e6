"""What ``breaks`` measures on a sample of the scene."""

from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.algorithms import pooling
from sarcd_xr.algorithms.series import known_date, rules
from sarcd_xr.algorithms.speckle.looks import temporal_looks
from sarcd_xr.detectors.breaks import BreaksFit
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.gain import placed
from sarcd_xr.detectors.common.orbits import labels_of, orbit_groups, orbit_numbers
from sarcd_xr.detectors.common.periods import first_from
from sarcd_xr.detectors.common.sample import Sample
from sarcd_xr.errors import InputError, warn
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.stats.robust import mad_std, nan_quantiles

#: Fewer dates than this cannot show a pixel's own variability.
_FEWEST_ROBUST = 6
#: Ground that varies this many times more than speckle breaks the omnibus test's assumption.
_PLAINLY_MORE = 1.6
#: A user expects a step of this size to be found, and is told if it cannot be.
_PLAIN_STEP_DB = 5.0


def share_of(pfa: float, size: int, sizes: int) -> float:
    """The sizes share ``pfa`` equally, and one false alarm of a wider one flags several pixels."""
    return pfa / sizes / size


def limits_of(
    method: str, sizes: tuple[int, ...], min_db: float | None, min_duration: int | None
) -> dict[str, Any]:
    """The fields of the fit that say how small and how brief a change may be."""
    numbers, is_robust = rules.BREAKS, method == "robust"
    least = numbers.passing_db * is_robust if min_db is None else min_db
    by_size = {str(size): numbers.pooled_db if size > 1 else numbers.lone_db for size in sizes}
    shortest = min_duration or (numbers.shortest if is_robust else 1)
    return {
        "min_db": by_size if min_db is None and sizes[1:] else dict.fromkeys(by_size, least),
        "passing_db": least,
        "min_duration": shortest,
        "shortest_dip": min_duration or min(numbers.shortest_dip, shortest),
    }


def checked_dates(stack: xr.Dataset, method: str, min_duration: int, at: Any) -> int | None:
    """Raise if the dates are too few. For a known date, give the index of the first after it."""
    base.require_dates(stack, "breaks")
    dates, longest = stack.sizes["time"], max(map(len, orbit_groups(stack)))
    if longest < 2:
        raise InputError("breaks compares dates within an orbit, and no orbit has two. Add dates.")
    if at is not None:
        index = first_from(stack, "at", at)
        if not any(group[0] < index <= group[-1] for group in orbit_groups(stack)):
            raise InputError(
                f"at={at!r} needs a date before it and one from it on, of one orbit. The series "
                f"runs from {stack['time'].values[0]} to {stack['time'].values[-1]}."
            )
        return index
    if method == "robust" and (dates < _FEWEST_ROBUST or longest < 3):
        raise InputError(
            f"method='robust' needs at least {_FEWEST_ROBUST} dates, 3 of them from one orbit, to "
            f"learn how a pixel varies, and got {dates}. Use method='omnibus', which works from 2."
        )
    if dates < 2 * min_duration:
        raise InputError(
            f"min_duration={min_duration} needs at least {2 * min_duration} dates and got {dates}. "
            "Lower it; it counts dates, not days."
        )
    return None


def fit_scene(
    fitting: Fitting[BreaksFit], sample: Sample, sizes: tuple[int, ...], at: int | None
) -> BreaksFit:
    """The gains, the looks and the law of unchanged ground."""
    stack, given, names = sample.stack, fitting.given, sample.with_data()
    orbit, longest = orbit_numbers(stack), max(orbit_groups(stack), key=len)
    gain = None
    if given["normalize"]:
        gain = {n: placed(g, stack[n]) for n, g in fitting.each("gain", names, sample.gain).items()}
    fitting.note(var=names, gain=gain)
    looks = fitting.value(
        "looks", lambda: temporal_looks(sample.pixels(names[0])[longest]), given["looks"]
    )
    logs, fit = cache(lambda: sample.logs(gain or dict.fromkeys(names))), fitting.fit()
    if given["method"] == "omnibus":
        excess = fitting.value("excess", lambda: sample.excess(logs(), looks))
        if excess > _PLAINLY_MORE:
            warn(
                f"method='omnibus' assumes independent speckle of {looks:.3g} looks, but this "
                f"ground varies {excess:.1f} times as much, so far more than pfa will be flagged. "
                "Use the default method='robust'."
            )
    elif at is None:
        measure = partial(sample.autocorrelation, shortest=fit.min_duration, dip=fit.shortest_dip)
        fitting.value("memory", lambda: {str(n): measure(logs(), n) for n in sizes})
        if sizes[1:]:
            fitting.value("patchiness", lambda: _patchiness(logs(), stack, sizes[-1]))
    else:
        fitting.value("spread", lambda: {str(n): _spread(logs(), orbit, n, at) for n in sizes})
        fitting.note(smallest_db=_smallest_db(fitting.fit(), orbit, at, given["pfa"]))
    return fitting.fit()


def _smallest_db(fit: BreaksFit, orbit: np.ndarray, at: int, pfa: float) -> float:
    """The smallest step at a known date that any size can see. Warn if that is large."""
    seen = {
        size: known_date.smallest_step(
            known_date.Spread(*spread), orbit, at, share_of(pfa, int(size), len(fit.spread))
        )
        for size, spread in fit.spread.items()
    }
    if (least := min(seen.values())) > _PLAIN_STEP_DB:
        warn(
            f"At this date only a step of {least:.1f} dB or more can be seen, because unchanged "
            "ground varies so much between these images. Smaller changes are missed. Give more "
            "dates, raise pfa, or use threshold."
        )
    return round(min(max(db, fit.min_db[size]) for size, db in seen.items()), 2)


def _blurred(windows: list[np.ndarray], size: int) -> np.ndarray:
    """The logs (polarisation, time, pixel) of the neighbourhoods of one size."""
    means = [pooling.blurred(window, size) for window in windows]
    return np.concatenate([mean.reshape(*mean.shape[:2], -1) for mean in means], axis=2)


def _spread(windows: list[np.ndarray], orbit: np.ndarray, size: int, at: int) -> known_date.Spread:
    return known_date.fit_spread(np.exp(_blurred(windows, size)), orbit, at)


def _patchiness(windows: list[np.ndarray], stack: xr.Dataset, size: int) -> dict[str, float]:
    logs = np.ascontiguousarray(_blurred(windows, size)[..., ::size].swapaxes(0, 1))
    for dates in orbit_groups(stack):
        logs[dates] -= nan_quantiles(logs[dates], [0.5])[0]
    pixels = logs.transpose(2, 0, 1)
    spread = np.fmax.reduce(mad_std(pixels - nan_quantiles(pixels, [0.5])[0]), axis=1, initial=0)
    return dict(zip(labels_of(stack["time"].values), (DB_PER_LOG * spread).round(2), strict=True))
