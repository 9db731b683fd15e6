"""One scene with a change, and the check that another form of it gives the same result."""

from functools import cache

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from rasters import cube

import sarcd_xr  # noqa: F401

OPTIONS = {"despeckle": "boxcar", "regularize": False}
FLAGS = ("--despeckle", "boxcar", "--no-regularize")


def scene():
    """Intensities in steps of 0.1 dB, which every product can hold, with a corner missing."""
    values = np.random.default_rng(0).gamma(8, 0.05 / 8, (3, 32, 40))
    values[2, 10:24, 12:28] *= 10
    values = 10 ** (np.round(100 * np.log10(values)) / 100)
    values[:, :3, :4] = np.nan
    return np.where(values == 1, 1.023293, values).astype(np.float32)


def filled(values, fill):
    return np.where(np.isnan(values), np.float32(fill), values)


@cache
def clean_map():
    change = cube(scene(), units="intensity").sarcd.threshold(**OPTIONS).change.values
    assert (change[12:22, 14:26] != 0).all()
    assert (change[26:] == 0).mean() > 0.95
    return change


def assert_same_stack(image):
    assert_allclose(image, scene(), 1e-5)


def assert_same_map(result):
    assert_array_equal(result.change, clean_map())
