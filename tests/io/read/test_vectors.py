"""Polygons as an area, a reference and a training mask."""

import json
import os
import pickle
import subprocess
import sys
import zipfile
from datetime import datetime

import fsspec
import numpy as np
import pyogrio
import pytest
import shapely
import xarray as xr
from affine import Affine
from click.testing import CliRunner

import sarcd_xr
from sarcd_xr.cli.evaluate import evaluate as evaluate_command
from sarcd_xr.errors import SarcdError, SarcdWarning
from sarcd_xr.geo.georef import grid_coords, placement, transformer
from sarcd_xr.geo.selection import Selection
from sarcd_xr.io.clean.normalize import assemble
from sarcd_xr.io.read.crop import crop
from sarcd_xr.io.read.training import training_mask
from sarcd_xr.io.read.vectors import rasterised, read_area
from sarcd_xr.tiling.sources import direct_source, from_source

UTM, GRID = "EPSG:32633", Affine(10, 0, 400_000, 0, -10, 5_000_000)
RING = shapely.box(4, 6, 30, 40) - shapely.box(10, 12, 20, 22)  # in columns and rows
INSIDE = np.zeros((48, 48), bool)
INSIDE[6:40, 4:30], INSIDE[12:22, 10:20] = True, False


def placed(pixels=RING, crs="EPSG:4326"):
    def move(x, y):
        return transformer(UTM, crs).transform(*(GRID * (x, y)))

    return shapely.transform(pixels, move, interleaved=False)


def image(values=INSIDE, crs=UTM, grid=GRID):
    return xr.DataArray(values, grid_coords(values.shape, crs, grid), ("y", "x"))


def stack_of(values):
    coords = grid_coords(values.shape[1:], UTM, GRID) | {"time": np.arange(len(values))}
    return assemble({"vv": values}, {"vv": "intensity"}, coords)


def cropped(values, area, bbox=None):
    return crop(stack_of(values), Selection.of(bbox, None, read_area(area)))


def collection(*shapes, **members):
    features = [
        {"type": "Feature", "properties": {"name": "Forêt"}, "geometry": s and s.__geo_interface__}
        for s in shapes
    ]
    return {"type": "FeatureCollection", "features": features, **members}


def saved(path, document, encoding="utf-8"):
    text = json.dumps(document, ensure_ascii=False, indent=1)
    path.write_text(text, encoding, newline="\r\n")
    return path


def layer(path, crs="EPSG:3857", **options):
    shapes = shapely.to_wkb([placed(crs=crs)])
    pyogrio.raw.write(str(path), shapes, [], [], crs=crs, geometry_type="Polygon", **options)
    return path


def zipped(folder):
    layer(folder / "a.shp")
    with zipfile.ZipFile(folder / "b.zip", "w") as archive:
        for file in folder.glob("a.*"):
            archive.write(file, f"my parcels/{file.name}")
        archive.writestr("__MACOSX/my parcels/._a.shp", "")
    return folder / "b.zip"


def on_a_server(folder):
    files = fsspec.filesystem("memory")
    files.pipe(f"/{folder.name}/b.zip", zipped(folder).read_bytes())
    return f"memory://{folder.name}/b.zip"


def frame(_):
    geopandas = pytest.importorskip("geopandas")
    return geopandas.GeoDataFrame(geometry=[None, placed(crs="EPSG:3035")], crs=3035)


