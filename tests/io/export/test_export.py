"""GeoTIFF and GeoJSON export, against whole-image references."""

import json
import warnings

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.features import rasterize
from scipy import ndimage

import sarcd_xr
from sarcd_xr.errors import InputError, SarcdWarning, StoreError
from sarcd_xr.geo.georef import grid_coords
from sarcd_xr.io.export import cog, regions
from sarcd_xr.io.export.geojson import write_geojson

UTM = Affine(10, 0, 500_000, 0, -10, 5_000_000)
ROTATED = Affine(8, 6, 500_000, 6, -8, 5_000_000)
DATES = np.array(["2024-01-01", "2024-02-01", "2024-03-01", "NaT"], "M8[ns]")


def made(change, crs="EPSG:32632", transform=UTM, **layers):
    layers = {"change": change, "valid": np.ones(change.shape, bool)} | layers
    variables = {name: (("y", "x"), values) for name, values in layers.items()}
    return xr.Dataset(variables, grid_coords(change.shape, crs, transform))


def speckle(shape, share=0.55, seed=0):
    return np.random.default_rng(seed).random(shape) < share


def features(result, folder, **options):
    write_geojson(result, folder / "out.geojson", regions.Rows(**options))
    found = json.loads((folder / "out.geojson").read_text(), parse_constant=pytest.fail)["features"]
    return [f["properties"] for f in found], [shapely.geometry.shape(f["geometry"]) for f in found]


def exported(result, folder, variables=None):
    cog.write_cog(result, folder / "out.tif", variables)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return rasterio.open(folder / "out.tif")


def commonest(values):
    found, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    return found[counts.argmax()] if found.size else None


@pytest.fixture(scope="module")
def decomposed():
    stack, truth = sarcd_xr.simulate.scatterer_series(shape=(40, 48), dates=8, changing=0.03)
    stack["vv"][:, :4] = np.nan
    return stack.sarcd.decompose(), truth


@given(
    shape=st.tuples(st.integers(1, 22), st.integers(1, 22)),
    block=st.integers(4, 24),
    share=st.sampled_from([0, 0.3, 0.55, 0.7, 0.85, 1]),
    min_pixels=st.sampled_from([1, 4]),
    seed=st.integers(0, 999),
)
def test_regions_match_the_whole_image(shape, block, share, min_pixels, seed):
    rng, change = np.random.default_rng(seed + 1), speckle(shape, share, seed)
    db, when = rng.normal(size=shape), rng.choice(DATES, shape)
    result = made(change, change_db=db, change_time=when)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(regions, "_BLOCK", block)
        found = list(regions.regions(result, min_pixels=min_pixels))
        largest = regions.largest_regions(result, 3)
    labels = ndimage.label(change)[0]
    sizes, seen = np.bincount(labels.ravel())[1:], []
    assert [region.pixels for region in largest] == sorted(sizes, reverse=True)[:3]
    for region in found:
        rows, columns = np.nonzero(
            shapely.contains_xy(region.outline, *np.indices(shape)[::-1] + 0.5)
        )
        seen.append(labels[rows[0], columns[0]])
        mask = labels == seen[-1]
        assert region.outline.geom_type == "Polygon" and region.outline.is_valid
        assert region.outline.area == region.pixels == mask.sum() == mask[rows, columns].sum()
        assert region.bounds == (rows.min(), columns.min(), rows.max() + 1, columns.max() + 1)
        assert region.centroid == pytest.approx((rows.mean() + 0.5, columns.mean() + 0.5))
        assert region.area_m2 == pytest.approx(100 * region.pixels)
        assert region.change_db == pytest.approx(db[mask].mean())
        assert region.date == commonest(when[mask])
        assert region.class_name == ("brighter", "darker")[commonest(1 * (db[mask] < 0))]
    assert sorted(seen) == list(np.flatnonzero(sizes >= min_pixels) + 1)


def test_outlines_show_no_block_edges(monkeypatch):
    result = made(speckle((60, 50), 0.65))

    def outlines():
        return sorted(region.outline.normalize().wkt for region in regions.regions(result))

    whole = outlines()
    monkeypatch.setattr(regions, "_BLOCK", 16)
    result = result.chunk(y=7, x=(3, 40, 7))
    assert outlines() == whole


def test_regions_of_a_pair_take_the_date_after():
    pair, _ = sarcd_xr.simulate.flood_pair(shape=(64, 64))
    (region,) = regions.largest_regions(pair.sarcd.threshold(), 1)
    assert (region.date, region.class_name) == (pair.time.values[1], "darker")
    assert region.change_db < -3


