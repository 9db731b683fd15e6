"""The forms of ``mask=``, what it spares, and a state that carries on under one."""

import json
import os
from functools import cache

import dask
import dask.array as da
import geopandas
import numpy as np
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from helpers import sarcd, speckle
from pyproj import Transformer

import sarcd_xr
from sarcd_xr import authoring as kit
from sarcd_xr.detectors.common import declaration
from sarcd_xr.errors import InputError, ReadError, SarcdWarning, StoreError
from sarcd_xr.tiling.sources import from_source

WEST, NORTH = 5e5, 5e6
INSIDE = np.zeros((96, 120), bool)
INSIDE[6:30, 12:60] = True
BOX = shapely.box(WEST + 120, NORTH - 300, WEST + 600, NORTH - 60)


def placed(values, step=10.0, west=WEST, north=NORTH, crs=32633):
    height, width = values.shape[-2:]
    coords = {
        "y": north - step * (np.arange(height) + 0.5),
        "x": west + step * (np.arange(width) + 0.5),
    }
    return xr.DataArray(values, coords, ("time", "y", "x")[-values.ndim :]).rio.write_crs(crs)


def stack_of(values):
    times = np.datetime64("2024-01-01", "ns") + np.timedelta64(12, "D") * np.arange(len(values))
    return placed(values).assign_coords(time=times).assign_attrs(units="intensity").rename("vv")


@cache
def case():
    values = speckle((2, *INSIDE.shape), 20)
    values[1, 15:45, 30:70] /= 20
    pair = stack_of(values)
    return pair, pair.sarcd.threshold(tile=32)


def valid(mask, pair=None):
    pair = case()[0] if pair is None else pair
    return pair.sarcd.threshold(mask=mask, like=case()[1], tile=32).valid.values


def saved(mask, path):
    mask.rio.to_raster(path)
    return path


def with_palette(folder):
    path = saved(placed(INSIDE.astype("u1")), folder / "classes.tif")
    with rasterio.open(path, "r+") as raster:
        raster.write_colormap(1, {0: (255, 255, 255), 1: (0, 100, 0)})
    return path


def in_file(method, name):
    def write(folder):
        method(folder / name)
        return str(folder / name)

    return write


FORMS = {
    "booleans": lambda _: INSIDE,
    "masked array": lambda _: np.ma.masked_array(np.ones(INSIDE.shape), ~INSIDE),
    "NaN outside": lambda _: placed(np.where(INSIDE, -0.25, np.nan)),
    "no-data": lambda f: saved(
        placed(np.where(INSIDE, 7, 255).astype("u1")).rio.write_nodata(255), f / "m.tif"
    ),
    "palette": with_palette,
    "npy": in_file(lambda path: np.save(path, INSIDE), "m.npy"),
    "netcdf": in_file(placed(INSIDE.astype("u1")).rename("forest").to_netcdf, "m.nc"),
    "dask": lambda _: da.from_array(INSIDE, 25),
    "computed and coarser": lambda _: placed(INSIDE[::6, ::6] * 1.0, 60).chunk(7) > 0,
    "coarser": lambda _: placed(INSIDE[::3, ::3], 30),
    "finer": lambda _: placed(np.kron(INSIDE, np.ones((3, 3))), 10 / 3),
    "smaller": lambda _: placed(INSIDE)[6:30, 12:60],
    "larger": lambda _: placed(np.pad(INSIDE, 50), west=WEST - 500, north=NORTH + 500),
    "south up": lambda _: placed(INSIDE)[::-1],
    "transposed": lambda _: placed(INSIDE).T,
    "no CRS, south up": lambda _: placed(INSIDE)[::-1].drop_vars("spatial_ref"),
    "one variable": lambda _: placed(INSIDE).to_dataset(name="forest"),
    "rioxarray": lambda f: rioxarray.open_rasterio(
        saved(placed(INSIDE.astype("u1")), f / "m.tif"), chunks=40, masked=True
    ),
    "geometry": lambda _: BOX,
    "frame in degrees": lambda _: geopandas.GeoSeries([BOX], crs=32633).to_crs(4326).to_frame(),
    "gpkg": in_file(lambda path: geopandas.GeoSeries([BOX], crs=32633).to_file(path), "m.gpkg"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_marks_the_same_pixels(form, tmp_path):
    mask = FORMS[form](tmp_path)
    np.testing.assert_array_equal(valid(mask), INSIDE)
    np.testing.assert_array_equal(valid(mask, case()[0].chunk(x=50)), INSIDE)


def test_a_raster_in_degrees_marks_the_pixels_whose_centre_it_holds():
    cells = np.random.default_rng(0).random((12, 20)) < 0.5
    pair = case()[0]
    to_degrees = Transformer.from_crs(32633, 4326, always_xy=True)
    lon, lat = to_degrees.transform(*np.meshgrid(pair.x, pair.y))
    expected = cells[((45.155 - lat) / 1e-3).astype(int), ((lon - 14.998) / 1e-3).astype(int)]
    assert (valid(placed(cells, 1e-3, 14.998, 45.155, 4326)) == expected).mean() > 0.99


@pytest.mark.parametrize("west", [-180, 0])
def test_a_raster_of_the_whole_world(west):
    assert valid(placed(np.ones((180, 360), bool), 1, west, 90, 4326)).all()


def test_images_that_run_north_or_have_no_crs():
    pair = case()[0]
    np.testing.assert_array_equal(valid(placed(INSIDE), pair[:, ::-1]), INSIDE[::-1])
    np.testing.assert_array_equal(valid(INSIDE, pair[:, ::-1]), INSIDE)
    bare = pair.drop_vars(["spatial_ref", "y", "x"])
    for mask in (INSIDE, placed(INSIDE)):
        np.testing.assert_array_equal(valid(mask, bare), INSIDE)
    with pytest.raises(InputError, match=r"mask=.*not georeferenced"):
        valid(BOX, bare)


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (placed(INSIDE, west=6e5), "mask= show different places"),
        (shapely.box(0, 0, 1, 1), "No pixel lies within mask="),
        (INSIDE[:50], r"mask= has shape \(50, 120\)"),
        (True, r"mask= has shape \(\)"),
        (placed(np.stack([INSIDE] * 2)), "mask= must be one layer"),
        (placed(INSIDE)[:0], "mask= must be one layer"),
        (placed(INSIDE)[0], "mask= is no image"),
        ("<array>", "Pass it anew"),
    ],
)
def test_a_mask_that_cannot_be_used_is_named(mask, message):
    with pytest.raises(InputError, match=message):
        valid(mask)