OLD_CRS = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
CLUTTER = (None, shapely.Point(0, 0), shapely.GeometryCollection([shapely.force_3d(placed(), 9)]))
FORMS = {
    "degrees": lambda _: placed(),
    "the data's CRS": lambda _: placed(crs=UTM),
    "SRID": lambda _: shapely.set_srid(placed(crs="EPSG:3857"), 3857),
    "overlaps": lambda _: [placed(), placed()],
    "mapping": lambda _: collection(placed()),
    "old crs": lambda tmp: saved(tmp / "a.json", collection(placed(crs="EPSG:3857"), crs=OLD_CRS)),
    "clutter": lambda tmp: saved(tmp / "a.GeoJSON", collection(*CLUTTER, crs=None)),
    **{
        code: lambda tmp, code=code: saved(tmp / "a.geojson", collection(placed()), code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    },
    "GeoPackage": lambda tmp: layer(tmp / "a.gpkg"),
    "shapefile": lambda tmp: layer(tmp / "a.shp", "EPSG:4326"),
    "zip": zipped,
    "URL": on_a_server,
    "GeoDataFrame": frame,
    "GeoSeries": lambda tmp: frame(tmp).geometry,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_marks_the_same_pixels(form, tmp_path):
    source = FORMS[form](tmp_path)
    assert sarcd_xr.evaluate(image(), source).accuracy == 1
    kept = cropped(np.ones((2, 48, 48), np.float32), source)
    np.testing.assert_array_equal(kept.vv[1].notnull(), INSIDE[6:40, 4:30])
    assert placement(kept, kept.vv)[2] == GRID * Affine.translation(4, 6)


class Counted:
    shape, dtype, ndim = (2, 600, 600), np.dtype(np.float32), 3

    def __init__(self):
        self.seen = np.zeros(self.shape, bool)

    def __getitem__(self, key):
        self.seen[key] = True
        return np.ones(self.shape, self.dtype)[key]


@pytest.mark.parametrize(("chunk", "direct"), [(600, True), (100, True), (100, False)])
def test_ground_between_polygons_is_not_read(chunk, direct):
    source = Counted()
    values = from_source(source, (1, chunk, chunk), f"counted-{chunk}-{direct}")
    corners = [placed(shapely.box(at, at, at + 20, at + 20)) for at in (10, 570)]
    kept = cropped(values if direct else values + 0, corners).vv
    assert (direct_source(kept.data) is not None) == direct
    assert kept.shape == (2, 580, 580)
    assert kept.sum() == kept.count() == 2 * 2 * 400
    assert not source.seen[:, 100:500].any()
    assert not source.seen[:, :100, 100:].any()


def test_the_name_follows_the_polygons_and_cropping_twice_changes_nothing(tmp_path):
    values = from_source(np.ones((2, 48, 48), np.complex64), 16, "ones")
    one, same = (cropped(values, area) for area in (placed(), collection(placed())))
    assert one.vv.data.name == same.vv.data.name
    assert one.vv.data.name != cropped(values, placed(RING.envelope)).vv.data.name
    again = crop(pickle.loads(pickle.dumps(one)), Selection(area=read_area(placed())))
    xr.testing.assert_identical(again, one)
    np.testing.assert_array_equal(one.vv.data[::-1, 9, ::-2], one.vv.values[::-1, 9, ::-2])


def test_a_box_narrows_an_area():
    box = placed(shapely.box(0, 0, 8, 48), UTM).bounds
    assert cropped(np.ones((1, 48, 48), np.float32), placed(), box).vv.shape == (1, 34, 4)


@pytest.mark.parametrize(
    ("crs", "grid"),
    [
        ("EPSG:32660", Affine(1000, 0, 810_000, 0, -1000, 60_000)),
        ("EPSG:4326", Affine(0.01, 0, 179.8, 0, -0.01, 0.6)),
    ],
)
def test_areas_across_the_antimeridian_or_the_world(crs, grid):
    halves = [shapely.box(179, 0, 180, 1), shapely.box(-180, 0, -179, 1)]
    zone = shapely.set_srid(shapely.box(1e5, 0, 3e5, 1e5), 32601)
    for area in (halves, shapely.box(179, 0, 181, 1), shapely.box(-180, -90, 180, 90), zone):
        assert rasterised(area, image(crs=crs, grid=grid), "area=").all().compute()


def test_an_outline_that_crosses_itself_keeps_both_loops():
    bow = shapely.Polygon([(0, 0), (40, 30), (40, 0), (0, 30)])
    assert rasterised(placed(bow), image(), "area=")[15, [2, 37]].all().compute()


def broken(path):
    path.write_text('{"type": "Poly')
    return path


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda _: shapely.box(0, 0, 1, 1), r"No pixel lies within area=.*stack covers \(13\.7"),
        (lambda _: placed(shapely.box(1.1, 1.1, 1.3, 1.3)), "centre of a pixel"),
        (
            lambda t: saved(t / "a.json", collection(None, shapely.Point(1, 2))),
            "no polygon.*a.json",
        ),
        (lambda t: t / "absent.shp", "Cannot read.*absent.shp"),
        (lambda t: broken(t / "a.geojson"), "Cannot understand.*a.geojson"),
        (lambda t: broken(t / "a.gpkg"), "Cannot read.*a.gpkg"),
        (lambda t: layer(layer(t / "a.gpkg"), layer="b"), "several layers.*a, b"),
        (lambda _: collection(placed(), crs="EPSG:1"), "CRS of area.*unknown"),
        (lambda _: shapely.set_srid(placed(crs=UTM), 4326), "is in degrees"),
        (lambda _: shapely.box(0, 0, 1, np.inf), "not a finite"),
        (lambda _: (13, 45, 14, 46), "bbox="),
    ],
)
def test_bad_areas(make, message, tmp_path):
    with pytest.raises(SarcdError, match=message):
        cropped(np.ones((1, 48, 48), np.float32), make(tmp_path))


