"""STAC sources give the stack that their files give, and fail by name."""

import json
import subprocess
import sys
import traceback

import cloudpickle
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.warp import transform_bounds
from stac_server import make_item, serve

from sarcd_xr.errors import InputError, MissingExtraError, ReadError, SarcdWarning
from sarcd_xr.geo.moments import date_in
from sarcd_xr.io.read.stac import is_stac, open_stac
from sarcd_xr.io.read.stack import open_stack
from sarcd_xr.tiling.sources import direct_source

pytest.importorskip("odc.stac")
pystac = pytest.importorskip("pystac")
pystac_client = pytest.importorskip("pystac_client")

TIMES = [
    "20210101T050000",
    "20210101T050025",
    "20210113T050000",
    "20210125T050000",
    "20210206T050000",
]


def write(path, values, left=500_000, **profile):
    place = {"crs": "EPSG:32633", "transform": Affine(30, 0, left, 0, -30, 5_000_010)}
    height, width = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, 1, dtype=values.dtype, **place | profile
    ) as raster:
        raster.write(values, 1)
    return str(path)


def iso(time):
    return f"{date_in(time).astype('datetime64[s]')}Z"


@pytest.fixture(autouse=True)
def no_retries(monkeypatch):
    monkeypatch.setenv("GDAL_HTTP_MAX_RETRY", "0")


@pytest.fixture
def items(tmp_path):
    """Four passes of OPERA-like files, the first in two bursts, with no projection extension."""
    rng = np.random.default_rng(0)
    made = []
    for i, time in enumerate(TIMES):
        name = f"OPERA_L2_RTC-S1_T137-29231{i}-IW2_{time}Z_20250830T120333Z_S1A_30_v1.0"
        left = 500_010 + 3000 * (i == 1)
        for layer in ("VV", "VH"):
            values = rng.gamma(4, 0.02, (128, 160)).astype("float32")
            write(tmp_path / f"{name}_{layer}.tif", values, left, nodata=np.nan)
        mask = (rng.random((128, 160)) < 0.1).astype("uint8")
        write(tmp_path / f"{name}_mask.tif", mask, left, nodata=255)
        assets = {f"0_{layer}": f"{name}_{layer}.tif" for layer in ("VV", "VH", "mask")}
        assets |= {"calibration-vv": "absent.xml", "thumbnail": "absent_VV.png"}
        made.append(make_item(name, iso(time), assets, {"number": i}))
    (tmp_path / "items.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": made})
    )
    return made


@pytest.fixture
def server(tmp_path, items):
    with serve(tmp_path, items) as running:
        yield running


@pytest.fixture
def expected(tmp_path, items):
    return open_stack(sorted(tmp_path.glob("*_V?.tif"))).compute()


def test_a_paged_search_equals_the_files(server, expected, no_compute):
    with no_compute():
        stack = open_stac(server.url, collections="rtc", time="2021")
    assert server.requests().count("POST /search") == 3
    assert stack.sizes == {"time": 4, "y": 128, "x": 260}
    assert direct_source(stack.vv.data) is not None
    xr.testing.assert_identical(stack.compute(), expected)


def test_every_kind_of_source_gives_the_same_stack(tmp_path, server, items, expected):
    catalogue = pystac.Catalog("test", "test")
    for item in map(pystac.Item.from_dict, items):
        for asset in item.assets.values():
            asset.href = f"../{asset.href}"
        catalogue.add_item(item)
    catalogue.normalize_and_save(str(tmp_path), pystac.CatalogType.SELF_CONTAINED)
    objects = list(catalogue.get_items())
    for item in objects:
        item.make_asset_hrefs_absolute()
    for source in (
        tmp_path / "items.json",
        tmp_path / "catalog.json",
        f"{server.url}/catalog.json",
        catalogue,
        objects[::-1] + objects,
        [item.to_dict() for item in objects],
        pystac.ItemCollection(objects),
        pystac_client.Client.open(server.url).search(),
    ):
        assert is_stac(source)
        xr.testing.assert_identical(open_stac(source).vv[:2].compute(), expected.vv[:2])


def test_other_sources_are_not_stac(tmp_path):
    assert not any(map(is_stac, (tmp_path, "a.tif", ["a.tif"], [], xr.Dataset(), "*.json")))


