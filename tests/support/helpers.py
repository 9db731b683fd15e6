import json

import numpy as np
import xarray as xr
from click.testing import CliRunner

from sarcd_xr.cli import main


def series(values):
    """An intensity series with times 0, 1, 2, ..."""
    values = np.asarray(values, np.float32)
    return xr.DataArray(values, dims=("time", "y", "x"), attrs={"units": "intensity"})


def speckle(shape, looks, seed=0):
    return np.random.default_rng(seed).gamma(looks, 1 / looks, shape).astype(np.float32)


def dice(one, other):
    return 2 * (one & other).sum() / (one.sum() + other.sum())


def in_ns(result):
    """With dates as a file gives them. To pandas 2.2, indexes of two resolutions are unequal."""
    return result.assign_coords(time=result.time.variable.astype("datetime64[ns]"))


def fitted(result):
    return json.loads(result.attrs["sarcd"])["fitted"]


def listed_pixels(result):
    """The pixels of all events: those that changed, each once for every stay of its scatterer."""
    if "scatterers" not in result:
        return int(result.change.sum())
    on = (result.scatterers.values > 0) & result.change.values
    return int((np.diff(on, axis=0, prepend=False) & on).sum())


def sarcd(*words, status=0):
    """Run the command line, check its exit status, and return all that it printed."""
    outcome = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome.output
