"""The screening of a call's sample, between cleaning and fitting. Every detector passes it.

Fill values and floors are mended in the sample, and through the fit in every tile. So is
interference, if another polarisation is free of it. The rest is told in one warning.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sarcd_xr.algorithms import screening
from sarcd_xr.detectors.common.base import intensity
from sarcd_xr.detectors.common.fitting import Fitting
from sarcd_xr.detectors.common.orbits import labels_of, orbit_numbers
from sarcd_xr.detectors.common.registration import label, listed
from sarcd_xr.errors import InputError, warn
from sarcd_xr.io.clean.orbits import mixed_tracks
from sarcd_xr.tiling.grid import Box
from sarcd_xr.tiling.sample import Windows, read_boxes, sample_boxes, sample_windows, spread_boxes
from sarcd_xr.tiling.sources import Array, positionwise, take

_log = logging.getLogger("sarcd_xr")
_CO_POLARISED = {"vh": "vv", "hv": "hh"}
#: By variable, the same windows (time, y, x).
Images = Mapping[str, Sequence[np.ndarray]]


class Flaw(NamedTuple):
    name: str
    #: For each date, whether it has it.
    dates: np.ndarray
    cause: str
    #: What the user can do, or nothing if it is mended.
    advice: str = ""


class Findings(NamedTuple):
    flaws: list[Flaw]
    repairs: list[screening.Repair]


def _heaps(images: Images) -> Findings:
    everything = [window for own in images.values() for window in own]
    if not screening.is_calibrated(everything):
        return Findings([], [])
    repairs, flaws = screening.fills(everything), []
    rest = {n: [screening.repaired(repairs, w) for w in own] for n, own in images.items()}
    repairs += max(map(screening.floors, rest.values()))
    for low, high, value in repairs:
        cause = f"a fill value of {10 * np.log10(high):.0f} dB, which is left out"
        if value is not None:
            cause = f"a floor under {10 * np.log10(high):.0f} dB, which is held at the noise"
        for name, own in (rest if value else images).items():
            counts = sum(((w >= low) & (w <= high)).sum(axis=(1, 2)) for w in own)
            flaws.append(Flaw(name, np.asarray(counts) >= screening.RULES.fewest, cause))
    return Findings(flaws, repairs)


def _by_date(images: Images, times: Sequence[Any], orbits: np.ndarray) -> Iterator[Flaw]:
    levels = {name: screening.block_levels(own) for name, own in images.items()}
    rises = {name: screening.rises(own, orbits) for name, own in levels.items()}
    stripes = {name: screening.striped(own, rises[name]) for name, own in levels.items()}
    drop = "leave the date out with .drop_sel(time=...)"
    for name, own in images.items():
        main = _CO_POLARISED.get(name, "")
        rim = screening.dark_edges(own, levels[name])
        if main not in images and screening.is_calibrated(own):
            rim |= screening.rims(levels[name], bool(main))
        cause = "a dark rim, such as border noise, which will look like change"
        yield Flaw(name, rim, cause, f"Keep the ground inside it with area=, or {drop}")
        if main in images:
            alone = screening.jammed(levels[name], levels[main], rises[name], rises[main])
            alone |= stripes[name] & ~stripes[main]
            yield Flaw(name, alone, f"interference, so that {main} alone is used")
        elif main or len(times) > 2:  # in a pair, any band that became brighter would be one
            advice = f"Choose another polarisation with var=, or {drop}"
            yield Flaw(name, stripes[name], "a bright stripe, which may be interference", advice)
    name, own = next(iter(images.items()))
    firsts = screening.repeats(own)
    copies = firsts != np.arange(len(firsts))
    cause = f"the same image as an earlier date, such as {label(times[firsts[copies.argmax()]])}"
    yield Flaw(
        name, copies, f"{cause}, and a repeated image counts as new evidence", drop.capitalize()
    )


def findings(images: Images, times: Sequence[Any], orbits: np.ndarray) -> Findings:
    """What is wrong with the dates of some windows."""
    images = {name: [intensity(window) for window in own] for name, own in images.items()}
    flaws, repairs = _heaps(images)
    fills = [repair for repair in repairs if repair[2] is None]
    images = {name: [screening.repaired(fills, w) for w in own] for name, own in images.items()}
    flaws += _by_date(images, times, orbits)
    return Findings([flaw for flaw in flaws if flaw.dates.any()], repairs)


def slivers(name: str, shares: np.ndarray) -> Flaw:
    """From the share of some ground on which each date has data."""
    dates = (shares > 0) & (shares < screening.RULES.sliver * shares.max())
    share = shares[dates].max(initial=0) / max(shares.max(), 1e-9)
    cause = f"data that cover only {share:.0%} of the ground, so the rest is not mapped"
    return Flaw(name, dates, cause, "Choose other dates with before= and after=")


def screened(
    images: Images,
    times: Sequence[Any] | np.ndarray,
    orbits: Any = None,
    more: Sequence[Flaw] = (),
    blanks: bool = True,
) -> dict[str, list[np.ndarray]]:
    """The windows, mended as the tiles will be. Unless it ``blanks`` interference, that is told."""
    orbits = np.zeros(len(times)) if orbits is None else np.asarray(orbits)
    (flaws, repairs), fitting, told = findings(images, list(times), orbits), Fitting.current(), []
    fitting.mends(repairs)
    repairs = list(fitting.mended("repairs"))
    mended = {name: [mend(repairs, window) for window in own] for name, own in images.items()}
    jammed = []
    for name, dates, cause, advice in [*flaws, *(flaw for flaw in more if flaw.dates.any())]:
        if cause.startswith("interference") and blanks:
            jammed += [(name, time) for time in labels_of(np.asarray(times)[dates])]
            mended[name] = [_blanked(dates, window, (0,)) for window in mended[name]]
        elif cause.startswith("interference"):
            cause, advice = "interference", f"Pass var={_CO_POLARISED[name]!r} to do without it"
        text = f"On {listed([*map(label, compress(times, dates))])}, {name} has {cause}."
        if advice:
            told.append(f"{text} {advice}.")
        else:
            _log.info("Screening: %s", text)
    if (stack := fitting.stack) is not None and not fitting.is_continued:
        used = np.isin(labels_of(stack["time"].values), labels_of(np.asarray(times)))
        told += filter(None, [mixed_tracks(stack["time"].values, orbit_numbers(stack), used)])
    fitting.mends((), jammed)
    if told:
        warn(" ".join(told))
    return mended


def mend(repairs: Sequence[Any], window: np.ndarray) -> np.ndarray:
    return window if window.dtype.kind == "c" else screening.repaired(repairs, window)


def _blanked(dates: np.ndarray, values: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
    own = dates[corner[0] : corner[0] + len(values), None, None]
    return np.where(own, values.dtype.type(np.nan), values) if own.any() else values


def without_interference(stack: xr.Dataset) -> xr.Dataset:
    """The stack with no data in the images that the screening, or that of ``like=``, left out."""
    jammed, labels = Fitting.current().mended("jammed"), labels_of(stack["time"].values)
    for name in {name for name, _ in jammed} & set(stack):
        dates = np.isin(labels, [time for own, time in jammed if own == name])
        data = positionwise(stack[name].data, partial(_blanked, dates))
        stack = stack.assign({name: stack[name].copy(deep=False, data=data)})
    return stack


def has_data(series: xr.DataArray, dates: Any) -> bool:
    try:
        return bool(sample_windows([take(series.data, dates)], size=256, count=2, least=1))
    except InputError:
        return False


def why_blank(name: str, times: Any) -> str:
    """What dates have, on which this variable of the call's stack has nothing."""
    stack = Fitting.current().stack
    if stack is not None:
        dates = np.flatnonzero(np.isin(stack["time"].values, times))
        others = [str(n) for n, own in stack.items() if n != name and has_data(own, dates)]
        if others:
            return (
                f"is in the polarisation {' and '.join(others).upper()} and not in {name.upper()} "
                f"(pass var={others[0]!r} to map it)"
            )
    return "has no data"