def test_selection_and_chunks(tmp_path, expected):
    source = tmp_path / "items.json"
    bbox = transform_bounds(32633, 4326, 501_000, 4_998_000, 502_000, 4_999_000)
    stack = open_stac(source, bbox=bbox, time="2021-01-02/2021-01-25", chunks={"x": 16})
    assert stack.vv.data.chunksize == (2, stack.sizes["y"], 16)
    assert 33 <= stack.sizes["x"] <= 36
    np.testing.assert_array_equal(stack.vv, expected.vv[1:3].sel(x=stack.x, y=stack.y))
    assert open_stac(source, query={"number": {"gte": 3}}).sizes["time"] == 2
    assert open_stac(source, bbox=(-180, -90, 180, 90)).sizes == expected.sizes


def test_another_grid_holds_nearest_values_whatever_the_window(tmp_path, expected):
    stack = open_stac(tmp_path / "items.json", crs="EPSG:3035", resolution=50)
    values = stack.vv[1].values
    assert float(stack.x[1] - stack.x[0]) == 50
    assert np.isfinite(values).sum() == pytest.approx(0.9 * 128 * 160 * 0.36, rel=0.05)
    assert np.isin(values[np.isfinite(values)], expected.vv[1]).all()
    np.testing.assert_array_equal(direct_source(stack.vv.data)[1, 9:50, 7:60], values[9:50, 7:60])


@pytest.mark.parametrize(
    "fields",
    [
        {"raster:bands": [{"unit": "dB", "scale": 0.5, "offset": -10, "nodata": 7}]},
        {"unit": "dB", "bands": [{"raster:scale": 0.5, "raster:offset": -10, "nodata": 7}]},
    ],
)
def test_the_raster_and_sat_extensions_are_read(tmp_path, fields):
    href = write(tmp_path / "é a.tif", np.array([[0, 20], [7, -20]], "int16"))
    orbit = {"sat:relative_orbit": 22, "sat:orbit_state": "descending"}
    stack = open_stac([make_item("a", iso(TIMES[0]), {"HH": {"href": href, **fields}}, orbit)])
    np.testing.assert_allclose(stack.hh[0], [[0.1, 1], [np.nan, 0.01]], rtol=1e-5)
    assert stack.orbit.values.tolist() == ["D022"]


def test_an_unknown_unit_is_guessed_aloud(tmp_path):
    href = write(tmp_path / "a.tif", np.full((4, 4), -10, "float32"))
    source = [make_item("a", iso(TIMES[0]), {"vv": href})]
    with pytest.warns(SarcdWarning, match="read as db"):
        np.testing.assert_allclose(open_stac(source).vv, 0.1, rtol=1e-5)
    np.testing.assert_allclose(open_stac(source, unit="db").vv, 0.1, rtol=1e-5)


def test_complex_assets_stay_complex(tmp_path):
    href = write(tmp_path / "a.tif", np.array([[1 + 2j, 0], [3j, 4]], "complex64"))
    stack = open_stac([make_item("a", iso(TIMES[0]), {"vv": href})])
    np.testing.assert_array_equal(stack.vv[0], [[1 + 2j, np.nan], [3j, 4]])


@pytest.mark.parametrize(
    ("folder", "pattern"), [("opera_rtc", "*_V[VH].tif"), ("tuwien_vh", "*.tif")]
)
def test_real_products_equal_their_files(data, folder, pattern):
    files = sorted((data / "series" / folder).rglob(pattern))[:12]
    source = []
    for file in files:
        mask = file.with_name(file.name[:-6] + "mask.tif")
        assets = {"data": file} | ({"mask": mask} if mask.exists() else {})
        source.append(make_item(file.stem, iso(file.name), assets))
    xr.testing.assert_identical(open_stac(source).compute(), open_stack(files).compute())


def test_urls_are_signed_when_read(server, expected):
    token = ["first"]
    server.configure(token="first")
    with pytest.raises(ReadError, match=r"403.*sign="):
        open_stac(server.url)
    stack = open_stac(server.url, sign=lambda url: f"{url}?sig={token[0]}")
    token[0] = "second"
    server.configure(token="second")
    xr.testing.assert_identical(cloudpickle.loads(cloudpickle.dumps(stack)).compute(), expected)


def test_dask_names_depend_on_neither_process_nor_token(server):
    code = (
        "import sys; from sarcd_xr.io.read.stac import is_stac, open_stac; is_stac([{}]);"
        "assert 'pystac' not in sys.modules;"
        "print(open_stac(sys.argv[1], sign=lambda url: url + '?sig=other').vv.data.name)"
    )
    name = subprocess.check_output([sys.executable, "-c", code, server.url], text=True).strip()
    assert name == open_stac(server.url).vv.data.name
    assert name != open_stac(server.url, unit="db").vv.data.name


