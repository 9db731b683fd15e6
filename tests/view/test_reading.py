"""What a reader who did not make it learns from a report, in a browser."""

import io

import numpy as np
import pytest
import xarray as xr
from helpers import sarcd, speckle
from PIL import Image

import sarcd_xr
from sarcd_xr.errors import SarcdWarning
from sarcd_xr.simulate import flood_pair, scatterer_series


def days_of(data):
    return np.datetime_as_string(data.time.values, "D").tolist()


@pytest.fixture
def show(browser, tmp_path):
    def opened(result):
        result.sarcd.report(tmp_path / "page.html")
        return browser.open(tmp_path / "page.html")

    yield opened
    browser.resize(1000, 800)
    assert not browser.complaints()


@pytest.fixture(scope="module")
def flood():
    pair = flood_pair()[0]
    return pair.sarcd.flood(), days_of(pair)


@pytest.fixture(scope="module")
def port():
    """Two ships far apart, on other dates, and many boats."""
    stack = scatterer_series(shape=(200, 400), dates=6)[0]
    values = speckle(stack.vv.shape, 10)
    values[1:3, 100:104, 30:38] *= 100
    values[4:5, 100:103, 360:366] *= 100
    values[3, 10:50:10, 100:300:20] *= 300
    return stack.copy(data={"vv": values}).sarcd.decompose()


def test_a_dated_flood_is_told_in_a_sentence(browser, show, flood):
    result, (first, last) = flood
    show(result)
    told = browser.text("#summary")
    assert f"the radar image of {first} with the radar image of {last}" in told
    assert f"flooded ({int(result.change.sum()) / 100:.3g} ha)" in told
    assert not {"km²", "m²", "px"} & set(browser.text("#summary, #viewer, #regions").split())
    assert not browser.text(".warning")


def test_no_scale_and_no_date_is_made_up(browser, show):
    show(flood_pair()[0].drop_vars(["x", "y", "time", "spatial_ref"]).sarcd.flood())
    assert "no dates" in browser.text("#summary")
    assert not {"km²", "m²", "ha"} & set(browser.text("#summary, #viewer, #regions").split())
    assert "date" not in browser.text("#regions th")


def test_no_change(browser, show, flood):
    show(flood[0].assign(change=flood[0].change & False))
    assert "No change was found" in browser.text("#summary")


def test_the_warnings_of_reader_and_detector_survive_a_store(browser, show, tmp_path):
    pair = flood_pair(shape=(128, 128))[0].vv
    (tmp_path / "in").mkdir()
    for image, name in zip(pair, ("20240101", "20240108"), strict=True):
        (10 * np.log10(image)).drop_attrs().rio.write_crs(32633).rio.to_raster(
            tmp_path / f"in/{name}.tif"
        )
    with pytest.warns(SarcdWarning) as given:
        stack = sarcd_xr.open_stack(tmp_path / "in")
        read = len(given)
        result = stack.sarcd.manifold(sensors="sar").isel(x=slice(100))
        noise = [xr.DataArray(speckle((64, 64), 4, n), dims=("y", "x")) for n in (0, 1)]
        doubted = noise[0].sarcd.manifold(noise[1], unit="intensity")
    result.sarcd.write(tmp_path / "result.zarr")
    show(sarcd_xr.open_result(tmp_path / "result.zarr"))
    assert read
    assert all(str(w.message) in browser.text(".warning") for w in given.list[:read])
    show(doubted)
    assert "evidence is weak" in browser.text(".warning")


def test_the_slider_and_the_translucent_layer(browser, show, flood):
    view = show(flood[0])
    browser.run("document.getElementById('slider').focus()")
    browser.press("ArrowRight", 39)
    assert browser.run("document.getElementById('slider').value") == "55"
    browser.press("End", 35)
    assert browser.text(".tag") == f"before: {flood[1][0]}"
    browser.press("Home", 36)
    assert browser.text(".tag") == f"after: {flood[1][1]}"
    alphas = "const c = document.getElementById('change');"
    alphas += "c.getContext('2d').getImageData(0, 0, c.width, c.height).data"
    assert 100 < browser.run(alphas + ".reduce((a, v, n) => n % 4 == 3 && v > a ? v : a, 0)") < 200
    assert browser.view() == view


