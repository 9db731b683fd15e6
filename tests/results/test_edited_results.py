"""Results that a user has clipped, masked or cut down."""

import json

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401

import sarcd_xr
from sarcd_xr.errors import InputError
from sarcd_xr.simulate import scatterer_series
from sarcd_xr.view.picture import picture


@pytest.fixture(scope="module", params=["threshold", "breaks", "decompose"])
def result(request):
    stack = scatterer_series(shape=(48, 48), dates=12)[0]
    stack.vv[6:, 5:15, 5:15] *= 0.1
    stack.vv[6:, 35:45, 35:45] *= 0.1
    return getattr(stack.sarcd, request.param)()


@pytest.mark.parametrize("stored", [False, True])
def test_nothing_is_changed_or_valid_outside_a_clip(result, stored, tmp_path):
    if stored:
        result.sarcd.write(tmp_path / "r.zarr")
        result = sarcd_xr.open_result(tmp_path / "r.zarr")
    west, south, east, north = result.rio.bounds()
    ring = [(west, north), (east, north), (west, south), (west, north)]
    clipped = result.rio.clip([{"type": "Polygon", "coordinates": [ring]}], drop=False)
    inside = clipped.score.notnull().values
    assert 0.4 < inside.mean() < 0.6
    np.testing.assert_array_equal(clipped.valid, inside)
    np.testing.assert_array_equal(clipped.change, result.change & inside)


def test_a_result_as_numbers_is_still_a_whole_truth(result):
    assert sarcd_xr.evaluate(result, result.change.astype("uint8"))["kappa"] == 1


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_what_is_masked_is_not_valid(result, tmp_path):
    masked = result.where(result.x < result.x[24])
    expected = int(result.change[:, :24].sum())
    assert np.isnan(picture(masked, 600).layers["classes"][:, 24:]).all()
    masked.sarcd.report(tmp_path / "r.html")
    masked.sarcd.write(tmp_path / "r.tif")
    with rasterio.open(tmp_path / "r.tif") as raster:
        band = raster.read(raster.descriptions.index("change") + 1, masked=True)
    assert band.sum() == expected
    assert band.mask[:, 24:].all()
    masked.sarcd.write(tmp_path / "r.geojson")
    features = json.loads((tmp_path / "r.geojson").read_text())["features"]
    assert sum(feature["properties"]["pixels"] for feature in features) == expected


def test_the_three_common_variables_can_be_drawn(result, tmp_path):
    least = result[["change", "score", "valid"]]
    figure = least.sarcd.plot(tmp_path / "new/folder/map.png")
    assert figure.axes[0].get_title() == "change"
    assert (tmp_path / "new/folder/map.png").exists()
    with pytest.raises(InputError, match="whole result"):
        least.sarcd.report(tmp_path / "r.html")


def test_a_result_is_not_an_input(result):
    with pytest.raises(InputError, match="detector's result"):
        result.sarcd.threshold()
