"""`explore`: where its layers lie, what it tells, and how large it gets."""

import base64
import io
import re
import sys
from pathlib import Path

import folium
import numpy as np
import pytest
import shapely
from PIL import Image
from services import unavailable

from sarcd_xr.errors import MissingExtraError
from sarcd_xr.simulate import flood_pair
from sarcd_xr.simulate.scene import on_map

# Leaflet glides to the bounds, from the next frame on.
ZOOMED = """new Promise((done) => {
  let still = 0;
  const look = () => {
    still = document.querySelector(".leaflet-zoom-anim") ? 0 : still + 1;
    still > 3 ? done() : requestAnimationFrame(look);
  };
  look();
})"""


@pytest.fixture(scope="module")
def flood():
    return flood_pair()[0].sarcd.flood()


def layers(view, kind):
    return [child for child in view._children.values() if isinstance(child, kind)]


def placed(flood, where):
    if where == "nowhere":
        return flood.drop_vars(["x", "y", "spatial_ref"])
    if where == "antimeridian":
        x = flood.x - flood.x.mean() + 736_000
        return flood.assign_coords(x=x, y=flood.y - flood.y.mean() + 5e6).rio.write_crs(32660)
    return flood.isel(y=slice(None, None, -1)) if where == "south up" else flood


@pytest.mark.parametrize("where", ["utm", "south up", "antimeridian", "nowhere"])
def test_the_events_lie_on_their_class(flood, where):
    view = placed(flood, where).sarcd.explore()
    *images, classes = layers(view, folium.raster_layers.ImageOverlay)
    assert [image.layer_name[:5] for image in images] == ["befor", "after"]
    assert len(layers(view, folium.TileLayer)) == (where != "nowhere")
    rgba = np.array(Image.open(io.BytesIO(base64.b64decode(classes.url[22:]))).convert("RGBA"))
    colour = bytes.fromhex(flood.water.attrs["flag_colors"].split()[1][1:] + "ff")
    (south, west), (north, east) = classes.bounds
    assert where == "nowhere" or east - west < 0.1
    assert where != "antimeridian" or west < 180 < east or west < -180 < east
    features = layers(view, folium.GeoJson)[0].data["features"]
    outline = shapely.union_all([shapely.geometry.shape(f["geometry"]).buffer(0) for f in features])
    x, y = np.meshgrid(np.linspace(west, east, rgba.shape[1]), np.linspace(north, south, len(rgba)))
    inside, coloured = shapely.contains_xy(outline, x, y), (rgba == list(colour)).all(axis=-1)
    assert (inside & coloured).sum() > 0.9 * (inside | coloured).sum()
    assert features[0]["properties"]["class"] == "flooded"
    assert features[0]["properties"]["change"].startswith("-")


def test_a_large_ragged_result_is_bounded(flood):
    rng = np.random.default_rng(0)
    before = rng.gamma(4, size=(2100, 2100)).astype("float32")
    change = rng.random(before.shape) < 0.001
    change[:300, :300] = rng.random((300, 300)) < 0.7
    large = on_map({"before": before, "after": before, "change": change, "valid": before > 0})
    view = large.assign_attrs(flood.attrs).chunk(1024).sarcd.explore()
    assert len(layers(view, folium.GeoJson)[0].data["features"]) == 300
    assert len(view.get_root().render()) < 5e6


def test_names_stay_text(flood):
    named = flood.copy()
    name = "</script><img>`${x}`{{7*191}}"
    for key in ("flag_meanings", "flag_changes"):
        named.water.attrs[key] = flood.water.attrs[key].replace("flooded", name)
    page = named.sarcd.explore().get_root().render()
    assert 'id="legend"' in page
    assert "&#60;img&#62;" in page
    assert not any(text in page for text in ("<img>", "${x}", "{{7", "`1337"))


@pytest.mark.parametrize("where", ["utm", "nowhere"])
def test_a_browser_shows_the_whole_scene_and_tells_of_an_event(flood, where, browser, tmp_path):
    """Debian's copies stand in for the scripts that the page would fetch."""
    scripts = Path("/usr/share/javascript")
    if not all((scripts / name).exists() for name in ("leaflet", "jquery")):
        unavailable("chromium", "libjs-leaflet and libjs-jquery are not installed")
    page = placed(flood, where).sarcd.explore(tiles=None).get_root().render()
    page = re.sub(r'https://[^"]*/(leaflet\.(js|css))', rf"{scripts.as_uri()}/leaflet/\1", page)
    page = re.sub(r'https://code.jquery[^"]*', f"{scripts.as_uri()}/jquery/jquery.js", page)
    (tmp_path / "map.html").write_text(re.sub(r"<[^>]*https://[^>]*>(</script>)?", "", page))
    browser.resize(600, flood.sizes["y"] - 40)
    browser.load(tmp_path / "map.html")
    browser.run(ZOOMED)
    boxes = "[...document.querySelectorAll('.leaflet-image-layer')].map(e => e.height)"
    after, classes = browser.run(boxes)
    assert 50 < after == classes <= flood.sizes["y"] - 40
    hover = "new MouseEvent('mouseover', {bubbles: true})"
    browser.run(f"document.querySelector('path.leaflet-interactive').dispatchEvent({hover})")
    assert "flooded" in browser.text(".leaflet-tooltip") and " dB" in browser.text("table")
    assert all(str(said).startswith("file:") for said in browser.complaints())


def test_no_change_gives_no_events(flood):
    view = flood.assign(change=flood.change & False).sarcd.explore(tiles=None)
    assert not layers(view, folium.GeoJson) + layers(view, folium.TileLayer)


def test_the_extra_is_named(flood, monkeypatch):
    monkeypatch.setitem(sys.modules, "folium", None)
    with pytest.raises(MissingExtraError, match=r"pip install .*\[explore\]"):
        flood.sarcd.explore()
