"""The shift between images, by correlating their texture or their edges over several windows.

A peak of the correlation is trusted only if many blocks of ground prefer it to its best rival. One
ship that has moved, a straight coast or a repeating pattern therefore gives no confident shift.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy import fft, ndimage

from sarcd_xr.stats.windows import gaussian, window_mean

#: Shifts are trusted from this confidence on.
TRUSTED = 0.5
#: The lead over a rival, in standard errors, at which the confidence is `TRUSTED`.
_LEAD = 3.0
_BLOCK = 8
#: A narrower window leaves too few pixels.
SMALLEST = 16

Lag = tuple[int, int]


class Shift(NamedTuple):
    dy: float = np.nan
    dx: float = np.nan
    confidence: float = 0.0
    #: By how many standard errors it fits better than no shift.
    gain: float = 0.0

    @property
    def lag(self) -> Lag:
        return round(self.dy), round(self.dx)


class Measure(NamedTuple):
    #: From logs (image, window, band, y, x) to features (image, layer, y, x), 0 for no data.
    features: Callable[[np.ndarray], np.ndarray]
    #: How far its peak reaches, in pixels. A rival lies further away.
    width: int


def stacked(windows: Sequence[np.ndarray]) -> np.ndarray:
    """Windows (band, y, x) as one array (window, band, y, x), filled up with NaN."""
    shape = np.max([window.shape for window in windows], axis=0)
    out = np.full((len(windows), *shape), np.nan, np.float32)
    for target, window in zip(out, windows, strict=True):
        target[:, : window.shape[1], : window.shape[2]] = window
    return out


def logs(values: np.ndarray) -> np.ndarray:
    """The log, with a floor that tames black pixels. Signed values are taken for logs already."""
    few = values.ravel()[:: 1 + 2 * (values.size // 4096)]
    few = few[np.isfinite(few) & (few != 0)]
    if not few.size or np.mean(few < 0) > 0.05:
        return values
    out = np.maximum(values, np.float32(0.01 * np.median(few)))
    return cast(np.ndarray, np.log(out, out=out))


def _texture(images: np.ndarray, step: int) -> np.ndarray:
    """How a square of ``step`` pixels, a power of 2, stands out from four around it."""
    for n in 2 ** np.arange(step.bit_length() - 1):
        images = images[..., n:, :] + images[..., :-n, :]
        images = images[..., n:] + images[..., :-n]
    far = step + 1
    inner = slice(far, -far)
    out = images[..., inner, inner] * np.float32(4)
    for side in (slice(2 * far, None), slice(None, -2 * far)):
        out -= images[..., side, inner]
        out -= images[..., inner, side]
    out = out.reshape(len(out), -1, *out.shape[-2:])
    out[~np.isfinite(out)] = 0
    few = np.abs(out[..., ::3, ::3]).reshape(len(out), -1)
    scale = few.sum(axis=1) / np.maximum(np.count_nonzero(few, axis=1), 1)
    out /= np.where(scale > 0, scale, np.float32(1))[:, None, None, None]
    return np.asarray(np.clip(out, -3, 3, out=out))


def _edges(images: np.ndarray, sigma: float) -> np.ndarray:
    """The direction of edges as a doubled angle, which forgets which side is the brighter."""
    smooth = window_mean(images, gaussian(sigma, round(3 * sigma)))
    gy = smooth[..., 2:, 1:-1] - smooth[..., :-2, 1:-1]
    gx = smooth[..., 1:-1, 2:] - smooth[..., 1:-1, :-2]
    yy, xx, xy = ((a * b).sum(axis=2) for a, b in ((gy, gy), (gx, gx), (gx, gy)))
    out = np.concatenate([xx - yy, 2 * xy], axis=1)
    for image, energy in zip(out, xx + yy, strict=True):
        known = energy[energy > 0]
        image /= np.tile(energy + (np.median(known[::5]) if known.size else 1), (2, 1, 1))
    known = np.isfinite(out)
    out[~known] = 0
    # Without its local mean, a direction that prevails everywhere matches at no shift.
    return np.asarray((out - ndimage.uniform_filter(out, (1, 1, 15, 15))) * known)


FINE, TEXTURE, COARSE = (Measure(partial(_texture, step=n), n + 1) for n in (1, 2, 4))
EDGES, BROAD_EDGES = (Measure(partial(_edges, sigma=n), 3 + n) for n in (1, 2))


def _lead(a: np.ndarray, b: np.ndarray, lag: Lag, rival: Lag) -> float:
    """By how many standard errors the blocks of ground prefer one lag to another."""
    spans = [
        (max(0, -p, -q), size - max(0, p, q))
        for size, p, q in zip(a.shape[1:], lag, rival, strict=True)
    ]
    rows, columns = ((stop - start) // _BLOCK for start, stop in spans)
    if min(rows, columns) < 1:
        return 0.0

    def moved(image: np.ndarray, by: Lag) -> np.ndarray:
        top, left = spans[0][0] + by[0], spans[1][0] + by[1]
        return image[:, top : top + rows * _BLOCK, left : left + columns * _BLOCK]

    votes = moved(a, (0, 0)) * (moved(b, lag) - moved(b, rival))
    blocks = votes.reshape(-1, _BLOCK, columns * _BLOCK).sum(axis=1).reshape(-1, _BLOCK).sum(axis=1)
    return float(blocks.sum() / (np.linalg.norm(blocks) or 1))


def _vertex(low: float, middle: float, high: float) -> float:
    bend = 2 * middle - low - high
    return float(np.clip((high - low) / (2 * bend), -0.5, 0.5)) if bend > 0 else 0.0


def _surfaces(cross: np.ndarray, shape: Sequence[int], reach: Sequence[int]) -> np.ndarray:
    """From cross-spectra to the correlation at each lag within reach; no shift is the middle."""
    rows, columns = (np.arange(-n, n + 1) for n in reach)
    return np.asarray(fft.irfft2(cross, shape)[..., rows, :][..., columns])


def match(a: np.ndarray, b: np.ndarray, reach: int, width: int) -> Shift:
    """How far the features ``b`` (layer, y, x) lie from ``a``, up to ``reach`` pixels."""
    spans = [min(reach + 1, size // 2) for size in a.shape[1:]]
    shape = [fft.next_fast_len(size + n, True) for size, n in zip(a.shape[1:], spans, strict=True)]
    cross = (fft.rfft2(a, shape).conj() * fft.rfft2(b, shape)).sum(axis=0)
    surface = _surfaces(cross, shape, spans)
    if not surface.any():
        return Shift()

    def best() -> tuple[int, int, Lag]:
        i, j = divmod(int(surface.argmax()), surface.shape[1])
        return i, j, (i - spans[0], j - spans[1])

    i, j, lag = best()
    if abs(lag[0]) == spans[0] or abs(lag[1]) == spans[1]:
        return Shift(*lag)
    dy, dx = _vertex(*surface[i - 1 : i + 2, j]), _vertex(*surface[i, j - 1 : j + 2])
    surface[max(i - width, 0) : i + width + 1, max(j - width, 0) : j + width + 1] = -np.inf
    rival = best()[2] if np.isfinite(surface).any() else (0, 0)
    lead = max(_lead(a, b, lag, rival), 0)
    return Shift(lag[0] + dy, lag[1] + dx, lead**2 / (lead**2 + _LEAD**2), _lead(a, b, lag, (0, 0)))


def pair_shift(
    first: np.ndarray, second: np.ndarray, reach: int, measures: Sequence[Measure]
) -> Shift:
    """The most confident shift between two `stacked` images, which may differ in their bands."""
    images = [np.stack([logs(band) for band in v.swapaxes(0, 1)], 1) for v in (first, second)]
    found = []
    for measure in measures:
        is_whole = measure in (EDGES, BROAD_EDGES) or first.shape == second.shape
        parts = images if is_whole else [image.mean(axis=1, keepdims=True) for image in images]
        a, b = (measure.features(image[None])[0] for image in parts)
        found.append(match(a, b, reach, measure.width))
    return max(found, key=lambda shift: shift.confidence)


def _moved_back(features: np.ndarray, shift: Shift) -> np.ndarray:
    if shift.confidence < TRUSTED or shift.lag == (0, 0):
        return features
    return np.asarray(ndimage.shift(features, (0, -shift.lag[0], -shift.lag[1]), order=0))


def series_shifts(features: np.ndarray, reach: int, width: int) -> list[Shift]:
    """How far each date (date, layer, y, x) lies from the first.

    Each is matched with the sum of all the others, which has far less speckle than one date.
    """
    if len(features) == 2:
        return [Shift(0, 0, 1), match(features[0], features[1], reach, width)]
    total, placed = features[0].copy(), [features[0]]
    for date in features[1:]:
        placed.append(_moved_back(date, match(total, date, reach, width)))
        total += placed[-1]
    first, *found = (
        match(total - own, date, reach, width) for date, own in zip(features, placed, strict=True)
    )
    return [Shift(0, 0, 1)] + [
        Shift(s.dy - first.dy, s.dx - first.dx, min(s.confidence, first.confidence)) for s in found
    ]


def suspects(features: np.ndarray) -> np.ndarray:
    """A quick screen: the dates whose correlation with all earlier ones has a peak off centre."""
    shape = [fft.next_fast_len(size, True) for size in features.shape[2:]]
    spectra = fft.rfft2(features, shape)
    cross, earlier = np.empty_like(spectra[1:, 0]), spectra[0].conj()
    for out, date in zip(cross, spectra[1:], strict=True):
        np.sum(earlier * date, axis=0, out=out)
        earlier += date.conj()
    surfaces = fft.irfft2(cross, shape).reshape(len(cross), -1)
    peak, noise = surfaces.max(axis=1), surfaces[:, ::3].std(axis=1)
    return 1 + np.flatnonzero((peak > 5 * noise) & (peak > 1.02 * surfaces[:, 0]))