def sample_periods(
    name: str, periods: Sequence[Array], dates: Mapping[str, Any], size: int, count: int
) -> tuple[list[Box], list[Windows], Flaw]:
    """Windows where both periods have data, and the dates of one that is a sliver."""
    ends = dates["before"], dates["after"]
    try:
        boxes, pairs = map(list, zip(*sample_boxes(periods, size=size, count=count), strict=True))
    except InputError:
        for times in ends:
            if (why := why_blank(name, times)) != "has no data" and not _has(name, times):
                raise InputError(f"{label(times[0])} {why}. Or choose other dates.") from None
        raise
    fair, seen = list(islice(spread_boxes(periods[0].shape, size, 0), 24)), pairs
    if len(boxes) > 1 and boxes[: len(fair)] != fair[: len(boxes)]:  # some were passed over
        seen = [pair for pair in read_boxes(periods, fair, keep_empty=True) if pair]
    covers = np.sum([[np.isfinite(w[:, ::4, ::4]).any(0).sum() for w in p] for p in seen], axis=0)
    # The windows with data show that neither period is empty.
    return boxes, pairs, slivers(name, np.repeat(covers + 0.5, list(map(len, ends))))


def _has(name: str, times: Any) -> bool:
    series = Fitting.current().stack[name]
    return has_data(series, np.flatnonzero(np.isin(series["time"].values, times)))


def screened_periods(
    name: str, periods: Sequence[Array], dates: Mapping[str, Any], size: int, count: int
) -> list[Windows]:
    """`sample_periods` of one variable, `screened`."""
    _, pairs, sliver = sample_periods(name, periods, dates, size, count)
    times, joined = [*dates["before"], *dates["after"]], [*map(np.concatenate, pairs)]
    own = screened({name: joined}, times, more=[sliver])[name]
    return [np.split(window, [len(dates["before"])]) for window in own]


def screened_images(
    windows: Sequence[Windows], sensors: Sequence[str], dates: Mapping[str, Any]
) -> list[Windows]:
    """The same for separate images (band, y, x). Radar ones are screened by their first band."""
    radar = [n for n, sensor in enumerate(sensors) if sensor == "sar"]
    if not radar:
        return list(windows)
    times = [f"image {n + 1}" for n in radar]
    if len(dates.get("after", ())):
        times = [label(dates[period][0]) for period in ("before", "after")]
    screened({"the radar": [np.stack([own[n][0] for n in radar]) for own in windows]}, times)
    repairs = Fitting.current().mended("repairs")
    return [[mend(repairs, w) if n in radar else w for n, w in enumerate(own)] for own in windows]
