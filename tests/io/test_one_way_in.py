"""Every rule of decoding, through every kind of source."""

import warnings
import zipfile
from typing import NamedTuple

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from helpers import sarcd
from rasters import CRS, DATES, TRANSFORM, write_raster
from stac_server import make_item

import sarcd_xr
from sarcd_xr.errors import InputError
from sarcd_xr.geo.georef import grid_coords
from sarcd_xr.io.clean.normalize import normalize
from sarcd_xr.io.read.sensors import gather

POWER = np.random.default_rng(0).gamma(6, 0.08 / 6, (3, 24, 32)).astype("f4")
DB = 10 * np.log10(POWER)
GAP = np.broadcast_to(np.arange(32) < 3, POWER.shape)
GAPPED = np.where(GAP, np.nan, POWER)


class Rule(NamedTuple):
    stored: np.ndarray
    expected: np.ndarray | str = POWER  # or the error
    told: str = ""  # the warning
    word: str = "band"  # in the name
    units: str = ""
    nodata: float | None = None
    scale: float = 1.0
    given: str | None = None


RULES = {
    "the option wins": Rule(POWER**0.5, units="dB", given="amplitude"),
    "a tag": Rule(DB, units="dB"),
    "a tag wins over a name": Rule(POWER, units="intensity", word="amplitude"),
    "a name": Rule(POWER**0.5, word="amplitude"),
    "a guess of dB": Rule(DB, told="read as db"),
    "a guess of intensity": Rule(POWER, told="read as intensity"),
    "a veto of dB in a name": Rule(POWER, word="DB_yard", told="cannot be dB"),
    "a veto of dB in a tag": Rule(POWER, units="dB", told="cannot be dB"),
    "a veto of a linear tag": Rule(DB, units="intensity", told="cannot be intensity"),
    "declared no-data": Rule(np.where(GAP, 7, DB), GAPPED, units="dB", nodata=7),
    "undeclared fill": Rule(np.where(GAP, -9999, DB), GAPPED, units="dB"),
    "a low fill is not dB": Rule(
        np.where(~GAP, -9, POWER), np.where(GAP, POWER, np.nan), units="intensity"
    ),
    "zeros": Rule(np.where(GAP, 0, POWER), GAPPED, units="intensity"),
    "a scale": Rule(np.round(DB * 200).astype("i2"), units="dB", scale=0.005),
    "hundredths": Rule(np.round(DB * 100).astype("i2"), word="dB", told="hundredths"),
    "hundredths, with the option": Rule(np.round(DB * 100).astype("i2"), given="db", told="hundr"),
    "tenths": Rule(np.round(DB * 10).astype("i2"), "too low for dB", word="dB"),
    "one linear date": Rule(np.stack([DB[0], DB[1], POWER[2]]), "disagree", ".", units="dB"),
    "one date in dB": Rule(np.stack([POWER[0], POWER[1], DB[2]]), "disagree", "."),
}


def files(rule, folder):
    def describe(raster):
        raster.units, raster.scales = [rule.units], [rule.scale]

    paths = [folder / f"{rule.word}_{str(day)[:10]}_VV.tif" for day in DATES]
    for path, image in zip(paths, rule.stored, strict=True):
        write_raster(path, image, describe, nodata=rule.nodata)
    return paths


def array(rule):
    attrs = {"units": rule.units, "nodata": rule.nodata, "scale_factor": rule.scale}
    coords = {"time": DATES} | grid_coords(POWER.shape[1:], CRS, TRANSFORM)
    attrs = {key: value for key, value in attrs.items() if value not in (None, "", 1)}
    return xr.DataArray(rule.stored, coords, ("time", "y", "x"), f"{rule.word}_VV", attrs)


def archive(rule, folder):
    with zipfile.ZipFile(folder / "all.zip", "w", zipfile.ZIP_DEFLATED) as zipped:
        for path in files(rule, folder):
            zipped.write(path, f"inner/{path.name}")
    return folder / "all.zip"


