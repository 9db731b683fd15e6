"""Simulated pairs of radar images."""

import numpy as np
from scipy import ndimage

from sarcd_xr._types import Dataset
from sarcd_xr.simulate import scene


def flood_pair(
    *,
    shape: tuple[int, int] = (256, 256),
    share: float = 0.15,
    change_db: float = -9.0,
    looks: float = 4.4,
    seed: int = 0,
) -> tuple[Dataset, Dataset]:
    """Fields on two dates. On the second, the lowest ``share`` of the land is ``change_db`` off.

    Returns
    -------
    pair
        ``vv`` (time, y, x), as intensity.
    truth
        ``change``.
    """
    rng = np.random.default_rng(seed)
    land = scene.fields(shape, rng)
    relief = ndimage.zoom(rng.normal(size=(7, 7)), np.divide(shape, 7), order=3, mode="nearest")
    change = relief < np.quantile(relief, share)
    reflectivity = np.stack([land, np.where(change, land * 10 ** (change_db / 10), land)])
    pair = scene.on_map({"vv": scene.speckled(reflectivity, looks, rng)}, "intensity")
    return pair, scene.on_map({"change": change})
