"""Areas by zone and period."""

import csv

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from affine import Affine
from helpers import sarcd
from hypothesis import given
from hypothesis import strategies as st
from rasterio.features import rasterize

import sarcd_xr
from sarcd_xr.errors import InputError, SarcdError, SarcdWarning
from sarcd_xr.geo.edges import edges_of
from sarcd_xr.geo.georef import grid_coords
from sarcd_xr.io.export import regions

UTM = Affine(10, 0, 400_000, 0, -10, 5_100_000)
DATES = pd.to_datetime(["2024-01-07", "2024-01-31T17:00", "2024-03-01"], format="ISO8601").values


def noise(shape=(21, 30), crs=32631, transform=UTM, seed=0):
    rng = np.random.default_rng(seed)
    valid = rng.random(shape) < 0.9
    change = valid & (rng.random(shape) < 0.4)
    layers = {
        "change": change,
        "valid": valid,
        "score": np.where(valid, rng.normal(size=shape), np.nan).astype("f4"),
        "change_time": np.where(change, rng.choice(DATES, shape), np.datetime64("NaT", "us")),
    }
    variables = {name: (("y", "x"), values) for name, values in layers.items()}
    return xr.Dataset(variables, grid_coords(shape, crs, transform))


def placed(shapes, crs=32631, transform=UTM, **columns):
    series = geopandas.GeoSeries(shapes, crs=crs).affine_transform(transform.to_shapely())
    return geopandas.GeoDataFrame(columns, geometry=series)


def blobs(seed, count=4):
    """With holes and several parts, partly off the image."""
    points = shapely.points(np.random.default_rng(seed).uniform(-3, 28, (count, 3, 2)))
    a, b, c = shapely.buffer(points, [9, 4, 0.3], quad_segs=2).T
    return shapely.union(shapely.symmetric_difference(a, b), c)


@given(st.integers(0, 2**16), st.sampled_from([7, 16, 1024]))
def test_sums_are_those_of_exact_intersections(seed, block):
    result, shapes = noise(seed=seed), [*blobs(seed), shapely.box(3.2, 4.1, 3.7, 4.5)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(regions, "_BLOCK", block)
        table = result.sarcd.zonal(placed(shapes))
    i, j = np.indices(result.change.shape)
    for row, shape in zip(table.itertuples(), shapes, strict=True):
        cover = 100 * shapely.area(shapely.intersection(shapely.box(j, i, j + 1, i + 1), shape))
        valid, changed = (cover * result.valid.values).sum(), (cover * result.change.values).sum()
        assert (row.zone_m2, row.valid_m2, row.changed_m2) == pytest.approx(
            (100 * shape.area, valid, changed), abs=1e-3
        )
        if valid > 1:
            mean = np.nansum(cover * result.score.values) / valid
            assert (row.share, row.score) == pytest.approx((changed / valid, mean), abs=1e-4)


@given(st.integers(0, 2**16))
def test_a_mask_is_the_one_that_gdal_draws(seed):
    polygons = shapely.get_parts(blobs(seed))
    drawn = rasterize(polygons, (30, 30), dtype="uint8")[5:26, 8:19] > 0
    np.testing.assert_array_equal(edges_of(polygons).mask(range(5, 26), range(8, 19)), drawn)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        (32631, UTM),
        (32631, UTM @ Affine.rotation(20)),
        (32631, Affine(10, 0, 400_000, 0, 10, 5_100_000)),
        (4326, Affine(0.001, 0, 179.99, 0, -0.001, 60)),
        (3857, Affine(30, 0, 1e6, 0, -30, 8.4e6)),
    ],
)
def test_zones_that_tile_a_map_add_up_to_it(crs, transform):
    result = noise(crs=crs, transform=transform)
    halves = [shapely.Polygon([(0, 0), corner, (30, 21)]) for corner in ((30, 0), (0, 21))]
    zones = placed(halves, crs, transform)
    table = result.chunk(8).sarcd.zonal(zones)
    assert table.changed_m2.sum() == pytest.approx(result.sarcd.events().area_m2.sum(), rel=1e-4)
    true = abs(
        pyproj.Geod(ellps="WGS84").geometry_area_perimeter(zones.to_crs(4326).geometry[0])[0]
    )
    assert table.zone_m2[0] == pytest.approx(true, rel=0.008)
    full = result.assign(valid=result.valid | True).sarcd.zonal(zones)
    np.testing.assert_allclose(full.valid_m2, full.zone_m2, rtol=0.005)


