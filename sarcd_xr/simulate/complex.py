"""Single-look complex images, whose speckle is correlated as a real sensor's is."""

import numpy as np
from scipy import fft

from sarcd_xr._types import Dataset
from sarcd_xr.simulate import scene


def response(size: int, band: float) -> np.ndarray:
    """A Hamming-weighted spectrum over the share ``band`` of the frequencies, of unit power."""
    frequency = fft.fftfreq(size) / band
    weights = np.where(np.abs(frequency) <= 0.5, 0.75 + 0.25 * np.cos(2 * np.pi * frequency), 0)
    return np.asarray(weights / np.sqrt(np.mean(weights**2)), np.float32)


def complex_speckled(reflectivity: np.ndarray, band: float, rng: np.random.Generator) -> np.ndarray:
    """Complex values of mean intensity ``reflectivity`` (..., y, x).

    A ``band`` of 0.8 gives a lag-1 intensity correlation of 0.3, and 0.6 one of 0.5.
    """
    shape = reflectivity.shape
    white = rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
    speckle = fft.ifft2(white * np.outer(*(response(n, band) for n in shape[-2:])), norm="ortho")
    return np.asarray(speckle * np.sqrt(reflectivity / 2), np.complex64)


def complex_pair(
    *,
    shape: tuple[int, int] = (192, 192),
    changes: int = 4,
    side: int = 24,
    change_db: float = 6.0,
    reflectivity: np.ndarray | None = None,
    band: float = 0.75,
    seed: int = 0,
) -> tuple[Dataset, Dataset]:
    """Two single-look complex dates. Squares of ``side`` pixels go up or down by ``change_db``.

    Parameters
    ----------
    reflectivity
        The scene's intensity (y, x). By default fields, of the given ``shape``.
    band
        The share of the spectrum that holds signal. Less means more correlated speckle.

    Returns
    -------
    pair
        ``vv`` (time, y, x), complex.
    truth
        ``change`` and the first date's ``reflectivity``.
    """
    rng = np.random.default_rng(seed)
    land = scene.fields(shape, rng) if reflectivity is None else np.asarray(reflectivity)
    db = np.zeros(land.shape, np.float32)
    for n in range(changes):
        row, column = (rng.integers(max(size - side, 0) + 1) for size in land.shape)
        db[row : row + side, column : column + side] = change_db * (-1) ** (n + seed)
    images = complex_speckled(np.stack([land, land * 10 ** (db / 10)]), band, rng)
    return scene.on_map({"vv": images}), scene.on_map({"change": db != 0, "reflectivity": land})
