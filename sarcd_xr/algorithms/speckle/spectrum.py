"""The spectrum of single-look complex images: finding its centre, and moving that to zero.

Real and imaginary parts are independent only if the spectrum is centred. Its centre along an axis
is the phase of the correlation between neighbouring lines. Sentinel-1 IW sweeps it at a steady
rate and starts again with each burst, so the model is one slope and an offset for each piece.

A centroid is ``{"y": sweep, "x": sweep}``. A sweep is ``None`` if no centre could be measured, else
``slope`` (cycles per pixel per line) and ``pieces``. From its ``start`` on, a piece has the centre
``frequency + slope * t + (tilt + twist * t) * (u - across)``, where ``t`` counts lines from its
``middle`` and ``u`` is the coordinate on the other axis.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from sarcd_xr.errors import InputError

DopplerCentroid = dict[str, Any]
Sweep = dict[str, Any] | None

_TURN = 2 * np.pi
#: Lines in a stretch of the slope search: far fewer than in a burst.
_STRETCH = 128
#: Lines in a piece at most: more than in a burst. It keeps the search for pieces linear in time.
_LONGEST = 2048
#: The log-likelihood that a further parameter must gain.
_EVIDENCE = 12.0
#: A shift of the centre, in cycles per pixel, too small to be worth a tilt.
_NEGLIGIBLE = 0.02
#: A tilt leaves a seam in the phase at both ends, so it is kept for pieces that may be bursts.
_SHORTEST_TILTED = 512


def _has_data(image: np.ndarray) -> np.ndarray:
    return np.asarray(np.isfinite(image) & (image != 0))


def _neighbour_products(strips: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each line's product with the next, summed by (strip, line), and each line's number of terms.

    Dark water shows noise and ambiguities, centred elsewhere, so brighter ground has more say. The
    weights are capped against point targets, and have a mean square of one in every line.
    """
    image = np.concatenate(strips, axis=1)
    image = np.where(_has_data(image), image, 0).astype(np.complex128)
    terms = image[1:] * image[:-1].conj()
    size = np.abs(terms)
    weights = np.minimum(size, np.quantile(size[size > 0], 0.75) if size.any() else 0)
    counts = (size > 0).sum(axis=1)
    scale = size * np.sqrt((weights**2).sum(axis=1) / np.maximum(counts, 1))[:, None]
    terms *= weights / np.where(scale > 0, scale, 1)
    starts = np.cumsum([0, *(strip.shape[1] for strip in strips[:-1])])
    return np.add.reduceat(terms, starts, axis=1).T, counts


def _rough_slope(products: np.ndarray, counts: np.ndarray) -> float | None:
    """The peak of the products' periodogram, unless white speckle could have made it."""
    padding = (0, -len(products) % _STRETCH)
    terms = np.pad(counts, padding).reshape(-1, _STRETCH).sum(axis=1)
    stretches = np.pad(products, padding).reshape(-1, _STRETCH)[terms > 0]
    spectra = np.abs(np.fft.fft(stretches, 32 * _STRETCH)) ** 2
    power = (spectra / terms[terms > 0, None]).sum(axis=0)
    # For white speckle the power is a sum of unit exponentials, one for each stretch.
    if power.max() < len(stretches) + 5 * np.sqrt(len(stretches)) + _EVIDENCE:
        return None
    return float(np.fft.fftfreq(len(power))[power.argmax()])


def _level_and_noise(flat: np.ndarray) -> tuple[float, float]:
    """The modulus of a slowly varying series, and the variance of its noise."""
    seen = flat[flat != 0]
    power = float(np.mean(np.abs(seen) ** 2))
    # Adjacent products share a line, so their noise is alike.
    noise = float(np.mean(np.abs(seen[3:] - seen[:-3]) ** 2)) / 2 if len(seen) > 3 else power
    return float(np.sqrt(max(power - noise, power / 100))), max(noise, power * 1e-6)


