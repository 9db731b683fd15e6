"""The table of ships, on hulls that are bright enough to have sidelobes."""

from itertools import product

import numpy as np
import shapely
import xarray as xr
from common import header, part, row, some
from scipy import ndimage

import sarcd_xr  # noqa: F401

SIDE, BOATS = 160, ((55, 55), (80, 125), (110, 100))


def hull(centre, length, width, heading):
    i, j = np.indices((SIDE, SIDE)) - np.reshape(centre, (2, 1, 1))
    c, s = np.cos(np.radians(heading)), np.sin(np.radians(heading))
    return (abs(j * s - i * c) <= length / 2) & (abs(j * c + i * s) <= width / 2)


def imaged(power, weight, turn, rng):
    """Single-look intensities under a Hamming window of that weight."""
    down, across = np.meshgrid(*[np.fft.fftfreq(SIDE) / 0.8] * 2, indexing="ij")
    turned = (down + 1j * across) * np.exp(1j * np.radians(turn))
    axes = np.stack([turned.real, turned.imag])
    window = ((abs(axes) < 0.5) * (weight + (1 - weight) * np.cos(2 * np.pi * axes))).prod(axis=0)
    field = np.sqrt(power) * (rng.normal(size=power.shape) + 1j * rng.normal(size=power.shape))
    return abs(np.fft.ifft2(np.fft.fft2(field) * window)) ** 2


def trial(db, weight, heading, turn):
    power, ship = np.full((5, SIDE, SIDE), 0.003), hull((80, 80), 20, 4, heading)
    boats = np.any([hull(place, 6, 2, 30) for place in BOATS], axis=0)
    power[2][ship] *= 10 ** (db / 10)
    power[2][boats] *= 100
    power[2, 80, 80] *= 30
    images = imaged(power, weight, turn, np.random.default_rng([db, heading, turn]))
    result = xr.DataArray(images, dims=("time", "y", "x")).sarcd.decompose(unit="intensity")
    events = result.sarcd.events(split="date").query("date == 2")
    places = shapely.points(np.array([(80, 80), *BOATS])[:, ::-1] + 0.5)
    hits = shapely.dwithin(events.geometry.to_numpy()[:, None], places, 2)
    labels, count = ndimage.label((result.scatterers[2] * result.change) > 0, np.ones((3, 3)))
    detached = count - len(set(labels[ship | boats]) - {0})
    own, strays = events[hits[:, 0]].iloc[0], events.pixels[~hits.any(axis=1)]
    right = abs(own.length_pixels - 20) <= 5 and abs((own.heading - heading + 90) % 180 - 90) < 15
    return right, detached, len(strays), (strays >= 10).sum(), hits[:, 1:].any(axis=0).sum()


@part("accuracy")
def sidelobes():
    header(
        "Ship, 12 trials",
        "Right sizes",
        "Detached pieces in the map",
        "Their rows",
        "Rows of 10 pixels or more",
        "Boats listed, of 36",
    )
    for (name, weight), db in some(product({"window": 0.75, "no window": 1}.items(), (20, 30, 40))):
        trials = [trial(db, weight, *case) for case in some(product(range(0, 180, 30), (0, 12)))]
        row(f"{db} dB, {name}", *np.sum(trials, axis=0).tolist())
