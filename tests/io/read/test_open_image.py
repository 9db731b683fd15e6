import numpy as np
import pytest
import rioxarray  # noqa: F401
from numpy.testing import assert_array_equal
from rasters import CRS, TRANSFORM, speckle, write_raster

from sarcd_xr import open_image
from sarcd_xr.errors import InputError, ReadError


def test_values_are_as_stored_and_metadata_is_kept(tmp_path, no_compute):
    def describe(raster):
        raster.descriptions, raster.scales, raster.units = ["a", "b"], [0.5] * 2, ["dB"] * 2

    stored = np.arange(-48, 48, dtype=np.int16).reshape(2, 6, 8)
    path = write_raster(tmp_path / "image.tif", stored, describe, nodata=-48)
    with no_compute():
        image = open_image(path)
    assert image.dims == ("band", "y", "x")
    assert image.chunks is not None
    assert_array_equal(image.values, stored, strict=True)
    assert_array_equal(image[::-1, 1::2, 3], stored[::-1, 1::2, 3])
    assert (image.rio.crs, image.rio.transform()) == (CRS, TRANSFORM)
    expected = {"nodata": -48, "units": "dB", "scale_factor": 0.5, "long_name": ["a", "b"]}
    assert image.attrs == expected | {"crs": CRS}


def test_colour_picture(tmp_path):
    stored = np.random.default_rng(0).integers(0, 256, (3, 6, 8), np.uint8)
    image = open_image(write_raster(tmp_path / "image.png", stored))
    assert_array_equal(image, stored)
    assert list(image.coords) == ["band"]


@pytest.mark.parametrize(
    ("second", "expected"),
    [((9, 9, 9), [[[200, 9]]]), ((1, 2, 3), [[[200, n]] for n in (1, 2, 3)])],
)
def test_palette_is_replaced_by_its_colours(tmp_path, second, expected):
    def paint(raster):
        raster.write_colormap(1, {0: (200, 200, 200), 1: second})

    path = write_raster(tmp_path / "image.png", np.array([[0, 1]], np.uint8), paint)
    assert_array_equal(open_image(path).values, np.array(expected, np.uint8), strict=True)


@pytest.mark.parametrize("shape", [(6, 8), (2, 6, 8)])
def test_npy(tmp_path, shape):
    np.save(tmp_path / "image.npy", speckle(shape))
    assert_array_equal(open_image(tmp_path / "image.npy"), speckle(shape).reshape(-1, 6, 8))


def test_bad_files_are_named(tmp_path):
    (tmp_path / "text.tif").write_text("not an image")
    for name in ("text.tif", "absent.tif"):
        with pytest.raises(ReadError, match=name):
            open_image(tmp_path / name)
    with pytest.raises(ReadError, match="open_stack"):
        open_image(tmp_path)
    np.save(tmp_path / "line.npy", np.ones(4))
    with pytest.raises(InputError, match=r"shape \(4,\)"):
        open_image(tmp_path / "line.npy")


@pytest.mark.parametrize("name", ["cut.png", "cut.tif"])
def test_truncated_file_is_an_error(tmp_path, name):
    stored = np.random.default_rng(0).integers(0, 256, (64, 64), np.uint8)
    path = write_raster(tmp_path / name, stored)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ReadError, match=name):
        open_image(path).load()