@pytest.mark.parametrize(
    ("freq", "starts"),
    [
        ("MS", ["2024-01-01", "2024-01-01", "2024-03-01"]),
        ("ME", ["2024-01-01", "2024-01-01", "2024-03-01"]),
        ("W", ["2024-01-01", "2024-01-29", "2024-02-26"]),
        ("D", ["2024-01-07", "2024-01-31", "2024-03-01"]),
        ("Y", ["2024-01-01"] * 3),
    ],
)
def test_a_pixel_counts_in_the_period_of_its_own_date(freq, starts):
    result = noise()
    table = result.sarcd.zonal(
        placed([shapely.box(0, 0, 30, 21), shapely.box(90, 0, 99, 9)]), freq=freq
    )
    counts = pd.Series([int((result.change_time == date).sum()) for date in DATES])
    expected = 100.0 * counts.groupby(pd.to_datetime(starts)).sum()
    inside, outside = (table[table.zone == n].set_index("period") for n in (0, 1))
    assert inside.changed_m2[inside.changed_m2 > 0].to_dict() == expected.to_dict()
    assert inside.index.equals(outside.index) and (outside.zone_m2 == 8100).all()
    assert not outside.valid_m2.any() and outside.share.isna().all()
    assert freq != "MS" or inside.changed_m2["2024-02-01"] == 0


def test_polygons_that_share_a_name_count_once_and_no_feature_is_lost():
    shapes = [shapely.box(0, 0, 4, 4), shapely.box(2, 0, 6, 4), None, shapely.box(0, 0, 1, 1)]
    with pytest.warns(SarcdWarning, match="such as 3, have no polygon"):
        table = noise().sarcd.zonal(placed(shapes, code=[7, 7, 3, 5]), by="code")
    assert list(table) == ["zone", "zone_m2", "valid_m2", "changed_m2", "share", "score"]
    assert table.zone.tolist() == [7, 3, 5] and table.zone_m2.tolist() == [2400, 0, 100]


def test_only_blocks_under_a_zone_are_computed():
    result, seen = noise((2100, 40)).chunk(y=1024), []
    score = result.score.data.map_blocks(lambda a: seen.append(len(a)) or a, meta=np.empty((0, 0)))
    result["score"] = result.score.copy(data=score)
    assert result.sarcd.zonal(placed([shapely.box(0, 2060, 9, 2070)])).valid_m2[0] > 0
    assert seen == [52]


def test_damage_for_each_building():
    stack = sarcd_xr.simulate.scatterer_series(shape=(64, 64), dates=20, constant=0, changing=0)[0]
    stack.vv[12:, 20:30, 20:30] *= 0.1
    result = stack.sarcd.breaks(at=stack.time[12])
    sheds = [shapely.box(at + 0.2, at + 0.2, at + 0.7, at + 0.7) for at in (25, 50)]
    table = result.sarcd.zonal(placed(sheds, result.rio.crs, result.rio.transform()))
    assert table.share.tolist() == [1, 0]
    np.testing.assert_allclose(table.score, result.score.values[[25, 50], [25, 50]], rtol=1e-5)


@pytest.mark.parametrize("name", ["threshold", "flood", "breaks", "decompose", "monitor"])
def test_every_kind_of_result_adds_up_by_month(name):
    stack = sarcd_xr.simulate.scatterer_series(shape=(48, 48), dates=24)[0]
    stack.vv[18:, 5:25, 5:25] *= 0.03
    result = getattr(stack.sarcd, name)(**({"start": stack.time[14]} if name == "monitor" else {}))
    table = result.sarcd.zonal(shapely.box(*result.rio.bounds()), freq="MS")
    assert table.changed_m2.sum() == pytest.approx(result.sarcd.events().area_m2.sum())
    assert table.changed_m2.sum() > 0 and table.period.notna().all()


def test_the_sites_of_a_tree_add_up():
    whole = noise()
    tree = xr.DataTree.from_dict({"a": whole.isel(x=slice(12)), "b": whole.isel(x=slice(12, None))})
    zones = placed(blobs(1)).to_crs(4326)
    found, expected = (own.sarcd.zonal(zones, freq="MS") for own in (tree, whole))
    pd.testing.assert_frame_equal(found, expected, atol=0.01)
    with pytest.warns(SarcdWarning, match="sites overlap"):
        xr.DataTree.from_dict({"a": whole, "b": whole}).sarcd.zonal(zones)


def test_the_command_keeps_names_as_text(tmp_path):
    names = ["=1+1", "007", 'São "Tomé",\rnorte', "NA"]
    placed(blobs(2), name=names).to_file(tmp_path / "zones.gpkg")
    noise().sarcd.write(tmp_path / "r.zarr")
    words = "zonal", tmp_path / "r.zarr", tmp_path / "zones.gpkg", "--by", "name"
    sarcd(*words, "--freq", "YS", "-o", tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["zone"] for row in rows] == ["'=1+1", *names[1:]]
    assert {row["period"] for row in rows} == {"2024-01-01"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "nam"}, "no column 'nam'. Choose from 'name'"),
        ({"freq": "monthly"}, "not a pandas frequency"),
        ({"freq": "ms"}, "'MS' for months"),
        ({"zones": shapely.box(0, 0, 1, 1)}, "No pixel lies within zones"),
        ({"zones": "absent.gpkg"}, "Cannot read zones"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(SarcdError, match=message):
        noise().sarcd.zonal(**{"zones": placed(blobs(0, 1), name=["a"])} | options)


def test_periods_need_dates():
    with pytest.raises(InputError, match="freq= needs dates"):
        noise().drop_vars("change_time").sarcd.zonal(placed(blobs(0)), freq="MS")
