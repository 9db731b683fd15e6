"""The exact cut on hard tiles. `python benchmarks/solver.py` searches for harder ones."""

from unittest import mock

import numpy as np
import xarray as xr
from common import PAPER, best_time, header, part, ratio, row, size
from scipy import ndimage

from sarcd_xr.algorithms.decomposition import solve
from sarcd_xr.algorithms.mincut import minimize_labels

#: The spread of the ground in dB, its grain in pixels, the dates, the looks and the smoothness.
HARD = {
    "pixels that differ by 8 dB": (8, 0, 20, 4.4, None),
    "by 12 dB, 60 dates, little smoothing": (12, 0, 60, 4.4, 0.3),
    "by 20 dB, 60 dates, little smoothing": (20, 0, 60, 4.4, 0.3),
    "gentle ground, much smoothing": (2, 2, 20, 1, 300),
}


def call(side, spread, grain, dates, looks, smoothness):
    """For each solver, the cut of this scene over all its levels."""
    rng = np.random.default_rng(1)
    texture = ndimage.gaussian_filter(rng.normal(size=(side, side)), grain)
    ground = 10 ** (spread * texture / texture.std() / 10)
    values = (ground * rng.gamma(looks, 1 / looks, (dates, side, side))).astype("f4")
    series = xr.DataArray(values, dims=("time", "y", "x"), attrs={"units": "intensity"})
    problems = []

    def note(costs, steps, valid, **_):
        problems.append((costs, steps, valid))
        return np.zeros(valid.shape, np.int32)

    with mock.patch.object(solve, "minimize_labels", note):
        series.sarcd.decompose(solver="pymaxflow", smoothness=smoothness, **PAPER)
    return lambda solver: lambda: minimize_labels(*problems[0], solver=solver)


@part("speed")
def hard_tiles():
    header("Tile of 56 x 56", "PyMaxflow, s", "Ours, s", "Times faster")
    for name, scene in HARD.items():
        run = call(size(56, smoke=16), *scene)
        row(name, *ratio(run("pymaxflow"), run("numba")))


def search(trials=70):
    rng, found = np.random.default_rng(0), []
    for _ in range(trials):
        choices = (
            (0, 2, 4, 6, 8, 12, 20),
            (0, 0.7, 2, 6),
            (3, 20, 60),
            (1, 4.4),
            (None, 0.3, 10, 300),
        )
        scene = tuple(options[rng.integers(len(options))] for options in choices)
        run = call(48, *scene)
        ours = best_time(run("numba"), 2)
        found.append((best_time(run("pymaxflow"), 1) / ours, ours, scene))
    header("Times faster", "Ours, s", "Scene")
    for line in sorted(found, key=lambda line: line[0])[:8]:
        row(*line)


if __name__ == "__main__":
    search()
