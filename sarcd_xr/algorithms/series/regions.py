"""Breaks that only a neighbourhood shows, and the pixels that belong to them.

Each size of neighbourhood is tested as a pixel would be. A pixel near a flagged one is offered its
breaks, and takes them if it made at least half of that jump itself. So a region keeps its outline,
and one strong pixel gives its neighbours nothing.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from sarcd_xr._jit import kernel
from sarcd_xr.algorithms import pooling
from sarcd_xr.algorithms.series import rules, segments
from sarcd_xr.algorithms.series.breaks import Settings, just_under, maps_of, search
from sarcd_xr.algorithms.series.scan import VARIANCE_FLOOR
from sarcd_xr.stats import DB_PER_LOG
from sarcd_xr.stats.boxes import box_max, known_mean
from sarcd_xr.stats.half_height import half_height_log_odds
from sarcd_xr.stats.robust import MEAN_DIFFERENCE_PER_STD

#: Gives the logs (polarisation, time, y, x) of some rows of a tile.
Rows = Callable[[int, int], np.ndarray]
#: Gives the logs (polarisation, time, pixel) of some pixels, by their flat indices.
Pixels = Callable[[np.ndarray], np.ndarray]
#: A tile is worked through in strips of about this many values, which bounds the copies.
_STRIP_VALUES = 2**21


class Seeds(NamedTuple):
    """For each pixel, the flagged neighbourhood with the best score; flat over the tile."""

    score: np.ndarray
    cuts: np.ndarray
    #: As `segments.largest` gives them.
    spans: np.ndarray
    jumps: np.ndarray


def reach(widest: int) -> int:
    """How far away a pixel can still matter to another."""
    return 0 if widest == 1 else 2 * pooling.blur_reach(widest) + pooling.ROUNDS


def _strips(shape: tuple[int, ...], least: int = 1) -> list[tuple[int, int]]:
    rows = max(least, _STRIP_VALUES // (shape[0] * shape[1] * shape[3]))
    return [(top, min(top + rows, shape[2])) for top in range(0, shape[2], rows)]


@kernel
def _log_odds(
    logs: np.ndarray, orbit: np.ndarray, spans: np.ndarray, sizes: np.ndarray, needed: np.ndarray
) -> np.ndarray:
    """That each pixel made its offered jump, not none. ``needed`` is the halfway point."""
    odds, orbits = np.empty(len(spans)), segments.orbit_count(orbit)
    for pixel in range(len(spans)):
        start, cut, stop = spans[pixel, 0], spans[pixel, 1], spans[pixel, 2]
        own = variance = length = 0.0
        for size in sizes[pixel]:
            length += size * size
        odds[pixel], length = -np.inf, np.sqrt(length)
        for pol in range(len(logs)):
            jump = weights = rough = pairs = 0.0
            for group in range(orbits):
                early = late = before = after = 0.0
                previous, previous_date = np.nan, 0
                for t in range(logs.shape[1]):
                    value = logs[pol, t, pixel]
                    if orbit[t] == group and value == value:
                        if start <= t < cut:
                            early, before = early + value, before + 1
                        elif cut <= t < stop:
                            late, after = late + value, after + 1
                        if previous == previous and not previous_date < cut <= t:
                            rough, pairs = rough + abs(value - previous), pairs + 1
                        previous, previous_date = value, t
                if before and after:
                    weight = before * after / (before + after)
                    jump, weights = (
                        jump + weight * (late / after - early / before),
                        weights + weight,
                    )
            if weights:
                share = sizes[pixel, pol] / length
                noise = (rough / pairs / MEAN_DIFFERENCE_PER_STD if pairs else needed[pixel]) ** 2
                own += share * jump / weights
                variance += share * share * (noise / weights + VARIANCE_FLOOR)
        if variance:
            odds[pixel] = half_height_log_odds(own, needed[pixel], variance)
    return odds


@kernel
def _sources(
    score: np.ndarray, names: np.ndarray, sizes: np.ndarray, radius: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's seed, which is near and scores well, and the largest jump of those nearby."""
    height, width = score.shape
    source, peak = np.full(score.shape, -1, np.int64), np.zeros(score.shape)
    for i in range(height):
        for j in range(width):
            if names[i, j]:
                best = 0.0
                for y in range(max(i - radius, 0), min(i + radius + 1, height)):
                    for x in range(max(j - radius, 0), min(j + radius + 1, width)):
                        distance = (y - i) ** 2 + (x - j) ** 2
                        if distance > radius * radius:
                            continue
                        peak[i, j] = max(peak[i, j], sizes[y, x])
                        value = score[y, x] / (2 + distance)
                        if value > best:
                            best, source[i, j] = value, y * width + x
    return source, peak


