"""A run whose reads fail at random, and which kills itself."""

import os
import signal
from dataclasses import dataclass
from itertools import count

import dask
import numpy as np

import sarcd_xr
from sarcd_xr.errors import TileError
from sarcd_xr.tiling import retry
from sarcd_xr.tiling.sources import from_source


@dataclass
class Unreliable:
    values: np.ndarray
    rng: np.random.Generator
    ndim = 3

    def __post_init__(self):
        self.shape, self.dtype = self.values.shape, self.values.dtype

    def __getitem__(self, key):
        if self.values[key].size and self.rng.random() < 0.3:
            raise OSError("connection reset")
        return self.values[key]


def images(name):
    if name == "cfar":
        return sarcd_xr.simulate.complex_pair(shape=(48, 48), changes=1, side=12)[0].vv
    return sarcd_xr.simulate.scatterer_series(shape=(48, 48), dates=8, changing=0.02)[0].vv


def attempt(name, store, like, seed):
    """One run, which is killed at a random one of its changes to the disk."""
    rng, changes, replace = np.random.default_rng(seed), count(), os.replace
    fatal = int(rng.integers(1, 30 if name == "despeckle" else 90))  # fewer files, fewer changes

    def replace_or_die(*args, **options):
        if next(changes) == fatal and seed[-1] < 3:
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(*args, **options)

    os.replace, retry.PAUSES = replace_or_die, (0, 0)
    stack = images(name)
    lazy = stack.copy(data=from_source(Unreliable(stack.values, rng), (-1, 16, 16), "same"))
    result = getattr(lazy.sarcd, name)(like=sarcd_xr.open_result(like), tile=12)
    with dask.config.set(scheduler="sync"):
        try:
            result.sarcd.write(store)
        except TileError:
            os._exit(3)
