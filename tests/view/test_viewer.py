"""The report's viewer: what the page holds, and what a browser shows of it."""

import base64
import io
import json
import re

import numpy as np
import pytest
from helpers import speckle
from matplotlib.colors import to_rgb
from PIL import Image

from sarcd_xr.io.export.regions import Region
from sarcd_xr.results.variables import UP
from sarcd_xr.simulate import flood_pair, scatterer_series
from sarcd_xr.simulate.scene import on_map
from sarcd_xr.tiling import engine
from sarcd_xr.view.page import scene
from sarcd_xr.view.page.patches import MOST_PIXELS, MOST_REGIONS, windows

TITLE = '</script><img src=x onerror="document.title=1">{{ 7 * 7 }}'
HEIGHT, WIDTH = 1501, 3001
#: Left, top, width and height, with north up.
SHIP = (2203, 405, 6, 3)
MIDDLE = (2206, 406.5)


@pytest.fixture(scope="module")
def sea():
    """Too large to keep whole. The ship's pixels are bright and brighter in turn."""
    before = np.full((HEIGHT, WIDTH), 0.01, "float32")
    before[-200:] = 10
    after = before.copy()
    after[405:408, 2203:2209] = [0.3, 10] * 3
    after[1000, 700] = 10
    layers = {"before": before, "after": after, "change": after > before, "valid": before > 0}
    small = flood_pair(shape=(64, 64))[0].sarcd.threshold()
    return on_map(layers).assign_attrs(small.attrs)


@pytest.fixture(scope="module")
def page(sea, tmp_path_factory):
    path = tmp_path_factory.mktemp("sea") / "page.html"
    sea.isel(y=slice(None, None, -1)).chunk(700).sarcd.report(path, title=TITLE)
    return path


def data_of(path):
    return json.loads(re.search('application/json">(.*?)</script>', path.read_text("utf-8"))[1])


def decoded(png):
    png = base64.b64decode(png.split(",")[1]) if isinstance(png, str) else png
    return np.asarray(Image.open(io.BytesIO(png)).convert("RGBA")).astype(int)


def test_a_ship_keeps_its_pixels_whichever_way_y_runs(sea, page, tmp_path):
    sea.sarcd.report(tmp_path / "page.html")
    for data in (data_of(page), data_of(tmp_path / "page.html")):
        ship = data["regions"][0]
        assert (data["factor"], tuple(ship["bounds"])) == (4, SHIP)
        left, top, width, height = ship["box"]
        expected = sea.change.values[top : top + height, left : left + width]
        np.testing.assert_array_equal(decoded(ship["images"]["change"])[..., 3] > 0, expected)


@pytest.mark.parametrize("side", [1, 60, 5000])
def test_patches_are_bounded(side):
    region = Region._make([None] * len(Region._fields))
    region = region._replace(bounds=(0, 9000 - side, side, 9000), centroid=(0.5, 8999.5))
    boxes = windows([region] * MOST_REGIONS, 9000, 9000)
    assert sum((r.stop - r.start) * (c.stop - c.start) for r, c in boxes) <= MOST_PIXELS
    assert (boxes[0][0].start, boxes[0][1].stop) == (0, 9000)


def test_a_visitor_is_shown_on_its_own_dates(tmp_path):
    stack = scatterer_series(shape=(32, 32), dates=10)[0]
    values = speckle(stack.vv.shape, 10)
    values[4:7, 10:12, 20:23] *= 100
    stack.copy(data={"vv": values}).sarcd.decompose().sarcd.report(tmp_path / "page.html")
    ship = data_of(tmp_path / "page.html")["regions"][0]
    assert ship["days"] == list(np.datetime_as_string(stack.time[3:5], "D"))
    before, after = (decoded(ship["own"][name])[..., 0] for name in ("before", "after"))
    assert np.median((after - before)[10:12, 20:23]) > 100


