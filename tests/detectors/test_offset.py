"""``offset``, and the check of registration in every detector."""

import re
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import sarcd, series, speckle
from scipy import ndimage

import sarcd_xr
from sarcd_xr.detectors.common.registration import check_images, check_series
from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.io.read.sensors import gather
from sarcd_xr.simulate.complex import complex_speckled
from sarcd_xr.tiling.sample import sample_windows

MIXED = {
    "gloucester_tsx": ("optical", "sar"),
    "shuguang": ("sar", "optical"),
    "california": ("optical", "sar"),
    **dict.fromkeys(
        ["sardinia", "toulouse_pleiades_wv2", "taizhou", "sztaki_tiszadob"], ("optical", "optical")
    ),
}
TOWN = "series/opera_rtc/T137-292319-IW2"
only_registration = pytest.mark.filterwarnings(
    "ignore:(?!The images are not registered):sarcd_xr.errors.SarcdWarning"
)


def town(dates=14, late=(0, 0), side=80, is_complex=False):
    """Rough ground, whose last four dates, or the last of two, are moved by whole pixels."""
    rng = np.random.default_rng(0)
    rough = ndimage.gaussian_filter(rng.normal(size=(side, side)), 1)
    ground = np.repeat(0.1 * np.exp(1.5 * rough / rough.std())[None], dates, axis=0)
    first = max(dates - 4, 1)
    ground[first:] = np.roll(ground[first:], late, (1, 2))
    times = np.datetime64("2024-01-01", "ns") + np.timedelta64(12, "D") * np.arange(dates)
    if is_complex:
        return xr.DataArray(complex_speckled(ground, 0.9, rng), {"time": times}, ("time", "y", "x"))
    return series(ground * speckle(ground.shape, 4)).assign_coords(time=times).rename("vv")


def moved(image, shift):
    by = (*[0] * (image.ndim - 2), *shift)
    return image.copy(data=ndimage.shift(image.values.astype("f4"), by, order=1, cval=np.nan))


def images_of(folder):
    return [sarcd_xr.open_image(next(folder.glob(f"{n}.*"))).load() for n in ("before", "after")]


def shift_of(found):
    return np.array([found.dy, found.dx])


def told(call):
    """The shift in the one warning about registration, which points at the caller."""
    with pytest.warns(SarcdWarning, match="not registered") as caught:
        call()
    (warning,) = (w for w in caught if "not registered" in str(w.message))
    assert warning.filename == __file__
    return [float(v) for v in re.search(r"dy=(\S+), dx=(\S+)", str(warning.message)).groups()]


def test_a_series_gives_each_date_for_any_chunks():
    stack = town(late=(3, -2))
    found = stack.sarcd.offset()
    assert set(found) == {"dy", "dx", "confidence"} and found.time.equals(stack.time)
    np.testing.assert_allclose(shift_of(found).T, [(0, 0)] * 10 + [(3, -2)] * 4, atol=0.2)
    xr.testing.assert_identical(stack.chunk(time=1, x=33).sarcd.offset(), found)


def test_each_orbit_has_its_own_first_date():
    stack = town(late=(3, -2)).assign_coords(orbit=("time", [1] * 10 + [2] * 4))
    assert np.abs(shift_of(stack.sarcd.offset())).max() < 0.2
    check_series([stack.values], stack.time.values, stack.orbit.values)


def test_a_date_without_data_is_nan():
    stack = town(5, late=(0, 2))
    stack[2] = np.nan
    with pytest.warns(SarcdWarning, match="2024-01-25 cannot be told"):
        found = stack.sarcd.offset()
    np.testing.assert_allclose(found.dx, [0, 2, np.nan, 2, 2], atol=0.2)
    assert found.confidence[2] == 0


@pytest.mark.parametrize("sensors", ["sar", ("optical", "sar")])
def test_featureless_images_give_no_confident_shift(sensors):
    first, second = series(speckle((2, 128, 128), 1))
    with pytest.warns(SarcdWarning, match="cannot be told"):
        assert first.sarcd.offset(second, sensors=sensors).confidence < 0.5


def test_max_shift_bounds_the_search():
    first, second = town(2, late=(0, 40), side=160)
    with pytest.warns(SarcdWarning, match="raise max_shift"):
        first.sarcd.offset(second, sensors="sar")
    found = first.sarcd.offset(second, sensors="sar", max_shift=48)
    np.testing.assert_allclose(shift_of(found), (0, 40), atol=0.2)