@kernel
def _on_dates_with_data(cuts: np.ndarray, seen: np.ndarray) -> None:
    """Move each break (pixel, time) to the pixel's next date with data, if it has one before."""
    for pixel in range(len(cuts)):
        begun = waiting = False
        for t in range(cuts.shape[1]):
            waiting |= cuts[pixel, t]
            cuts[pixel, t] = waiting and begun and seen[t, pixel]
            if seen[t, pixel]:
                begun, waiting = True, False


def rehearse() -> None:
    """Compile what joins pixels to their neighbourhoods."""
    logs, orbit, cuts = (
        np.empty((1, 2, 0), np.float32),
        np.zeros(2, np.int64),
        np.empty((0, 2), bool),
    )
    spans, jumps = segments.largest(logs, orbit, cuts)
    segments.describe(logs, orbit, cuts, 0, 1)
    _on_dates_with_data(cuts, np.empty((2, 0), bool))
    _sources(plane := np.zeros((1, 1)), plane > 0, plane, 1)
    _log_odds(logs, orbit, spans, jumps, np.empty(0))
    pooling.members(plane.astype(np.uint64), plane)


def _flat(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values).reshape(*values.shape[:2], -1)


def _is_weather(
    logs: np.ndarray, orbit: np.ndarray, cuts: np.ndarray, jumps: np.ndarray, settings: Settings
) -> np.ndarray:
    """Whether a level came back, and strayed no further than seasons or patchy rain take it."""
    _, first, last = segments.describe(logs, orbit, cuts, 0, len(orbit))[0]
    start, stop = cuts.argmax(axis=1), len(orbit) - 1 - cuts[:, ::-1].argmax(axis=1)
    came_back = (stop > start) & (
        DB_PER_LOG * np.abs(np.log(last / first)) < settings.passing_db / 2
    )
    rain = rules.BREAKS.patchy * np.r_[0, np.cumsum(settings.patchiness or 0.0 * orbit)]
    rain = (rain[stop] - rain[start]) / np.maximum(stop - start, 1)
    least = np.where(stop - start > rules.BREAKS.longest_dip, settings.passing_db, rain)
    return np.asarray(came_back & (DB_PER_LOG * np.abs(jumps).max(axis=1, initial=0) < least))


def _tested(
    rows: Rows,
    shape: tuple[int, ...],
    orbit: np.ndarray,
    tests: Mapping[int, Settings],
    pfa: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Seeds]:
    """Each pixel's own score and breaks, its best pooled score, its mean, and the seeds."""
    (pols, dates, height, width), half = shape, pooling.blur_reach(max(tests))
    score, evidence = np.empty(height * width), np.zeros(height * width)
    cuts, mean = np.zeros((score.size, dates), bool), np.empty(score.size, np.float32)
    seeds = Seeds(
        np.zeros(score.size),
        np.zeros(cuts.shape, bool),
        np.zeros((score.size, 3), np.int64),
        np.zeros((score.size, pols)),
    )
    for top, bottom in _strips(shape, 8 * half):
        first = max(top - half, 0)
        logs, inner = rows(first, min(bottom + half, height)), np.s_[top - first : bottom - first]
        levels, part = pooling.levels_of(logs) if half else None, slice(top * width, bottom * width)
        for size, settings in tests.items():
            # Scores count from the whole pfa, of which each size has a share (Bonferroni).
            share = np.log10(settings.pfa / pfa)
            means = _flat(pooling.blurred(logs, size, inner, levels))
            if size == 1:
                found, flagged, breaks = search(means, orbit, settings)
                mean[part] = known_mean(np.exp(means[0]))
                score[part], cuts[part][flagged] = found + share, breaks
                continue
            rival = seeds.score[part] - share
            found, flagged, breaks = search(means, orbit, settings, rival)
            evidence[part] = np.fmax(evidence[part], found + share)
            seen = means.take(flagged, axis=2)
            told = (found[flagged] + share, breaks, *segments.largest(seen, orbit, breaks))
            counts = ~_is_weather(seen, orbit, breaks, told[3], settings)
            for kept, new in zip(seeds, told, strict=True):
                kept[part][flagged[counts]] = new[counts]
    return score, cuts, evidence, mean, seeds


