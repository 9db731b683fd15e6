"""A small archive of OPERA-named GeoTIFFs, in two UTM zones.

``west`` crosses the edge between two cells of zone 31, and so does its clearing. ``east`` lies in
zone 32, and is seen from two orbits.
"""

import json
from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr
from affine import Affine
from helpers import sarcd
from pyproj import Transformer
from rasters import write_raster
from stac_server import make_item

import sarcd_xr

DATES, CLEARED_ON, PIXEL = 12, 6, 30
WEST_CELLS, EAST_CELL = ("31N_400E_5000N", "31N_500E_5000N"), "32N_500E_5000N"


class Scene(NamedTuple):
    crs: str
    left: int
    top: int
    track: int
    shape: tuple[int, int] = (96, 160)
    clearing: tuple[slice, slice] = np.s_[30:50, 60:90]

    @property
    def transform(self):
        return Affine(PIXEL, 0, self.left, 0, -PIXEL, self.top)

    def times(self, dates=DATES):
        first = np.datetime64("2024-01-01T06:00:00") + np.timedelta64(self.track, "D")
        return first + np.timedelta64(12, "D") * np.arange(dates)

    def box(self, rows, columns):
        """Those pixels, in longitude and latitude."""
        x = self.left + PIXEL * np.array([columns.start, columns.stop])
        y = self.top - PIXEL * np.array([rows.stop, rows.start])
        project = Transformer.from_crs(self.crs, 4326, always_xy=True).transform
        return shapely.transform(shapely.box(x[0], y[0], x[1], y[1]), project, interleaved=False)

    def write(self, folder, dates=DATES):
        values = np.random.default_rng(self.track).gamma(8, 0.0125, (dates, *self.shape))
        values[(slice(CLEARED_ON, None), *self.clearing)] *= 0.1
        burst, paths = f"T{self.track:03d}-{self.track:06d}-IW1", []
        for time, image in zip(self.times(dates), values.astype("f4"), strict=True):
            stamp = time.item().strftime("%Y%m%dT%H%M%SZ")
            name = f"OPERA_L2_RTC-S1_{burst}_{stamp}_20250101T000000Z_S1A_30_v1.0_VV.tif"
            place = {"crs": self.crs, "transform": self.transform}
            paths.append(write_raster(folder / burst / name, image, **place))
        return paths


WEST = Scene("EPSG:32631", 500_010 - 70 * PIXEL, 5_050_020, 1)
EAST = Scene("EPSG:32632", 540_000, 5_050_020, 2)
SCENES = WEST, EAST, EAST._replace(track=3)


def write_archive(folder):
    for scene in SCENES:
        scene.write(folder)
    return folder


def features(**shapes):
    """A GeoJSON collection whose column ``name`` names each shape."""
    rows = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shape.__geo_interface__}
        for name, shape in shapes.items()
    ]
    return {"type": "FeatureCollection", "features": rows}


def leaves(tree):
    """The Dataset of each node that has one, by its path."""
    return {node.path[1:]: node.to_dataset() for node in tree.leaves}


def assert_same_trees(tree, other):
    ours, theirs = leaves(tree), leaves(other)
    assert sorted(ours) == sorted(theirs)
    for path, result in ours.items():
        xr.testing.assert_equal(result, theirs[path])


def stac_items(folder):
    """An item for each image in the folder of an archive."""
    for scene in SCENES:
        paths = sorted(folder.glob(f"T{scene.track:03d}*/*.tif"))
        bbox = list(scene.box(*(slice(0, side) for side in scene.shape)).bounds)
        orbit = {"sat:orbit_state": "ascending", "sat:relative_orbit": scene.track}
        for path, time in zip(paths, scene.times(), strict=True):
            asset = {"href": str(path.relative_to(folder)), "raster:bands": [{"unit": "intensity"}]}
            yield make_item(path.stem, f"{time}Z", {"vv": asset}, orbit, bbox=bbox)


def update_sites(source, folder, table, scenes, send=lambda: None):
    """Only the second scene gets new images. Gives the words of the command."""
    east = WEST._replace(crs="EPSG:32632", left=540_000, track=2, shape=(64, 96))
    west = east._replace(crs=WEST.crs, track=1)
    words = ["monitor", source, "--sites", "grid", "-o", folder, "--new-alerts", table]

    def run(*more):
        send()
        assert "Warning" not in sarcd(*words, *more)
        tree = sarcd_xr.open_result(folder)
        names = {name: node.change.data.name for name, node in tree.children.items()}
        return names, [f["properties"] for f in json.loads(table.read_text())["features"]]

    west.write(scenes, 9), east.write(scenes, 7)
    before, first = run("--start", "2024-03-10", "--min-db", 2)
    east.write(scenes / "../later", 9)
    for path in sorted((scenes / "../later").rglob("*.tif"))[7:]:
        path.rename(scenes / path.parent.name / path.name)
    after, second = run()
    assert [before[name] == after[name] for name in sorted(before)] == [True, False]
    assert [{row["site"][:3] for row in rows} for rows in (first, second)] == [{"31N"}, {"32N"}]
    assert run() == (after, [])
    assert run("--rebuild")[1] == run()[1] == []
    return words
