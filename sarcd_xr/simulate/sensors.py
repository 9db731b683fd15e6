"""Simulated pairs of images from different sensors."""

import numpy as np
from scipy import ndimage

from sarcd_xr._types import Dataset
from sarcd_xr.simulate import scene


def optical_sar_pair(
    *,
    shape: tuple[int, int] = (400, 400),
    share: float = 0.2,
    snr_db: float = 30,
    looks: float = 5,
    size: float = 30,
    seed: int = 0,
) -> tuple[Dataset, Dataset]:
    """An optical and a radar image of polygons about ``size`` pixels across (Prendes et al.).

    Each polygon has a property P, uniform from 0 to 1. The optical image is P plus Gaussian noise
    ``snr_db`` below its mean power, and the radar image is P (1 - P) with speckle. In one compact
    part, about ``share`` of the scene, the polygons draw a new P for the radar image.

    Returns
    -------
    pair
        ``optical`` and ``sar`` (y, x), the latter as intensity.
    truth
        ``change``, and the polygons' labels as ``objects``.
    """
    rng = np.random.default_rng(seed)
    objects = np.unique(scene.polygons(shape, size, rng), return_inverse=True)[1].reshape(shape)
    before, fresh = rng.random((2, objects.max() + 1))[:, objects]
    change = _compact_part(objects, share, rng)
    after = np.where(change, fresh, before)
    noise = np.sqrt(np.mean(before**2) / 10 ** (snr_db / 10))
    optical = rng.normal(before, noise).astype(np.float32)
    sar = scene.speckled(after * (1 - after), looks, rng)
    pair = scene.on_map({"optical": optical, "sar": sar})
    pair["sar"].attrs["units"] = "intensity"
    return pair, scene.on_map({"change": change, "objects": objects.astype(np.int32)})


def _compact_part(objects: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """The whole polygons around a random point whose area comes closest to ``share``."""
    areas = np.bincount(objects.ravel())
    centres = np.array(ndimage.center_of_mass(np.ones(objects.shape), objects, range(areas.size)))
    point = rng.uniform(0.3, 0.7, 2) * objects.shape
    order = np.argsort(np.linalg.norm(centres - point, axis=1))
    covered = np.cumsum(areas[order]) - areas[order] / 2
    return np.isin(objects, order[covered < share * objects.size])