def _parts(pixels: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
    """So few pixels at a time that their logs take no more room than a strip's."""
    return np.array_split(pixels, 1 + pixels.size * shape[0] * shape[1] // _STRIP_VALUES)


def _joining(
    pixels: Pixels,
    shape: tuple[int, ...],
    orbit: np.ndarray,
    seeds: Seeds,
    radius: int,
    inflation: float,
) -> np.ndarray:
    """For each pixel, the flat index of the seed whose breaks it takes, or -1."""
    plane, sizes = shape[2:], np.sqrt(np.einsum("ij,ij->i", seeds.jumps, seeds.jumps))
    near = box_max(seeds.score.reshape(plane), 2 * radius + 1) > 0
    source, peak = (
        v.ravel() for v in _sources(seeds.score.reshape(plane), near, sizes.reshape(plane), radius)
    )
    odds = np.full(source.size, -np.inf)
    for at in _parts(np.flatnonzero(source >= 0), shape):
        # Beside a far stronger change, a region is still judged by its own size.
        needed = np.minimum(rules.BREAKS.half * peak[at], sizes[source[at]])
        spans, jumps = seeds.spans[source[at]], seeds.jumps[source[at]]
        odds[at] = _log_odds(pixels(at), orbit, spans, jumps, needed)
    joins = pooling.members(
        (source >= 0).reshape(plane).astype(np.uint64), odds.reshape(plane) / inflation
    )
    return np.where(joins.ravel(), source, -1)


def find_breaks(
    rows: Rows,
    pixels: Pixels,
    shape: tuple[int, ...],
    orbit: np.ndarray,
    tests: Mapping[int, Settings],
    pfa: float,
    sign: int = 0,
    most: int | None = None,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The maps of `breaks.maps_of` for a tile of this ``shape``, and all its breaks (y, x, time).

    ``tests`` holds the settings of each size, from 1 on.
    """
    score, cuts, evidence, mean, seeds = _tested(rows, shape, orbit, tests, pfa)
    threshold, has_breaks = -np.log10(pfa), np.zeros(score.size, bool)
    has_breaks[np.flatnonzero(cuts) // shape[1]] = True
    if seeds.score.any():
        radius = pooling.blur_reach(max(tests))
        source = _joining(pixels, shape, orbit, seeds, radius, tests[1].serial.inflation)
        # A pixel keeps its own breaks if it shows them more clearly than its neighbourhood.
        takes = (source >= 0) & ~(has_breaks & (score >= seeds.score[source])) & (score == score)
        cuts[takes], has_breaks[takes] = seeds.cuts[source[takes]], True
    strips = []
    for part in np.array_split(
        np.arange(score.size), len(_parts(np.flatnonzero(has_breaks), shape))
    ):
        changed = np.flatnonzero(has_breaks[part])
        logs, moved = pixels(part[changed]), cuts[part[changed]]
        _on_dates_with_data(moved, np.asarray(~np.isnan(logs).all(axis=0)))
        cuts[part[changed]] = moved
        strips.append(maps_of(logs, changed, moved, orbit, score[part], mean[part], sign, most))
    out = {name: np.hstack([strip[name] for strip in strips]) for name in strips[0]}
    best = np.maximum(score, evidence) if len(tests) > 1 else score
    over, under = ~out["change"] & (best > threshold), out["change"] & (best <= threshold)
    best[over] = just_under(threshold, best[over])
    # The rim of a region ranks just above the threshold, in its own order.
    best[under] = threshold + 0.01 * np.maximum(best[under], 0) + 1e-4
    maps = {name: values.reshape(shape[2:]) for name, values in (out | {"score": best}).items()}
    return maps, cuts.reshape(*shape[2:], -1)