def _partition(flat: np.ndarray) -> list[slice]:
    """The best division of a series into runs of constant phase, by dynamic programming."""
    level, noise = _level_and_noise(flat)
    # The noise counts twice, being correlated.
    # The second term stops a wide, nearly noiseless sample from buying pieces for tiny steps.
    penalty = _EVIDENCE * noise / level + level / 10
    total = np.concatenate([[0], np.cumsum(flat)])
    score, previous = np.zeros(len(total)), np.zeros(len(total), int)
    for end in range(1, len(total)):
        first = max(end - _LONGEST, 0)
        scores = score[first:end] + np.abs(total[end] - total[first:end])
        best = int(scores.argmax())
        score[end], previous[end] = scores[best] - penalty, first + best
    edges = [len(flat)]
    while edges[-1]:
        edges.append(int(previous[edges[-1]]))
    return [slice(*ends) for ends in pairwise(reversed(edges))]


def _drift(flat: np.ndarray, counts: np.ndarray, runs: Sequence[slice]) -> tuple[float, float]:
    """The slope that is left within the runs, and its standard error."""
    moment = inertia = spread = 0.0
    for run in runs:
        total, weights = flat[run].sum(), counts[run]
        if total == 0:
            continue
        lines = np.arange(len(weights)) - np.average(np.arange(len(weights)), weights=weights)
        errors = (flat[run] * total.conj()).imag / abs(total)
        moment += lines @ errors
        spread += lines**2 @ errors**2
        inertia += abs(total) * np.average(lines**2, weights=weights)
    return (moment / inertia / _TURN, np.sqrt(spread) / inertia / _TURN) if inertia else (0.0, 0.0)


def _slope_and_runs(
    products: np.ndarray, counts: np.ndarray, slope: float
) -> tuple[float, list[slice]]:
    """Refine the slope within runs, where the jumps between bursts cannot bias it."""
    for _ in range(4):
        flat = products * np.exp(-1j * _TURN * slope * np.arange(len(products)))
        runs = _partition(flat)
        drift, error = _drift(flat, counts, runs)
        slope += drift
        if abs(drift) <= error:
            break
    return (float(slope) if abs(slope) > 4 * error else 0.0), runs


def _tilt(flat: np.ndarray, lines: np.ndarray, places: np.ndarray) -> tuple[float, float]:
    """How the centre and the slope vary across a piece, given its centred (strip, line) series."""
    known = flat != 0
    if len(lines) < _SHORTEST_TILTED or known.any(axis=1).sum() < 2:
        return 0.0, 0.0
    place, line = (grid[known] for grid in np.meshgrid(places, lines, indexing="ij"))
    design = np.stack([place, place * line], axis=1)
    shifts = np.angle(flat[known]) / _TURN
    tilt, twist = np.linalg.lstsq(design, shifts, rcond=None)[0]
    fitted = design @ (tilt, twist)
    significant = fitted @ fitted > 2 * _EVIDENCE * np.var(shifts - fitted)
    # A phase that tilts this axis's centre also shifts the other's.
    harm = np.abs(tilt * lines + twist * lines**2 / 2).max()
    if significant and np.abs(fitted).max() > max(harm, _NEGLIGIBLE):
        return float(tilt), float(twist)
    return 0.0, 0.0


def _piece(products: np.ndarray, places: np.ndarray, run: slice, slope: float) -> dict[str, float]:
    middle = (run.start + run.stop) / 2
    # A product lies half-way between its two lines.
    lines = np.arange(run.start, run.stop) + 0.5 - middle
    flat = products[:, run] * np.exp(-1j * _TURN * slope * lines)
    angle = np.angle(flat.sum())
    across = float(np.average(places, weights=np.abs(flat).sum(axis=1) + 1e-9))
    tilt, twist = _tilt(flat * np.exp(-1j * angle), lines, places - across)
    centre = {"start": run.start, "middle": middle, "frequency": float(angle / _TURN)}
    return centre | {"across": across, "tilt": tilt, "twist": twist}


def fit_sweep(strips: Sequence[np.ndarray], places: Sequence[float]) -> Sweep:
    """The centre along the first axis of full-length strips, centred at ``places`` on the other."""
    products, counts = _neighbour_products(strips)
    rough = _rough_slope(products.sum(axis=0), counts) if products.any() else None
    if rough is None:
        return None
    slope, runs = _slope_and_runs(products.sum(axis=0), counts, rough)
    pieces = [_piece(products, np.asarray(places, float), run, slope) for run in runs]
    return {"slope": slope, "pieces": pieces}