def test_a_missing_file_and_a_table_are_told_before_the_fit(no_compute, tmp_path):
    table = xr.DataArray(speckle((12, 4), 5), dims=("time", "parcel"), name="vv")
    with no_compute(), pytest.raises(ReadError, match="no file"):
        case()[0].chunk().sarcd.threshold(mask=tmp_path / "absent.tif")
    with pytest.raises(InputError, match="mask= needs images with dimensions y and x"):
        table.sarcd.breaks(mask=np.ones((2, 2)))


def test_a_mask_with_no_mark_on_the_images_warns():
    elsewhere = placed(np.pad(np.zeros(INSIDE.shape), ((0, 9), (0, 0)), constant_values=1))
    for pair in (case()[0], case()[0].chunk()):
        with pytest.warns(SarcdWarning, match="no pixel is valid"):
            assert not valid(elsewhere, pair).any()


class Watched:
    """An array that notes the corner of each window that is read."""

    def __init__(self, values):
        self.values, self.corners = values, set()
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, key):
        self.corners.add((key[1].start, key[2].start))
        return self.values[key]


@pytest.mark.parametrize("is_computed", [False, True])
@pytest.mark.parametrize("form", ["booleans", "geometry", "coarser", "computed and coarser"])
def test_tiles_outside_read_no_image(form, is_computed, tmp_path):
    pair, whole = case()
    source = Watched(pair.values)
    data = from_source(source, (2, 32, 32), "watched")
    lazy = pair.copy(data=data * 1 if is_computed else data)
    with dask.config.set(scheduler="sync"):
        result = lazy.sarcd.threshold(mask=FORMS[form](None), like=whole, tile=32, halo=0)
        assert is_computed or not source.corners
        source.corners.clear()  # a sample of computed values is checked for its unit
        result.sarcd.write(tmp_path / "out.zarr")
    assert source.corners == {(0, 0), (0, 32)}
    np.testing.assert_array_equal(sarcd_xr.open_result(tmp_path / "out.zarr").valid, INSIDE)


def test_another_mask_is_another_run_and_no_output_replaces_it(tmp_path):
    (pair, whole), path, out = case(), tmp_path / "m.tif", tmp_path / "out.zarr"

    def write(mask, target=out, images=pair.chunk(), **options):  # noqa: B008
        images.sarcd.threshold(mask=mask, like=whole).sarcd.write(target, **options)

    for first, second in [(INSIDE, ~INSIDE), (BOX, BOX.buffer(20))]:
        write(first, overwrite=True)
        write(first)
        with pytest.raises(StoreError, match="other inputs or options"):
            write(second)
    write(saved(placed(INSIDE.astype("u1")), path), overwrite=True)
    write(path)
    os.utime(saved(placed((~INSIDE).astype("u1")), path), (1, 1))
    with pytest.raises(StoreError, match="other inputs or options"):
        write(path)
    for mask in (path, sarcd_xr.open_image(path), rioxarray.open_rasterio(path)):
        with pytest.raises(StoreError, match="holds the input"):
            write(mask, path, pair, overwrite=True)