def test_each_place_of_a_growing_clearing_tells_its_own_date(browser, show):
    stack = scatterer_series(shape=(64, 64), dates=20)[0]
    values, days = speckle(stack.vv.shape, 50), days_of(stack)
    values[8:, 20:40, 10:25] *= 0.1
    values[14:, 20:40, 25:45] *= 0.1
    result = stack.copy(data={"vv": values}).sarcd.breaks()
    show(result)
    for column, day in ((15, days[8]), (35, days[14])):
        db = np.rint(2 * float(result.change_db[30, column])) / 2
        assert browser.point(column + 0.5, 30.5).endswith(f"{day}, {db:g} dB")
    assert f"{days[8]} to {days[14]}" in browser.text("#regions tbody tr:first-child")
    assert ", ".join(days) in browser.text("details")


def test_a_ships_dates_go_when_it_leaves_the_view(browser, show, port):
    days = days_of(port)
    show(port)
    browser.click("#regions tbody tr")
    assert browser.text(".tag") == f"before: {days[0]}|after: {days[1]}"
    x, y = browser.centre("#scene")
    for _ in range(2):
        browser.drag((x + 400, y), (x - 400, y))
    assert browser.text(".tag") == f"before: {days[0]}|after: {days[-1]}"
    assert not browser.text("#facts")


def test_each_date_can_be_seen(browser, show, port):
    view, levels = show(port), []
    assert browser.text("#dates button").split("|") == days_of(port)
    assert "own class" in browser.text(".note")
    browser.click("#toggle")
    for n, day in enumerate(days_of(port), 1):
        browser.click(f"#dates button:nth-of-type({n})")
        assert browser.text(".tag") == day
        x, y = browser.centre("#scene")
        at = x + (363 - view["x"]) * view["scale"], y + (101.5 - view["y"]) * view["scale"]
        levels.append(Image.open(io.BytesIO(browser.screenshot())).convert("L").getpixel(at))
    assert np.flatnonzero(np.array(levels) > min(levels) + 100).tolist() == [4]


def test_a_pin_gives_its_facts_beside_the_map(browser, show, port):
    show(port)
    browser.click(".pin:nth-of-type(2)")
    assert browser.text("#facts").startswith("Region 2 ")
    assert f"arrived: {days_of(port)[4]}" in browser.text("#facts")


def test_a_phone_shows_the_whole_table_and_timeline(browser, show, port):
    browser.resize(390, 800)
    show(port)
    for name in ("regions", "timeline"):
        assert browser.run(f"document.getElementById('{name}').getBoundingClientRect().right") < 390
    assert browser.run("document.getElementById('timeline').naturalWidth") < 600


def test_print_keeps_the_pins_and_the_legend(browser, show, port):
    show(port)
    # Within one script the page cannot draw again, just as when it is printed.
    shares = """(() => {
      const [pin, all] = [".pin", "#scene"].map(s => document.querySelector(s).getBoundingClientRect());
      return [(pin.x + pin.width / 2 - all.x) / all.width, (pin.bottom - all.y) / all.height, all.width / all.height];
    })()"""  # noqa: E501
    on_screen = browser.run(shares)
    browser.call("Emulation.setEmulatedMedia", media="print")
    try:
        printed = browser.run(f"document.body.style.width = '600px'; {shares}")
        style = "getComputedStyle(document.querySelector('.swatch')).printColorAdjust"
        assert browser.run(style) == "exact"
    finally:
        browser.call("Emulation.setEmulatedMedia", media="")
    assert printed == pytest.approx(on_screen, abs=0.01)


def test_a_tree_of_sites(browser, tmp_path):
    names = ["<b>north & #1", "south"]
    pairs = {name: flood_pair(shape=(96, 96), seed=n)[0] for n, name in enumerate(names)}
    xr.DataTree.from_dict(pairs).sarcd.threshold().sarcd.write(tmp_path / "run")
    sarcd("report", tmp_path / "run", "-o", tmp_path / "all #1.html")
    browser.load(tmp_path / "all #1.html")
    assert browser.text("h2").split("|") == names
    told, link = browser.text("h2 + p").split("|")[0], browser.run("document.links[0].href")
    browser.load(link)
    assert browser.text("h1") == names[0]
    assert browser.text("#summary") == told