def vrt(rule, folder):
    kind = {"f": "Float32", "i": "Int16"}[rule.stored.dtype.kind]
    bands = "".join(
        f'<VRTRasterBand dataType="{kind}" band="{n}"><SimpleSource><SourceFilename '
        f'relativeToVRT="1">{path.name}</SourceFilename></SimpleSource></VRTRasterBand>'
        for n, path in enumerate(files(rule, folder), 1)
    )
    (folder / "a.vrt").write_text(
        f'<VRTDataset rasterXSize="32" rasterYSize="24">{bands}</VRTDataset>'
    )
    return folder / "a.vrt"


def items(rule, folder):
    pairs = zip(DATES, files(rule, folder), strict=True)
    return [make_item(path.stem, f"{str(day)[:19]}Z", {"vv": str(path)}) for day, path in pairs]


def netcdf(rule, folder):
    array(rule).to_netcdf(folder / "a.nc")
    return folder / "a.nc"


def zarr(rule, folder):
    array(rule).to_dataset().to_zarr(folder / "a.zarr", consolidated=False)
    return folder / "a.zarr"


def opened(write):
    return lambda rule, folder: sarcd_xr.open_stack(write(rule, folder), rule.given).vv.values


def images(rule, _):
    first, *others = array(rule)
    found = gather(first, tuple(others), sensors="sar", var=None, unit=rule.given)
    return np.concatenate(found.arrays)


SOURCES = {
    write.__name__: opened(write) for write in (files, archive, vrt, items, netcdf, zarr)
} | {
    "in memory": lambda rule, _: normalize(array(rule), unit=rule.given).vv.values,
    "lazy": lambda rule, _: (
        normalize(array(rule).chunk(time=1).where(True), unit=rule.given).vv.values
    ),
    "manifold's images": images,
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("name", RULES)
def test_every_rule_holds_for_every_source(name, source, tmp_path):
    rule = RULES[name]
    if source == "manifold's images" and name.startswith("one "):
        rule = rule._replace(expected=POWER, told="read as")  # each image is decided by itself
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if isinstance(rule.expected, str):
            with pytest.raises(InputError, match=rule.expected):
                SOURCES[source](rule, tmp_path)
            return
        np.testing.assert_allclose(SOURCES[source](rule, tmp_path), rule.expected, rtol=2e-3)
    told = [str(w.message) for w in caught if w.category is sarcd_xr.errors.SarcdWarning]
    assert bool(told) == bool(rule.told) and all(rule.told in text for text in told)


@pytest.mark.parametrize("like", [False, True])
@pytest.mark.parametrize(
    "to_db",
    [
        lambda ds: (10 * np.log10(ds)).persist(),
        lambda ds: xr.apply_ufunc(
            lambda v: 10 * np.log10(v), ds, dask="parallelized", keep_attrs=True
        ),
    ],
)
def test_stale_attributes_are_seen_however_the_values_were_computed(to_db, like, tmp_path):
    stack = sarcd_xr.open_stack(files(Rule(POWER), tmp_path), "intensity")
    with pytest.warns(sarcd_xr.errors.SarcdWarning, match="cannot be intensity"):
        again = normalize(to_db(stack), assumed_unit="intensity" if like else None)
    np.testing.assert_allclose(again.vv, POWER, rtol=1e-5)


def test_the_unit_may_be_repeated_only_for_values_that_were_turned_back(tmp_path):
    stack = sarcd_xr.open_stack(files(Rule(POWER**0.5), tmp_path), "amplitude")
    np.testing.assert_allclose(normalize(stack**0.5, unit="amplitude").vv, POWER, rtol=1e-5)
    with pytest.raises(InputError, match="convert it twice"):
        normalize(stack * 2, unit="amplitude")


def test_info_says_where_each_fact_was_learnt(tmp_path):
    files(RULES["a scale"]._replace(units="", word="dB", nodata=7), tmp_path)
    told = sarcd("info", tmp_path)
    for fact in ("unit db", "polarisation", "dates"):
        assert f"{fact} from the file's name" in told
    assert "scale 0.005 from the file's tags" in told and "no-data 7 from the file's tags" in told