def test_the_report_asks_for_a_mask_that_the_record_could_not_keep(tmp_path):
    for n, mask in enumerate([INSIDE, [BOX], BOX.__geo_interface__]):
        case()[0].sarcd.threshold(mask=mask).sarcd.report(page := tmp_path / f"{n}.html")
        assert "threshold(mask=...)" in page.read_text("utf-8")


def test_an_authors_detector_gets_the_keyword_and_never_ignores_it(monkeypatch):
    monkeypatch.setattr(declaration, "_DECLARED", dict(declaration._DECLARED))
    variables = {"valid": kit.SHARED["valid"]}

    @kit.declare(kit.Fit, variables)
    def everywhere(obj, **ignored):
        grid = kit.tile_grid(obj, 32, 0, layers=2, largest=32, margin=0)
        task = lambda _, images: {"valid": images[0] > 0}  # noqa: E731
        return kit.mapped(task, [obj.data], variables, obj, grid, kit.Fit())

    @kit.declare(kit.Fit, variables)
    def by_hand(obj):
        return xr.Dataset({"valid": obj[0] > 0})

    @kit.declare(kit.Fit, variables)
    def own(obj, *, mask=3):
        return xr.Dataset({"valid": obj[0] * 0 + mask})

    pair = case()[0]
    np.testing.assert_array_equal(pair.sarcd.everywhere(mask=BOX).valid, INSIDE)
    assert (pair.sarcd.own(mask=5).valid == 5).all()
    with pytest.raises(InputError, match="by_hand cannot apply mask="):
        pair.sarcd.by_hand(mask=BOX)


def forest(shape, dates=16):
    """Rain on some dates, and clearings all over, some across the edge of the mask."""
    rng = np.random.default_rng(1)
    values = speckle((dates, *shape), 5) * rng.uniform(0.8, 1.25, (dates, 1, 1)).astype("f4")
    for top, left in np.ndindex(shape[0] // 30, shape[1] // 30):
        values[rng.integers(10, 14) :, 30 * top :, 30 * left :][:, 2:16, 2:16] *= 0.4
    mask = np.zeros(shape, bool)
    mask[8:64, 10:70] = rng.random((56, 60)) < 0.7
    return stack_of(values), mask


@pytest.mark.filterwarnings("ignore::sarcd_xr.errors.SarcdWarning")
@pytest.mark.parametrize("shape", [(70, 80), (330, 400)])
def test_updates_under_a_mask_are_those_without_it(shape):
    stack, mask = forest(shape)
    whole = stack.sarcd.monitor(start=stack.time[10])
    state = stack[:11].sarcd.monitor(start=stack.time[10], mask=mask, tile=64)
    for date in range(11, len(stack)):
        again = {"mask": placed(mask)} if date % 2 else {}
        state = stack[[date]].sarcd.monitor(state=state, tile=40 + date, **again)
    assert state.change.sum() > 200 and not state.valid.values[~mask].any()
    for name, expected in whole.items():
        np.testing.assert_array_equal(state[name].values[..., mask], expected.values[..., mask])
    xr.testing.assert_equal(state, stack.sarcd.monitor(start=stack.time[10], mask=mask))
    # In the larger scene, the state is not kept everywhere.
    assert bool(state.level.isnull().any()) == (shape[0] > 100)


def test_a_state_refuses_another_mask():
    stack, mask = forest((70, 80))
    masked, plain = (stack[:12].sarcd.monitor(start=stack.time[10], mask=m) for m in (mask, None))
    for images in (stack, stack[:12]):
        with pytest.raises(InputError, match="begun with another mask"):
            images.sarcd.monitor(state=masked, mask=~mask)
    with pytest.raises(InputError, match="begun with no mask"):
        stack.sarcd.monitor(state=plain, mask=mask)
    with pytest.raises(InputError, match="lost its variable 'watched'"):
        stack.sarcd.monitor(state=masked.drop_vars("watched"))


def test_the_command_carries_a_mask_on_whatever_becomes_of_its_file(tmp_path):
    (stack, mask), out = forest((70, 80)), tmp_path / "alerts.zarr"
    path = saved(placed(mask.astype("u1")), tmp_path / "forest.tif")

    def update(dates, *flags, status=0):
        stack[:dates].sarcd.write(source := tmp_path / f"{dates}.zarr")
        new = ["--new-alerts", tmp_path / "new.csv"]
        return sarcd("monitor", source, "-o", out, *new, *flags, status=status)

    update(11, "--start", "2024-04-30", "--mask", path)
    update(13, "--mask", path)
    saved(placed((~mask).astype("u1")), path)
    assert "another mask" in update(14, "--mask", path, status=2)
    path.unlink()
    update(16)
    stored = sarcd_xr.open_result(out)
    xr.testing.assert_equal(stored, stack.sarcd.monitor(start="2024-04-30", mask=mask))
    assert json.loads(stored.attrs["sarcd"])["given"]["mask"] == str(path)