@pytest.mark.parametrize("grid", [{}, {"crs": "EPSG:3035"}])
@pytest.mark.parametrize("fault", [404, 500, "truncated", "mask"])
def test_a_failed_read_names_the_asset_but_no_token(tmp_path, server, items, fault, grid, caplog):
    token = ["first"]
    stack = open_stac(server.url, sign=lambda url: f"{url}?sig={token[0]}", **grid)
    token[0] = secret = "hidden"
    name = items[2]["assets"]["0_mask" if fault == "mask" else "0_VV"]["href"]
    if fault == "truncated":
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:40_000])
    else:
        server.configure(fail={name: 404 if fault == "mask" else fault})
    with pytest.raises(ReadError, match=name) as caught:
        stack.vv[1].compute()
    assert secret not in "".join(traceback.format_exception(caught.value)) + caplog.text


@pytest.mark.parametrize("grid", [{}, {"resolution": 45}])
def test_a_server_that_fails_after_the_header_was_read(tmp_path, server, grid):
    write(tmp_path / "large.tif", np.ones((600, 600), "float32"))
    item = make_item("a", iso(TIMES[0]), {"vv": f"{server.url}/large.tif"})
    stack = open_stac([item], unit="intensity", **grid)
    server.configure(fail={"large.tif": 500})
    with pytest.raises(ReadError, match=r"large\.tif"):
        stack.compute()
    server.configure(fail={})
    assert (stack.vv[0, 1:-1, 1:-1].values == 1).all()


def test_open_stack_takes_stac_sources(tmp_path, expected):
    xr.testing.assert_identical(open_stack(tmp_path / "items.json").compute(), expected)


def test_an_empty_answer_and_an_api_error(server):
    with pytest.raises(InputError, match=r"No item was found.*other"):
        open_stac(server.url, collections=["other"])
    server.configure(fail={"/search": 500})
    with pytest.raises(ReadError, match=f"{server.url}: HTTP 500"):
        open_stac(server.url)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": 0.001}, "the limit is 200,000 a side"),
        ({"resolution": 10, "crs": 4326}, "degrees"),
        ({"crs": "nowhere"}, "crs="),
        ({"max_items": 4}, "More than 4 items"),
        ({"bbox": (5, 0, 4, 10)}, "not a box"),
        ({"bbox": (0, 0, 1, 1)}, "Nothing lies within"),
        ({"time": "soon"}, "time="),
        ({"query": {"number": {"near": 1}}}, "query="),
        ({"sign": lambda url: None}, "must return a URL"),
    ],
)
def test_bad_options_are_explained(tmp_path, items, options, message):
    with pytest.raises(InputError, match=message):
        open_stac(tmp_path / "items.json", **options)


def test_unusable_sources_are_explained(tmp_path):
    points = [GroundControlPoint(r, c, 15 + c, 45 + r) for r in (0, 3) for c in (0, 3)]
    grd = write(tmp_path / "iw-vv.tiff", np.ones((4, 4), "uint16"), transform=None, gcps=points)
    with pytest.raises(InputError, match="Terrain-correct"):
        open_stac([make_item("a", iso(TIMES[0]), {"vv": grd})])
    with pytest.raises(InputError, match=r"no raster asset.*red"):
        open_stac([make_item("a", iso(TIMES[0]), {"red": "red.tif"})])
    (tmp_path / "other.json").write_text("{}")
    with pytest.raises(InputError, match="as STAC"):
        open_stac(tmp_path / "other.json")
    with pytest.raises(ReadError, match=r"absent\.json"):
        open_stac(tmp_path / "absent.json")


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "odc.geo", None)
    with pytest.raises(MissingExtraError, match=r"pip install .*\[cloud\]"):
        open_stac([])


def test_the_scale_in_tu_wien_items_is_a_divisor(tmp_path):
    name = "SIG0_20210101T050000__VV_D022_E051N018T3_EU020M_V1M1R1_S1BIWGRDH_TUWIEN.tif"
    href = write(tmp_path / name, np.array([[-100, 0], [-9999, -200]], "int16"))
    asset = {"href": href, "raster:bands": [{"scale": 10, "nodata": -9999}]}
    stack = open_stac([make_item("a", iso(TIMES[0]), {"VV": asset})])
    np.testing.assert_allclose(stack.vv[0], [[0.1, 1], [np.nan, 0.01]], rtol=1e-5)
