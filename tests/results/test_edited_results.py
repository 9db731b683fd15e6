"""Results that a user has clipped, masked or cut down."""

import json

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import shapely
import xarray as xr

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


def drawn(result, folder):
    """The changed pixels by the table, by the zones, by the map's first band and by the picture."""
    result.sarcd.write(folder / "map.tif", overwrite=True)
    result.sarcd.report(folder / "page.html")
    seen, events = picture(result, 600), result.sarcd.events()
    with rasterio.open(folder / "map.tif") as raster:
        changes = seen.changes if raster.count > 1 else [1]
        rows, columns = np.nonzero(np.isin(raster.read(1), changes))
        places = shapely.points(np.column_stack(raster.xy(rows, columns)))
        frame = shapely.box(*raster.bounds)
    outline = shapely.union_all(events.geometry)
    assert shapely.contains(outline, places).all()
    areas = outline.area, result.sarcd.zonal(frame).changed_m2[0]
    shown = np.isin(seen.layers["classes"], seen.changes).sum()
    return {*(round(area / 100) for area in areas), len(places), shown}


def stricter(result):
    return result.assign(change=result.score > result.score.where(result.change).median())


def plainly_stored(result, folder):
    result.to_zarr(folder / "plain.zarr", consolidated=False)
    return xr.open_zarr(folder / "plain.zarr", consolidated=False)


EDITS = {
    "threshold": lambda r, _: stricter(r),
    "drop": lambda r, _: r.where(r.change, drop=True),
    "two lines": lambda r, _: r.where(r.change & r.y.isin(r.y[[8, 40]]), drop=True),
    "crop": lambda r, _: r.sel(x=slice(r.x[8], None)),
    "concat": lambda r, _: xr.concat(
        [r.isel(x=slice(30, None)), r.isel(x=slice(20))], "x", "minimal"
    ),
    "one of two": lambda r, _: xr.concat([stricter(r), r], "run").isel(run=[1]),
    "to_zarr": plainly_stored,
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", ["flood", "each", "breaks", "decompose", "monitor"])
def test_tables_maps_and_pictures_follow_an_edit(name, edit, tmp_path):
    stack = scatterer_series(shape=(48, 48), dates=20, constant=0, changing=0)[0]
    for span in (slice(5, 15), slice(35, 45)):
        stack.vv[15:, span, span] *= 100 if name == "decompose" else 0.01
    options = {"each": {"each": True}, "monitor": {"start": stack.time[12]}}.get(name, {})
    result = getattr(stack.sarcd, "flood" if name == "each" else name)(**options)
    edited = EDITS[edit](result, tmp_path)
    expected = int((edited.change > 0).sum())
    assert expected and drawn(edited, tmp_path) == {expected}


def test_a_lower_threshold_is_followed_or_refused(result, tmp_path):
    wider = result.assign(change=result.score > result.score.median())
    if "scatterers" in result:
        for use in (wider.sarcd.events, wider.sarcd.plot):
            with pytest.raises(InputError, match="Only narrow it"):
                use()
        return
    assert drawn(wider, tmp_path) == {int(wider.change.sum())}
    months = wider.sarcd.zonal(shapely.box(*wider.rio.bounds()), freq="MS")
    assert months.changed_m2.sum() == pytest.approx(100 * int(wider.change.sum()))


def test_each_of_several_maps_keeps_its_date_and_its_gaps(tmp_path):
    stack = scatterer_series(shape=(48, 48), dates=6)[0]
    stack.vv[4:, 5:25, 5:25] *= 0.01
    stack.vv[5, 40:] = np.nan
    dates = stack.indexes["time"][4:]
    maps = xr.concat([stack.sarcd.flood(after=date) for date in dates], dates)
    for date in dates:
        assert maps.sel(time=date).sarcd.events(100).date.tolist() == [date]
        assert picture(maps.sel(time=date), 600).title("after") == f"after: {date:%F}"
    with pytest.raises(InputError, match="holds 2 maps along 'time'"):
        maps.sarcd.events()
    maps.sarcd.write(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert raster.read(masked=True).mask[:, -1, 0].tolist() == [False, True] * 2


def test_a_selection_of_dates_lists_only_what_happened_in_it():
    stack = scatterer_series(shape=(48, 48), dates=12, constant=0, changing=0)[0]
    stack.vv[3:, 5:10, 5:10] *= 100
    stack.vv[9:, 30:35, 30:35] *= 100
    late = stack.sarcd.decompose().isel(time=slice(None, 5, -1))
    assert late.sarcd.events(9).date.tolist() == [stack.time.values[9]]