@pytest.mark.parametrize("grid", [None, Affine.identity()])
def test_data_with_no_crs_are_refused(grid):
    with pytest.raises(SarcdError, match="not georeferenced"):
        sarcd_xr.evaluate(image(crs="", grid=grid), shapely.box(13, 20, 16, 25))


@pytest.mark.parametrize("lazy", [False, True])
def test_no_output_replaces_the_area(lazy, tmp_path):
    path = saved(tmp_path / "a.geojson", collection(placed()))
    values = np.random.default_rng(0).gamma(4, 0.05, (2, 48, 48)).astype(np.float32)
    stack, before = (
        cropped(from_source(values, 48, "gamma") if lazy else values, path),
        path.read_bytes(),
    )
    with pytest.raises(SarcdError, match="input"):
        stack.sarcd.threshold().sarcd.write(path, overwrite=True)
    assert path.read_bytes() == before


def test_the_command_and_the_plots_take_polygons(tmp_path):
    path, result = layer(tmp_path / "a.gpkg"), xr.Dataset({"change": image()})
    result.to_netcdf(tmp_path / "result.nc")
    answer = CliRunner().invoke(
        evaluate_command, [str(tmp_path / "result.nc"), str(path), "--json"]
    )
    assert json.loads(answer.output)["tp"] == INSIDE.sum()
    assert sarcd_xr.evaluate(result, path, changed=0, unchanged=1).accuracy == 0
    assert result.sarcd.plot_errors(path).axes[0].images
    assert result.sarcd.plot_roc(path).axes[0].lines


def test_manifold_learns_from_polygons_as_from_their_mask():
    pair, _ = sarcd_xr.simulate.optical_sar_pair(shape=(48, 48))
    pair = pair.assign_coords(grid_coords((48, 48), UTM, GRID))
    drawn, masked = (pair.optical.sarcd.manifold(pair.sar, unchanged=u) for u in (placed(), INSIDE))
    np.testing.assert_array_equal(drawn.score, masked.score)


def test_stac_files_in_any_encoding_under_an_ascii_locale(tmp_path):
    pystac = pytest.importorskip("pystac")
    root, child = pystac.Catalog("root", "Forêt"), pystac.Catalog("côte", "Forêt")
    root.add_child(child)
    for name, shape in (("near", placed()), ("far", shapely.box(0, 0, 1, 1))):
        item = pystac.Item(name, shape.__geo_interface__, shape.bounds, datetime(2020, 1, 1), {})
        item.properties["title"] = "Forêt"
        child.add_item(item)
    root.normalize_and_save(str(tmp_path), pystac.CatalogType.SELF_CONTAINED)
    near = json.loads((tmp_path / "côte/near/near.json").read_bytes())
    codes = ("utf-8", "utf-16", "cp1252", "utf-8-sig")
    for path, code in zip(sorted(tmp_path.rglob("*.json")), codes, strict=True):
        saved(path, json.loads(path.read_bytes()), code)
    listing = collection(None)
    listing["features"] += [None, {}, near]
    saved(tmp_path / "items.json", listing)
    saved(tmp_path / "a.json", collection(placed()))
    program = (
        "from sarcd_xr.io.read.stac.items import *\n"
        "from sarcd_xr.io.read.vectors import read_area\n"
        "search = Search.of(Selection(area=read_area('a.json')), None, None)\n"
        "found = find_items(['catalog.json', 'items.json'], search, None)\n"
        "print(ascii([(item.id, item.properties['title']) for item in found]))"
    )
    env = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=env)
    assert printed.decode().strip() == ascii([("near", "Forêt")] * 2)


