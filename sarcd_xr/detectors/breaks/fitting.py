"""What ``breaks`` measures on a sample of the scene."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from sarcd_xr.algorithms import pooling
from sarcd_xr.algorithms.series import known_date, memory
from sarcd_xr.algorithms.speckle.looks import temporal_looks
from sarcd_xr.detectors.breaks import BreaksFit
from sarcd_xr.detectors.common import base
from sarcd_xr.detectors.common.gain import Gain, SeriesSample, fit_gain, logs_of, with_data
from sarcd_xr.detectors.common.orbits import orbit_groups, orbit_numbers
from sarcd_xr.detectors.common.periods import first_from
from sarcd_xr.errors import InputError, warn

#: Fewer dates than this cannot show a pixel's own variability.
_FEWEST_ROBUST = 6
#: Ground that varies this many times more than speckle breaks the omnibus test's assumption.
_PLAINLY_MORE = 1.6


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
    stack: xr.Dataset,
    earlier: BreaksFit | None,
    looks: float | None,
    normalize: bool,
    method: str,
    sizes: tuple[int, ...],
    shortest: int,
    at: int | None,
) -> BreaksFit:
    """The gains, the looks and the law of unchanged ground. Reads only for what is missing."""
    groups, known = orbit_groups(stack), (earlier.gain if earlier else None) or {}
    looks, empty = looks or (earlier.looks if earlier else None), earlier.empty if earlier else ()
    names = sorted(map(str, stack.data_vars), key=lambda name: name not in ("vv", "hh"))
    samples = {n: SeriesSample(stack[n]) for n in [n for n in names if n not in empty] or names}
    if looks is None or (normalize and not known):
        samples = with_data(samples)
        empty = tuple(name for name in names if name not in samples)
    gain = {
        name: fit_gain(sample, groups, base.fit_of(known, name, len(samples)))
        for name, sample in samples.items()
        if normalize
    }
    looks = looks or temporal_looks(next(iter(samples.values())).pixels[max(groups, key=len)])
    fit = BreaksFit(var=tuple(samples), empty=empty, looks=looks, gain=gain or None)
    next(iter(samples.values())).check_registration(read=not earlier)
    gains = [Gain(gain[name]) if gain else None for name in samples]
    if method == "omnibus":
        if not earlier:
            _check_speckle(logs_of(list(samples.values()), gains), orbit_numbers(stack), looks)
        return fit
    stored: dict[str, Any] = {} if not earlier else earlier.memory if at is None else earlier.spread
    if earlier and not stored and at is None and sizes == (1,) and not earlier.spread:
        # Release 0.1.0 took dates to be independent.
        return fit
    if missing := [size for size in sizes if str(size) not in stored]:
        windows, orbit = logs_of(list(samples.values()), gains), orbit_numbers(stack)
        stored = stored | {str(size): _null(windows, orbit, size, shortest, at) for size in missing}
    return replace(fit, memory=stored) if at is None else replace(fit, spread=stored)


def _null(
    windows: list[np.ndarray], orbit: np.ndarray, size: int, shortest: int, at: int | None
) -> Any:
    if at is None:
        return memory.fit_memory(windows, orbit, size, shortest)
    means = ([pooling.pooled(pol, size) for pol in window] for window in windows)
    pixels = np.concatenate([np.reshape(m, (len(m), len(orbit), -1)) for m in means], axis=2)
    return known_date.fit_spread(np.exp(pixels), orbit, at)


def _check_speckle(windows: list[np.ndarray], orbit: np.ndarray, looks: float) -> None:
    excess = memory.excess_over_speckle(windows, orbit, looks)
    if excess > _PLAINLY_MORE:
        warn(
            f"method='omnibus' assumes independent speckle of {looks:.3g} looks, but this ground "
            f"varies {excess:.1f} times as much, so far more than pfa will be flagged. Use the "
            "default method='robust'."
        )
