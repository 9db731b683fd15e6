"""A source whose reads are logged, and fail or stall as files in its folder say."""

import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import sarcd_xr
from sarcd_xr.tiling.sources import from_source

VALUES = sarcd_xr.simulate.scatterer_series(shape=(96, 128), dates=6)[0].vv.values
TILES = 12


@dataclass
class Source:
    folder: Path
    shape = VALUES.shape
    dtype = VALUES.dtype
    ndim = 3

    def __getitem__(self, key):
        if not VALUES[key].size:  # Dask probes its sources
            return VALUES[key]
        corner = f"{key[1].start}.{key[2].start}"
        with (self.folder / "reads").open("a") as log:
            log.write(corner + "\n")
        if (self.folder / "flaky").exists() and reads(self.folder).count(corner) <= 2:
            raise OSError("connection reset")
        if (self.folder / "broken").exists() and corner == "32.64":
            raise OSError("bad block in https://host/a.tif?token=SECRET")
        while (self.folder / "stall").exists() and corner not in reads(self.folder)[:3]:
            time.sleep(0.02)
        return VALUES[key]


def reads(folder):
    return (folder / "reads").read_text().split() if (folder / "reads").exists() else []


def labelled(values):
    return xr.DataArray(values, dims=("time", "y", "x"), attrs={"units": "intensity"})


def expected():
    return labelled(VALUES).sarcd.breaks(method="omnibus", tile=32, halo=0)


def lazy_result(folder):
    """Twelve tiles, of which nothing has been read."""
    values = from_source(Source(Path(folder)), (-1, 32, 32), str(folder).encode().hex())
    return labelled(values).sarcd.breaks(like=expected(), tile=32, halo=0)


def finished(store):
    return sorted(path.name for path in Path(store).glob("_run/[0-9].[0-9]"))


def assert_whole(store, **options):
    stored = sarcd_xr.open_result(store, **options)
    xr.testing.assert_equal(stored, expected())
    assert np.all(stored.valid)


if __name__ == "__main__":
    import faulty

    if sys.argv[3:]:
        from distributed import Client

        client = Client(sys.argv[3])
    faulty.lazy_result(sys.argv[1]).sarcd.write(sys.argv[2])