def test_optical_against_radar_has_no_decibels():
    ones = np.ones((2, 2))
    result = made(ones > 0, before=ones, after=10 * ones)
    assert next(regions.regions(result)).change_db == pytest.approx(10)
    result.attrs["sarcd"] = json.dumps({"fitted": {"sensors": ["optical", "sar"]}})
    assert next(regions.regions(result)).change_db is None


def test_a_scatterer_that_comes_and_goes_is_measured_on_against_off():
    stack, _ = sarcd_xr.simulate.scatterer_series(shape=(24, 24), changing=0, constant=0)
    stack["vv"][6:13, 9, 9] *= 100
    (region,) = regions.largest_regions(stack.sarcd.decompose(max_changes=None), 1)
    assert region.class_name == "several changes"
    assert region.change_db == pytest.approx(20, abs=3)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32632", UTM),
        ("EPSG:32632", ROTATED),
        ("EPSG:32632", Affine(10, 0, 500_000, 0, 10, 5_000_000)),
        ("EPSG:4326", Affine(0.001, 0, 20, 0, -0.001, 65)),
        ("EPSG:2263", Affine(30, 0, 1_000_000, 0, -30, 200_000)),
        ("EPSG:3857", Affine(20, 0, 1_000_000, 0, -20, 8_400_000)),
    ],
)
def test_geojson_lies_on_the_pixels_and_has_their_area(tmp_path, crs, transform):
    change = speckle((30, 140), 0.7)
    properties, shapes = features(made(change, crs, transform), tmp_path)
    assert len(shapes) == ndimage.label(change)[1] and shapely.is_valid(shapes).all()
    assert all(s.exterior.is_ccw and not any(r.is_ccw for r in s.interiors) for s in shapes)
    areas = [pyproj.Geod(ellps="WGS84").geometry_area_perimeter(s)[0] for s in shapes]
    assert [p["area_m2"] for p in properties] == pytest.approx(areas, rel=0.005)
    back = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    on_map = shapely.transform(shapes, back, interleaved=False)
    np.testing.assert_array_equal(rasterize(on_map, change.shape, transform=transform), change)


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:32660", Affine(1000, 0, 700_000, 0, -1000, 5_500_000)),
        ("EPSG:4326", Affine(0.01, 0, 179.755, 0, -0.01, 10)),
        ("EPSG:6931", Affine(1000, 0, -20_300, 0, -1000, 20_300)),
    ],
)
def test_geojson_is_cut_at_the_antimeridian(tmp_path, crs, transform):
    change = np.ones((40, 50), bool)
    change[2, 2:48] = False
    (properties,), (shape,) = features(made(change, crs, transform), tmp_path)
    assert shape.is_valid and shape.bounds[::2] == (-180, 180)
    assert properties["pixels"] == change.sum()
    if crs == "EPSG:6931":
        assert shape.bounds[3] == 90
    else:
        area = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape)[0]
        assert area == pytest.approx(properties["area_m2"], rel=0.005)


def test_geojson_without_a_crs_is_in_pixels(tmp_path):
    change = np.array([[0, 1, 1], [1, 0, 0]], bool)
    result = made(change, None, None, change_db=np.full((2, 3), np.nan))
    with pytest.warns(SarcdWarning, match="pixel coordinates"):
        (properties,), (shape,) = features(result, tmp_path, min_pixels=2)
    assert shape.equals(shapely.box(1, 0, 3, 1))
    assert [properties[key] for key in ("area_m2", "pixels", "date", "change_db")] == [
        None, 2, None, None,
    ]  # fmt: skip


def test_geojson_of_a_decomposition_and_of_no_change(tmp_path, decomposed):
    result = decomposed[0]
    properties, _ = features(result, tmp_path)
    assert sum(p["pixels"] for p in properties) == result.change.sum()
    for p in (p for p in properties if p["pixels"] == 1):
        assert p["class"] == ("appears" if p["change_db"] > 0 else "disappears")
        assert np.datetime64(p["date"]) in result.time.values
    assert features(made(np.zeros((3, 3), bool)), tmp_path) == ([], [])


def test_bad_requests_are_named(decomposed):
    result = decomposed[0]
    with pytest.raises(InputError, match=r"no image 'scor'.*score"):
        cog.check_variables(result, ["scor"])
    with pytest.raises(InputError, match="empty"):
        cog.check_variables(result, [])
    with pytest.raises(InputError, match="min_pixels"):
        regions.regions(result, min_pixels=0)
    with pytest.raises(InputError, match="'change'"):
        regions.regions(result[["score"]])