def test_each_tile_is_computed_once(tmp_path, monkeypatch):
    monkeypatch.setattr(scene, "MOST_PIXELS", 100)
    monkeypatch.setattr(scene, "_OVERVIEW", 32)
    result, keys = flood_pair(shape=(128, 128))[0].chunk(64).sarcd.threshold(tile=64), []
    run = engine._run_tile
    monkeypatch.setattr(engine, "_run_tile", lambda *args: keys.append(args[1]) or run(*args))
    result.sarcd.report(tmp_path / "page.html")
    assert data_of(tmp_path / "page.html")["regions"][0]["images"]
    assert len(keys) == 4


def test_zoom_and_pan(browser, page):
    whole = browser.open(page)
    assert browser.run("document.title") == TITLE
    x, y = browser.centre("#scene")
    assert browser.wheel((x + 200, y - 100), -200, control=False) == whole
    near = browser.wheel((x + 200, y - 100), -200)
    assert near["scale"] == pytest.approx(2 * whole["scale"])
    under = [view["x"] + 200 / view["scale"] for view in (whole, near)]
    assert under[1] == pytest.approx(under[0], abs=4)
    moved = browser.drag((x + 50, y), (x + 150, y))
    assert moved["x"] == pytest.approx(near["x"] - 100 / near["scale"])
    assert browser.press("ArrowDown")["y"] > moved["y"]
    assert browser.press("+")["scale"] == pytest.approx(4 * whole["scale"])
    assert browser.click("[data-key='-']")["scale"] == pytest.approx(2 * whole["scale"])
    assert browser.pinch((x, y), 100, 150)["scale"] == pytest.approx(3 * whole["scale"])
    assert browser.click("[data-key='0']") == pytest.approx(whole)
    assert browser.drag((x + 50, y), (x + 150, y)) == pytest.approx(whole)
    assert not browser.complaints()


def test_one_ship_is_found_and_seen_sharp(browser, page):
    browser.open(page)
    view = browser.click("#regions tbody tr")
    assert (view["x"], view["y"]) == pytest.approx(MIDDLE)
    assert "full resolution" in browser.run("document.getElementById('status').textContent")
    x, y = browser.centre("#scene")
    edges = np.rint(x + (np.arange(7) - 3) * view["scale"]).astype(int)

    def across():
        return decoded(browser.screenshot())[round(y), :, :3]

    outline = np.flatnonzero(np.abs(across() - 255 * np.array(to_rgb(UP))).max(axis=1) < 3)
    assert (outline[0], outline[-1] + 1) == pytest.approx((edges[0], edges[-1]), abs=1)
    grip = browser.centre("#grip")
    assert browser.drag(grip, (x - 50, y)) == view
    browser.drag(browser.centre("#grip"), grip)
    browser.click("#toggle")
    # Left of the swipe is the empty sea of before.
    assert np.ptp(across()[edges[0] - 9 : edges[3] - 3]) == 0
    browser.drag(browser.centre("#grip"), (int(edges[0]) - 40, y))
    steps = np.flatnonzero(np.diff(across()[edges[0] - 9 : edges[-1] + 9, 0])) + edges[0] - 8
    assert steps == pytest.approx(edges, abs=1)
    assert not browser.complaints()


def test_a_reduced_scene_tells_each_pixel_of_a_ship(browser, page):
    browser.open(page)
    browser.click("#regions tbody tr")
    told = [browser.point(2202.5 + n, 406.5) for n in range(3)]
    assert told == ["Here: unchanged", "Here: changed, +15 dB", "Here: changed, +30 dB"]


def test_one_pixel_shows_in_a_narrow_window(browser, page):
    browser.resize(360, 700)
    try:
        view = browser.open(page)
        assert browser.run("document.documentElement.scrollWidth <= innerWidth")
        x, y = browser.centre("#scene")
        x, y = (
            round(at + (pixel - view[name]) * view["scale"])
            for at, pixel, name in ((x, 700, "x"), (y, 1000, "y"))
        )
        around = decoded(browser.screenshot())[y - 2 : y + 3, x - 2 : x + 3]
        assert (around[..., 0] - around[..., 2]).max() > 100
    finally:
        browser.resize(1000, 800)