def _cycles(sweep: Sweep, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The integral of the centre frequency, as (along, across) or a column."""
    if sweep is None:
        return np.zeros((len(along), 1))
    start, middle, frequency, centre, tilt, twist = (
        np.array([piece[key] for piece in sweep["pieces"]], float)
        for key in ("start", "middle", "frequency", "across", "tilt", "twist")
    )

    def swept(line: np.ndarray, piece: np.ndarray) -> np.ndarray:
        t = line - middle[piece]
        return np.asarray(frequency[piece] * t + sweep["slope"] * t**2 / 2)

    # Each piece takes up the phase where the one before left off.
    later = np.arange(1, len(start))
    offset = np.cumsum([0, *(swept(start[1:], later - 1) - swept(start[1:], later))])
    piece = np.searchsorted(start[1:], along, side="right")
    cycles = (offset[piece] + swept(along, piece))[:, None]
    t = along - middle[piece]
    gradient = tilt[piece] * t + twist[piece] * t**2 / 2
    if gradient.any():
        cycles = cycles + gradient[:, None] * (across - centre[piece, None])
    return np.asarray(cycles)


def recentre(
    image: np.ndarray, centroid: DopplerCentroid, origin: tuple[int, int] = (0, 0)
) -> np.ndarray:
    """Centre the spectrum of a complex (y, x) window whose first pixel lies at ``origin``.

    The phase depends on scene coordinates alone, so overlapping windows agree.
    """
    y, x = (np.arange(n, dtype=float) + at for n, at in zip(image.shape[-2:], origin, strict=True))
    down = np.exp(-1j * _TURN * _cycles(centroid["y"], y, x))
    right = np.exp(-1j * _TURN * _cycles(centroid["x"], x, y)).T
    with np.errstate(invalid="ignore"):
        return np.asarray(image * (down * right).astype(np.complex64), np.complex64)


def _weighting(spectrum: np.ndarray) -> np.ndarray:
    """The smoothed power at each frequency of the last axis, every line having the same say."""
    power = np.abs(spectrum) ** 2
    totals = power.sum(axis=1, keepdims=True)
    profile = (power / np.where(totals > 0, totals, 1)).sum(axis=0)
    reach = max(len(profile) // 128, 1)
    return np.asarray(np.mean([np.roll(profile, n) for n in range(-reach, reach + 1)], axis=0))


def halves(image: np.ndarray, axis: int = -1) -> tuple[np.ndarray, np.ndarray]:
    """The two halves of a recentred (y, x) image's spectrum: one scene, independent speckle.

    Each has half the pixels along ``axis``, a centred Hamming-weighted spectrum and the mean
    intensity of ``image``. A pixel is NaN if either of the two it stands for has no data.
    """
    image = np.moveaxis(image, axis, -1)
    size = image.shape[-1] // 2
    if size < 2:
        raise InputError(f"Splitting a spectrum takes 4 pixels or more, not {image.shape[-1]}.")
    known = _has_data(image[:, : 2 * size])
    filled = np.where(known, image[:, : 2 * size], 0).astype(np.complex128)
    kept = known[:, ::2] & known[:, 1::2]
    pair = np.full((2, *kept.shape), np.nan, np.complex64)
    if kept.any():
        spectrum = np.fft.fft(filled)
        power = _weighting(spectrum)
        floor = np.quantile(power, 0.9) / 20 + power.max() * 1e-9
        width = np.minimum(power[1:size], power[:size:-1]) > floor
        reach = max(int(width.sum()) - 1, 0) // 2
        bins = np.arange(-reach, reach + 1)
        window = 0.75 + 0.25 * np.cos(_TURN * bins / len(bins))
        for out, side in zip(pair, (-1, 1), strict=True):
            source = bins + side * (reach + 1)
            band = np.zeros(kept.shape, np.complex128)
            band[:, bins] = spectrum[:, source] * window / np.sqrt(np.maximum(power[source], floor))
            half = np.fft.ifft(band)[kept]
            norm = np.sqrt(np.mean(np.abs(half) ** 2) / np.mean(np.abs(filled[known]) ** 2))
            out[kept] = half / (norm or 1)
    return np.moveaxis(pair[0], -1, axis), np.moveaxis(pair[1], -1, axis)