def kml(*folders):
    def placemark(shape):
        ring = " ".join(f"{x!r},{y!r},0" for x, y in shapely.get_coordinates(shape).tolist())
        return (
            f"<Folder><Placemark><name>a</name><Polygon><outerBoundaryIs><LinearRing><coordinates>"
            f"{ring}</coordinates></LinearRing></outerBoundaryIs></Polygon></Placemark></Folder>"
        )

    inside = "".join(map(placemark, folders))
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{inside}</Document></kml>'


@pytest.mark.parametrize("form", ["kml", "kmz", "fgb", "wkt", "text", "csv", "events"])
def test_every_use_takes_every_form(form, tmp_path):
    import geopandas

    stack = sarcd_xr.simulate.flood_pair(shape=(64, 64))[0]
    inside = np.zeros((64, 64), bool)
    inside[5:20, 8:30] = inside[30:60, 25:55] = True
    result = stack.sarcd.threshold()
    result = result.assign(change=result.change.copy(data=inside))
    events, source = result.sarcd.events(), tmp_path / f"a.{form}"
    degrees = geopandas.GeoSeries(events.geometry, crs=result.rio.crs).to_crs(4326)
    if form == "kmz":
        with zipfile.ZipFile(source, "w") as archive:
            archive.writestr("doc.kml", kml(*degrees))
    elif form in ("kml", "wkt"):
        lines = "\r\n".join(shape.wkt.replace(",", ",\n") for shape in degrees)
        source.write_text(kml(*degrees) if form == "kml" else lines, "utf-8-sig")
    elif form in ("fgb", "csv"):
        (degrees.to_file if form == "fgb" else result.sarcd.write)(source)
    else:
        source = events if form == "events" else f"SRID=4326;{degrees.union_all().wkt}"
    stack.sarcd.write(tmp_path / "in.zarr")
    assert sarcd_xr.open_stack(tmp_path / "in.zarr", area=source).vv[0].count() == inside.sum()
    np.testing.assert_array_equal(stack.sarcd.threshold(mask=source).valid, inside)
    np.testing.assert_array_equal(training_mask(source, result.change), inside)
    assert sarcd_xr.evaluate(result, source).kappa == 1
    by = {"kml": "name", "kmz": "name", "csv": "id", "events": "id"}.get(form)
    table = result.sarcd.zonal(source, by)
    assert table.changed_m2.sum() == pytest.approx(100 * inside.sum()) == table.zone_m2.sum()


@pytest.mark.parametrize(
    "bad", [[[1, 1]], [[1, 1], [2, 2]], [[1, 1], [2, None], [3, 1]], None, [1]]
)
def test_a_bad_ring_is_left_out_and_named(bad):
    square = [[13, 45], [14, 45], [14, 46], [13, 46]]
    rings = [[square], [bad]], [[[[x + 2, y] for x, y in square], bad]]
    document = {"type": "FeatureCollection"}
    document["features"] = [{"geometry": {"type": "MultiPolygon", "coordinates": c}} for c in rings]
    with pytest.warns(SarcdWarning, match="feature 0 has a ring.*in 2 feature"):
        assert shapely.area(read_area(document).polygons).tolist() == [1, 1]


def test_a_bad_ring_in_a_table_or_in_kml(tmp_path):
    good = "POLYGON ((13 45, 14 45, 14 46))"
    (tmp_path / "a.csv").write_text(
        f'Parcels\n\nname;WKT\n;\nx;"{good}"\ny;"POLYGON ((1 1))"\nz;\n'
    )
    (tmp_path / "a.kml").write_text(kml(shapely.box(13, 45, 14, 45.5), shapely.Point(1, 1)))
    for name in ("a.csv", "a.kml"):
        with pytest.warns(SarcdWarning, match="feature 1 has a ring"):
            assert shapely.area(read_area(tmp_path / name).polygons).tolist() == [0.5]
