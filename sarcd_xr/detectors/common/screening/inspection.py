"""``inspect``: what the screening sees of each image."""

from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from sarcd_xr.algorithms.speckle.looks import spatial_looks, temporal_looks
from sarcd_xr.detectors.common.base import intensity
from sarcd_xr.detectors.common.orbits import orbit_numbers
from sarcd_xr.detectors.common.screening import findings, mend, slivers
from sarcd_xr.errors import InputError
from sarcd_xr.io.clean.normalize import normalize
from sarcd_xr.results.fit import UnitName
from sarcd_xr.tiling.grid import Box
from sarcd_xr.tiling.sample import read_boxes, sample_boxes

_WINDOW, _VALUES = 64, 2**24


def _lattice(shape: tuple[int, ...]) -> list[Box]:
    """Windows from edge to edge, since rims lie there; or all of a small image."""
    count, spans = int(np.clip((_VALUES / shape[0]) ** 0.5 // _WINDOW, 2, 8)), []
    for size in shape[1:]:
        starts = np.linspace(0, size - _WINDOW, count).astype(int).tolist()
        lattice = [slice(start, start + _WINDOW) for start in starts]
        spans.append(lattice if size > _WINDOW * count else [slice(0, size)])
    return list(product(spans[0], spans[1]))


def _looks(windows: list[np.ndarray], date: int, peers: np.ndarray) -> float:
    """From its ratio to the nearest other date of its orbit, else from its own pixels."""
    for peer in peers[np.argsort(abs(peers - date), kind="stable")][1:4]:
        pair = np.hstack([window[[date, peer]].reshape(2, -1) for window in windows])
        if (abs(pair[0] - pair[1]) > 0).any():
            return temporal_looks(pair)
    return spatial_looks([window[[date]] for window in windows])


def inspect(obj: xr.Dataset | xr.DataArray, *, unit: UnitName | None = None) -> pd.DataFrame:
    """A row for each date and polarisation, with what is wrong with it. It reads a bounded sample.

    Parameters
    ----------
    unit
        ``"intensity"``, ``"amplitude"`` or ``"db"``. By default from the metadata.

    Returns
    -------
    pandas.DataFrame
        ``time``, ``polarisation``, ``orbit``, the share of pixels that are ``valid``, their
        ``median_db``, the ``looks``, and ``problem``, which is empty for a sound image.
        The looks come from the ratio to the nearest date, so a large change lowers them.

    Examples
    --------
    >>> import sarcd_xr
    >>> sarcd_xr.simulate.flood_pair()[0].sarcd.inspect()["problem"].tolist()
    ['', '']
    """
    stack = normalize(obj, unit=unit)
    arrays, times = {str(n): v.data for n, v in stack.items()}, stack["time"].values
    orbits, boxes = orbit_numbers(stack), _lattice(next(iter(arrays.values())).shape)

    def read(places: list[Box]) -> dict[str, list[np.ndarray]]:
        found = {name: read_boxes([own], places, keep_empty=True) for name, own in arrays.items()}
        return {name: [intensity(w[0]) for w in own if w] for name, own in found.items()}

    images = fair = read(boxes)
    if not any(np.isfinite(window).any() for own in images.values() for window in own):
        with suppress(InputError):  # the lattice may have missed a narrow strip of data
            found = sample_boxes([next(iter(arrays.values()))], size=_WINDOW, count=8)
            images = read([box for box, _ in found])
    flaws, repairs = findings(images, list(times), orbits)
    fills, rows = [repair for repair in repairs if repair[2] is None], []
    shares = {
        name: np.mean([np.isfinite(mend(fills, w)).mean(axis=(1, 2)) for w in own], axis=0)
        for name, own in fair.items()
    }
    flaws += [slivers(name, own) for name, own in shares.items()]
    seen = {
        n: np.any([np.isfinite(w).any(axis=(1, 2)) for w in own], 0) for n, own in images.items()
    }
    for name, own in images.items():
        own = [mend(fills, window) for window in own]
        for t, time in enumerate(times):
            values = np.concatenate([window[t][window[t] > 0] for window in own])
            problems = [flaw.cause for flaw in flaws if flaw.name == name and flaw.dates[t]]
            if not seen[name][t]:
                others = " and ".join(n for n in seen if seen[n][t])
                problems = [f"this date is in {others} only" if others else "no data"]
            peers = np.flatnonzero((orbits == orbits[t]) & seen[name])
            rows.append(
                {
                    "time": time,
                    "polarisation": name,
                    "orbit": stack["orbit"].values[t] if "orbit" in stack.coords else "",
                    "valid": float(shares[name][t]),
                    "median_db": 10 * np.log10(np.median(values)) if values.size else np.nan,
                    "looks": _looks(own, t, peers) if values.size else np.nan,
                    "problem": "; ".join(problems),
                }
            )
    return pd.DataFrame(rows).sort_values("time", kind="stable", ignore_index=True)
