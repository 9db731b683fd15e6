"""The exports as QGIS draws them, offscreen, over a green base map. See `make test-qgis`."""

import json
import os
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import speckle
from PIL import Image

from sarcd_xr.simulate import flood_pair, scatterer_series

SCRIPT = Path(__file__).parents[1] / "support/render_in_qgis.py"
GREEN = (0, 255, 0)


@pytest.fixture
def render(tmp_path):
    if "qgis" not in os.environ.get("SARCD_SERVICES", "").split():
        pytest.skip("make test-qgis runs this")

    def drawn(*sources):
        env = {"QT_QPA_PLATFORM": "offscreen", "HOME": str(tmp_path), "PATH": "/usr/bin"}
        command = ["/usr/bin/python3", SCRIPT, *sources]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, check=False)
        assert done.stdout, done.stderr
        assert b"Non-conformant" not in done.stderr
        files = (tmp_path / f"{source.replace(':', '_')}.png" for source in sources)
        images = [np.array(Image.open(file).convert("RGB")) for file in files]
        return images, list(json.loads(done.stdout).values())

    return drawn


def covered(image):
    return (image != GREEN).any(axis=-1)


def holed_pair():
    pair = flood_pair()[0]
    pair.vv[:, :20, :40] = np.nan
    return pair


@pytest.mark.parametrize("placed", [True, False])
@pytest.mark.parametrize("method", ["flood", "threshold"])
def test_a_map_and_its_polygons(render, tmp_path, method, placed):
    pair = holed_pair() if placed else holed_pair().drop_vars(["x", "y", "spatial_ref"])
    result = getattr(pair.sarcd, method)()
    for name in ("m.gpkg", "m.tif"):
        result.sarcd.write(tmp_path / name)
    (raster, polygons), legends = render("m.tif", "m.gpkg")
    change, valid = result.change.values, result.valid.values
    np.testing.assert_array_equal(covered(raster), (result.get("water", change) > 0) | ~valid)
    assert tuple(raster[0, 0]) not in set(map(tuple, raster[valid]))
    assert covered(polygons)[change].all()
    assert covered(polygons).sum() < 1.3 * change.sum()
    assert ("flooded" if method == "flood" else "changed") in legends[0]
    assert len(legends[0]) <= 4
    assert ("flooded" if method == "flood" else "darker") in legends[1]


def test_dates_and_sizes_are_named(render, tmp_path):
    stack = scatterer_series(shape=(64, 64), dates=20)[0]
    values = speckle(stack.vv.shape, 50)
    values[8:, 20:40, 10:25] *= 0.1
    values[14:, 20:40, 25:45] *= 0.1
    stack = stack.assign_coords(time=stack.time + np.timedelta64(17, "h"))
    result = stack.copy(data={"vv": values}).sarcd.breaks()
    result.sarcd.write(tmp_path / "when.tif", variables=["change_time", "score"])
    result.sarcd.write(tmp_path / "db.tif", variables="change_db")
    (when, db), legends = render("when.tif", "db.tif")
    assert {str(stack.time.values[n])[:10] for n in (8, 14)} <= set(legends[0])
    np.testing.assert_array_equal(covered(when), result.change_time.notnull())
    assert tuple(when[30, 15]) != tuple(when[30, 35])
    assert all(label.startswith("change_db") and label.endswith("dB") for label in legends[1])
    assert tuple(db[30, 15]) != tuple(db[5, 5])


def test_netcdf_and_a_mosaic(render, tmp_path):
    result = holed_pair().sarcd.flood()
    result.sarcd.write(tmp_path / "m.nc")
    xr.DataTree.from_dict({"site": result}).sarcd.write(tmp_path / "sites.tif")
    (mosaic, water, valid), legends = render("sites.vrt", "NETCDF:m.nc:water", "NETCDF:m.nc:valid")
    np.testing.assert_array_equal(covered(mosaic), (result.water > 0) | ~result.valid)
    np.testing.assert_array_equal(covered(water), result.water > 0)
    np.testing.assert_array_equal(covered(valid), ~result.valid)
    assert "flooded" in legends[0]
    assert "flooded" in legends[1]


def test_the_files_hold_what_qgis_needs(tmp_path):
    """Without QGIS."""
    result = flood_pair()[0].drop_vars(["x", "y", "spatial_ref"]).sarcd.threshold()
    for name in ("m.tif", "m.gpkg"):
        result.sarcd.write(tmp_path / name)
    style = (tmp_path / "m.qml").read_text()
    assert 'label="unchanged" color="#FFFFFF" alpha="0"' in style
    assert 'value="darker"' in style
    with closing(sqlite3.connect(tmp_path / "m.gpkg")) as file:
        date, y = file.execute("select date, y from events").fetchone()
    assert date.endswith("Z")
    assert y < 0
