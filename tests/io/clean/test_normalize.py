import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from rasters import CRS, DATES, FROM_INTENSITY, TRANSFORM, cube, speckle, write_series

from sarcd_xr import open_stack
from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.io.clean.normalize import normalize, pick_variable


@given(arrays(np.float32, (3, 2, 2)), st.sampled_from(list(FROM_INTENSITY)))
def test_any_values_become_positive_or_nan_and_stay_so(values, unit):
    before = values.copy()
    ds = normalize(cube(values), unit=unit)
    clean = ds.vv.values
    assert (np.isnan(clean) | (np.isfinite(clean) & (clean > 0))).all()
    assert_array_equal(values, before)
    assert_array_equal(normalize(ds).vv, clean)
    assert_array_equal(normalize(cube(values).chunk(x=1), unit=unit).vv, clean)


@pytest.mark.parametrize("unit", FROM_INTENSITY)
def test_unit_from_option_attribute_or_name(unit, no_compute):
    stored = FROM_INTENSITY[unit](speckle())
    stacks = [normalize(c.chunk()) for c in (cube(stored, units=unit), cube(stored, f"{unit}_VV"))]
    stacks.append(normalize(cube(stored, units="dB").chunk(), unit=unit.upper()))
    with no_compute():
        stacks.append(normalize(cube(stored).chunk()[:, :], assumed_unit=unit))
    for ds in stacks:
        assert_allclose(ds.vv, speckle(), 1e-5)
        assert ds.attrs["source_unit"] == unit


def test_guess_finds_a_small_patch_of_data():
    db = np.full((3, 600, 600), np.nan, np.float32)
    db[:, 580:, 20:40] = -12
    with pytest.warns(SarcdWarning, match="read as db"):
        assert_allclose(normalize(cube(db)).vv.max(), 10**-1.2, 1e-5)


@pytest.mark.parametrize("lazy", [True, False])
@pytest.mark.parametrize("unit", FROM_INTENSITY)
def test_repeated_unit_does_not_convert_twice(tmp_path, unit, lazy):
    write_series(tmp_path, FROM_INTENSITY[unit](speckle()))
    ds = open_stack(tmp_path, unit).isel(x=slice(4))
    ds = ds if lazy else ds.compute()
    assert_allclose(normalize(ds, unit=unit).backscatter, speckle()[..., :4], 1e-5)


@pytest.mark.parametrize("lazy", [True, False])
def test_stack_turned_to_db_is_noticed(tmp_path, lazy):
    write_series(tmp_path, speckle())
    ds = open_stack(tmp_path, "intensity")
    with pytest.warns(SarcdWarning, match="read as db"):
        again = normalize(10 * np.log10(ds if lazy else ds.compute()))
    assert_allclose(again.backscatter, speckle(), 1e-5)


def test_undecoded_fill_and_scale():
    stored = np.arange(1, 145, dtype=np.uint16).reshape(3, 6, 8)
    ds = normalize(cube(stored, _FillValue=5, scale_factor=0.5), unit="amplitude")
    assert_allclose(ds.vv, np.where(stored == 5, np.nan, (stored / 2) ** 2))


def test_complex_stays_complex():
    values = speckle() + 1j * speckle(seed=1)
    assert_array_equal(normalize(cube(values)).vv.values, values, strict=True)


def test_dimensions_are_renamed_transposed_and_sorted():
    odd = cube(speckle())[::-1].rename(time="date", y="northing", x="easting").T.expand_dims("band")
    ds = normalize(odd, unit="intensity")
    xr.testing.assert_equal(ds.vv.drop_vars("spatial_ref", errors="ignore"), cube(speckle()))


def test_band_dimension_is_split():
    both = xr.concat([cube(speckle()), cube(speckle(seed=1))], "band")
    ds = normalize(both.assign_coords(band=["VV", "VH"]), unit="intensity")
    assert_array_equal(ds.vh, speckle(seed=1))
    assert (pick_variable(ds), pick_variable(ds, "VH")) == ("vv", "vh")


@pytest.mark.parametrize("last", ["2020-01-25T01:00+01:00", "25Jan2020"])
def test_text_dates_are_parsed(last):
    texts = cube(speckle()).assign_coords(time=["2020-01-01", "20200113", last])
    assert_array_equal(normalize(texts, unit="intensity").time, DATES)


@pytest.mark.parametrize(
    "labels",
    [
        ["before", "during", "after"],
        ["t1", "t2", "t3"],
        list("123"),
        ["01/02/2020", "12/02/2020", "24/02/2020"],
    ],
)
def test_other_labels_give_the_order_only(labels):
    ds = normalize(cube(speckle()).assign_coords(time=labels), unit="intensity")
    assert_array_equal(ds.time, [0, 1, 2])
    assert_array_equal(ds.vv, speckle())


@pytest.mark.parametrize("lazy", [True, False])
def test_slices_of_one_pass_are_joined(lazy):
    values = speckle()
    values[0, :3] = np.nan
    times = [DATES[0], DATES[0] + np.timedelta64(25, "s"), DATES[1]]
    slices = cube(values).assign_coords(time=times)
    ds = normalize(slices.chunk(time=1) if lazy else slices, unit="intensity")
    assert_array_equal(ds.vv, values[1:])  # every pixel lies farther from an edge in the second


def test_transform_follows_slicing():
    placed = cube(speckle()).rio.write_crs(CRS).rio.write_transform(TRANSFORM)
    ds = normalize(placed[:, 2:, 1::2], unit="intensity")
    terms = map(float, ds.spatial_ref.attrs["GeoTransform"].split())
    assert Affine.from_gdal(*terms) == Affine(20, 0, 500_005, 0, -10, 3_999_980)
    assert ds.rio.crs == CRS


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c.values, "not ndarray"),
        (lambda c: c.isel(x=0), "'x' dimension"),
        (lambda c: xr.DataArray(c.values), "rename"),
        (lambda c: c.drop_vars("time").rename(time="scene"), "'scene': 'time'"),
        (lambda c: c.expand_dims(level=2), "isel"),
        (lambda c: c[:0], "empty"),
        (lambda c: c.assign_coords(time=c.time.shift(time=1).values), "missing values"),
    ],
)
def test_bad_layouts(spoil, message):
    with pytest.raises(InputError, match=message):
        normalize(spoil(cube(speckle())), unit="intensity")


def test_unknown_variable_lists_the_known_ones():
    ds = xr.Dataset({"red": cube(speckle()), "blue": cube(speckle())})
    with pytest.raises(InputError, match=r"no variable 'vv'.*'red', 'blue'"):
        normalize(ds, unit="intensity", var="vv")
    with pytest.raises(InputError, match="var="):
        pick_variable(normalize(ds, unit="intensity"))
    assert list(normalize(ds, unit="intensity", var="BLUE").data_vars) == ["blue"]
