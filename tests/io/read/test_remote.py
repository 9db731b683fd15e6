"""URLs, served by a mock of S3 on the loopback interface."""

import pickle
import traceback

import numpy as np
import pytest
from helpers import sarcd
from numpy.testing import assert_array_equal
from processes import s3_server
from rasters import cube, speckle, write_series

from sarcd_xr import open_stack
from sarcd_xr.errors import ReadError
from sarcd_xr.io.read.stack import survey

SECRET = "not-a-real-secret"
OPERA = "OPERA_L2_RTC-S1_T137-292319-IW2_{}T015858Z_20250830T120333Z_S1A_30_v1.0_"
EXPECTED = np.where(speckle() > 0.15, np.nan, speckle())


@pytest.fixture(scope="module")
def options(tmp_path_factory):
    """The storage options of a bucket with rasters, a Zarr store and a NetCDF file."""
    boto3 = pytest.importorskip("boto3")
    for module in ("s3fs", "moto", "flask"):
        pytest.importorskip(module)
    folder = tmp_path_factory.mktemp("bucket")
    write_series(folder / "rtc", speckle(), OPERA + "VV.tif")
    write_series(folder / "rtc", np.isnan(EXPECTED).astype("u1"), OPERA + "mask.tif")
    write_series(folder / "unmasked", EXPECTED, OPERA + "VV.tif")
    ds = cube(EXPECTED, units="intensity").to_dataset()
    ds.to_zarr(folder / "cube.zarr", zarr_format=2)
    ds.to_zarr(folder / "store", consolidated=False)
    ds.to_netcdf(folder / "cube.nc")
    with pytest.MonkeyPatch.context() as patch, s3_server() as endpoint:
        patch.setenv("no_proxy", "127.0.0.1")
        keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": SECRET}
        s3 = boto3.client("s3", "us-east-1", endpoint_url=endpoint, **keys)
        s3.create_bucket(Bucket="sar", ACL="public-read")
        for path in filter(lambda path: path.is_file(), folder.rglob("*")):
            key = path.relative_to(folder).as_posix()
            s3.put_object(Bucket="sar", Key=key, Body=path.read_bytes(), ACL="public-read")
        s3.close()
        yield {"key": "dummy", "secret": SECRET, "endpoint_url": endpoint}


@pytest.mark.parametrize(
    "key", ["rtc", "rtc/*_VV.tif", "unmasked/", "cube.zarr", "store", "cube.nc"]
)
def test_s3(options, key):
    ds, report = survey(f"s3://sar/{key}", storage_options=options)
    assert_array_equal(pickle.loads(pickle.dumps(ds)).vv, EXPECTED)
    assert SECRET not in f"{ds!r} {ds.vv.attrs} {list(ds.vv.data.dask)} {report}"


def test_http_with_a_signature(options):
    root = f"{options['endpoint_url']}/sar"
    days = (20200101, 20200113, 20200125)
    urls = [f"{root}/rtc/{OPERA.format(day)}VV.tif?sig={SECRET}" for day in days]
    for source in (urls, f"{root}/cube.nc?sig={SECRET}", f"{root}/cube.zarr"):
        ds, report = survey(source)
        assert_array_equal(ds.vv, EXPECTED)
        assert SECRET not in repr(report)


@pytest.mark.parametrize("name", ["absent.tif", "absent.nc", "absent.zarr"])
def test_errors_hold_no_credentials(options, name):
    host = options["endpoint_url"].removeprefix("http://")
    url = f"http://me:{SECRET}@{host}/sar/{name}?sig={SECRET}"
    with pytest.raises(ReadError, match=name) as caught:
        open_stack(url)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("url", ["s3://sar/absent", "s3://absent/*.tif"])
def test_absent_folder_is_named(options, url):
    with pytest.raises(ReadError, match=r"absent.*storage_options"):
        open_stack(url, storage_options=options)


def test_separate_images_take_the_storage_options(options, tmp_path):
    urls = [f"s3://sar/unmasked/{OPERA.format(day)}VV.tif" for day in (20200101, 20200113)]
    flags = [f"--storage-option={key}={value}" for key, value in options.items()]
    told = sarcd("baseline", *urls, *flags, "--unit", "intensity", "-o", tmp_path / "out.zarr")
    assert "valid pixels changed" in told
