"""Simulated time series."""

import numpy as np

from sarcd_xr._types import Dataset
from sarcd_xr.algorithms.decomposition.model import APPEARS, CONSTANT, DISAPPEARS, NONE
from sarcd_xr.errors import InputError
from sarcd_xr.simulate import scene


def scatterer_series(
    *,
    shape: tuple[int, int] = (256, 256),
    dates: int = 20,
    looks: float = 4.4,
    constant: float = 0.005,
    changing: float = 0.005,
    contrast_db: tuple[float, float] = (10.0, 25.0),
    seed: int = 0,
) -> tuple[Dataset, Dataset]:
    """Fields with point scatterers, some of which appear or disappear on a random date.

    Parameters
    ----------
    constant, changing
        Shares of the pixels with a scatterer that stays, and with one that changes.
    contrast_db
        Range of a scatterer's pixel over its background.

    Returns
    -------
    stack
        ``vv`` (time, y, x), as intensity.
    truth
        ``change``, ``kind``, ``change_time``, ``background`` and ``scatterers``.
    """
    if dates < 2 or not (min(constant, changing) >= 0 and constant + changing <= 1):
        raise InputError("A series needs 2 dates or more, and shares that add up to 1 or less.")
    rng = np.random.default_rng(seed)
    background = scene.fields(shape, rng)
    shares = [max(1 - constant - changing, 0), constant, changing / 2, changing / 2]
    kind = rng.choice(np.array([NONE, CONSTANT, APPEARS, DISAPPEARS], np.uint8), shape, p=shares)
    when = rng.integers(1, dates, shape)
    after = np.arange(dates)[:, None, None] >= when
    on = (kind == CONSTANT) | np.where(after, kind == APPEARS, kind == DISAPPEARS)
    power = background * (10 ** (rng.uniform(*contrast_db, shape) / 10) - 1).astype(np.float32)
    scatterers = on * power
    change = kind >= APPEARS
    truth = {
        "change": change,
        "kind": kind,
        "change_time": np.where(
            change, scene.acquisition_dates(dates)[when], np.datetime64("NaT", "ns")
        ),
        "background": background,
        "scatterers": scatterers,
    }
    stack = {"vv": scene.speckled(background + scatterers, looks, rng)}
    return scene.on_map(stack, "intensity"), scene.on_map(truth)