def test_cog_of_a_decomposition(tmp_path, decomposed):
    result = decomposed[0]
    with exported(result, tmp_path) as raster:
        assert (raster.descriptions, raster.nodata) == (("kind", "change"), 255)
        assert raster.colormap(1)[2] == (0xD5, 0x5E, 0, 255)
        assert (raster.tags(1)["CLASS_3"], raster.tags(2)["CLASS_1"]) == ("disappears", "changed")
        assert raster.tags()["sarcd"] == result.attrs["sarcd"]
        expected = np.where(result.valid, [result.kind, result.change], 255)
        np.testing.assert_array_equal(raster.read(), expected)
        np.testing.assert_array_equal(raster.dataset_mask() > 0, result.valid)
    assert [file.name for file in tmp_path.iterdir()] == ["out.tif"]


def test_cog_has_overviews_with_no_new_classes(tmp_path, monkeypatch):
    monkeypatch.setattr(cog, "_LARGEST_WINDOW", 512)
    change, valid = speckle((700, 1100)), speckle((700, 1100), 0.9, 1)
    result = made(change, valid=valid, kind=change * np.uint8(4)).chunk(300)
    with exported(result, tmp_path) as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert raster.overviews(1) == [2, 4]
        np.testing.assert_array_equal(raster.read(2), np.where(valid, change.view("u1"), 255))
        assert set(np.unique(raster.read(1, out_shape=(175, 275)))) == {0, 4, 255}


@pytest.mark.parametrize("shape", [(5, 7), (1, 7), (1, 1)])
@pytest.mark.parametrize("transform", [UTM, ROTATED, Affine(10, 0, 5, 0, 10, 7), None])
def test_cog_keeps_its_place(tmp_path, shape, transform):
    crs = "EPSG:32632" if transform else None
    with exported(made(speckle(shape), crs, transform), tmp_path) as raster:
        assert (raster.crs, raster.transform) == (crs, transform or Affine.identity())
        np.testing.assert_array_equal(raster.read(1), speckle(shape))


def test_cog_of_chosen_variables(tmp_path, decomposed):
    result = decomposed[0]
    with exported(result, tmp_path, ["change_time", "scatterers"]) as raster:
        assert raster.descriptions[:3] == (
            "change_time",
            *(f"scatterers 2024-01-{d}" for d in ("01", "13")),
        )
        assert (raster.units[0], raster.dtypes[0]) == ("days since 1970-01-01", "float32")
        days = (result.change_time - np.datetime64("1970")) / np.timedelta64(1, "D")
        np.testing.assert_array_equal(raster.read(1), days)
        np.testing.assert_array_equal(raster.read()[1:], result.scatterers.where(result.valid))
    with exported(result, tmp_path, ["all"]) as raster:
        assert raster.count == len(result) - 1 + result.sizes["time"]


@pytest.mark.parametrize("share", [0.3, 0.9, 0.99, 0.999])
def test_a_cog_that_does_not_fit_on_the_disk_is_an_error(tmp_path, share):
    resource = pytest.importorskip("resource")
    result, path = made(speckle((900, 900))), tmp_path / "out.tif"
    cog.write_cog(result, path)
    whole, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * len(whole)), limits[1]))
    try:
        with pytest.raises(StoreError, match="free space"):
            cog.write_cog(result, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == whole


def test_cog_keeps_large_labels_exact(tmp_path):
    segment = np.array([[1, 2**24 + 1]])
    with exported(made(segment > 1, segment=segment), tmp_path, ["segment"]) as raster:
        np.testing.assert_array_equal(raster.read(1), segment)


def test_cog_of_a_complex_stack(tmp_path):
    stack = sarcd_xr.simulate.complex_pair(shape=(64, 600))[0]
    (values,) = stack.values()
    with exported(stack, tmp_path) as raster:
        assert raster.dtypes[0] == "complex64"
        np.testing.assert_array_equal(raster.read(), values)


@pytest.mark.parametrize("variables", [None, ["change"], ["all"]])
@pytest.mark.parametrize("dropped", [[], ["kind"]])
def test_an_exported_result_evaluates_the_same(tmp_path, decomposed, variables, dropped):
    result, truth = decomposed[0].drop_vars(dropped), decomposed[1]
    cog.write_cog(result, tmp_path / "out.tif", variables)
    found, expected = (sarcd_xr.evaluate(r, truth) for r in (tmp_path / "out.tif", result))
    for count in ("tp", "fp", "fn", "tn"):
        assert found[count] == expected[count]