def test_bad_input_is_named():
    stack = town(2)
    for call, message in [
        (lambda: stack[:1].sarcd.offset(), "two images"),
        (lambda: stack[:, :9].sarcd.offset(), "16 pixels"),
        (lambda: stack.sarcd.offset(sensors=("optical", "sar")), "needs two images"),
        (lambda: stack.sarcd.offset(max_shift=0), "max_shift"),
        (lambda: stack[0].sarcd.offset(stack[1], orbit=1), "orbit"),
        (lambda: stack.where(False).sarcd.offset(), "No pixel"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_the_command(tmp_path):
    town(2, late=(3, -2)).sarcd.write(tmp_path / "in.zarr")
    date, *figures, confidence = sarcd("offset", tmp_path / "in.zarr").splitlines()[-1].split()
    assert date == "2024-01-13" and float(confidence) >= 0.5
    np.testing.assert_allclose(np.float64(figures), (3, -2), atol=0.2)
    pair = sarcd_xr.simulate.optical_sar_pair(shape=(160, 160))[0]
    files = tmp_path / "optical.tif", tmp_path / "radar.tif"
    pair.optical.rio.to_raster(files[0])
    pair.sar.shift(x=5).rio.to_raster(files[1])
    figures = sarcd("offset", *files, "--sensors", "optical", "sar").split()[-3:-1]
    np.testing.assert_allclose(np.float64(figures), (0, 5), atol=0.5)


@pytest.mark.parametrize("shift", [(0, 0), (0.5, -0.3), (-7.3, 11.6)])
@pytest.mark.parametrize(("folder", "unit"), [(TOWN, None), ("series/jeddah_port", "amplitude")])
def test_real_radar_dates_to_half_a_pixel(data, folder, unit, shift):
    stack = next(iter(sarcd_xr.open_stack(data / folder, unit=unit).values())).load()
    found = stack[0].sarcd.offset(moved(stack[-1], shift), sensors="sar")
    assert np.hypot(*shift_of(found) - shift) < 0.5


@only_registration
@pytest.mark.parametrize("name", MIXED)
def test_real_mixed_pairs(data, name):
    """Shuguang and Sardinia are two to three pixels apart as published."""
    (first, second), sensors, shift = images_of(data / "mixed" / name), MIXED[name], (-7.3, 11.6)
    other = moved(second, shift)
    own, found = (shift_of(first.sarcd.offset(v, sensors=sensors)) for v in (second, other))
    assert np.hypot(*found - own - shift) < 0.5
    assert np.hypot(*own) < (3.5 if name in ("shuguang", "sardinia") else 2)

    def check(image):
        arrays = gather(first, (image,), sensors=sensors, var=None, unit=None).arrays
        check_images(sample_windows(arrays, size=96, count=64), sensors)

    check(second)
    np.testing.assert_allclose(told(lambda: check(other)), found, atol=0.5)


DETECTORS = [
    ("breaks", {}),
    ("breaks", {"looks": 4, "normalize": False}),
    ("decompose", {}),
    ("monitor", {"start": "2024-04-25"}),
    ("flood", {}),
    ("threshold", {}),
    ("cfar", {}),
    ("cfar", {"calibrate": False, "uncertainty": "pixel"}),
    ("baseline", {"method": "pca-kmeans"}),
    ("baseline", {"method": "lombardo"}),
]


@only_registration
@pytest.mark.parametrize(("name", "options"), DETECTORS, ids=str)
def test_a_detector_tells_the_shift_and_like_reads_nothing(name, options, no_compute):
    def detector(late):
        return getattr(town(late=late, is_complex=name == "cfar").chunk().sarcd, name)

    result = detector((0, 0))(**options)
    np.testing.assert_allclose(told(lambda: detector((1, -2))(**options)), (1, -2), atol=0.3)
    with no_compute():
        detector((1, -2))(like=result, **options)


@only_registration
def test_monitor_compares_a_new_date_with_its_state():
    state = town()[:10].sarcd.monitor(start="2024-04-25")
    town()[10:11].sarcd.monitor(state=state)
    shift = told(lambda: town(late=(0, 1))[10:11].sarcd.monitor(state=state))
    np.testing.assert_allclose(shift, (0, 1), atol=0.3)


@only_registration
@pytest.mark.parametrize("name", ["breaks", "decompose"])
def test_later_dates_of_a_real_town_lie_one_pixel_off(data, name):
    stack = sarcd_xr.open_stack(data / TOWN).load()
    for values in stack.values():
        values.values[15:] = np.roll(values.values[15:], 1, 2)
    np.testing.assert_allclose(told(getattr(stack.chunk().sarcd, name)), (0, 1), atol=0.2)


def test_real_series_raise_no_warning(data):
    for folder in [*data.glob("series/opera_rtc/*"), data / "series/opera_rtc_border"]:
        values = sarcd_xr.open_stack(folder).vh
        check_series([values.values], values.time.values)


@pytest.mark.parametrize("looks", [1, 4])
def test_speckle_and_a_ship_that_moves_raise_no_warning(looks):
    with warnings.catch_warnings(action="error"):
        for seed in range(20):
            sea = speckle((4, 96, 96), looks, seed)
            check_series([sea], range(4))
            check_images([(sea[:1], sea[1:2])], ("optical", "sar"))
            for date, image in enumerate(sea):
                image[40:46, 10 + 5 * date : 30 + 5 * date] *= 100
            check_series([sea], range(4))
