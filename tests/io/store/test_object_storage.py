"""Stacks and results on an S3 server."""

import logging

import faulty
import pytest
import s3fs
import xarray as xr
from helpers import sarcd
from processes import s3_server

import sarcd_xr
from sarcd_xr.errors import StoreError, TileError
from sarcd_xr.io.store import lock as store_lock
from sarcd_xr.io.store.layout import Store

SECRET = "very-secret-value"


@pytest.fixture(scope="module")
def access():
    with pytest.MonkeyPatch.context() as patch, s3_server() as endpoint:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        options = {"key": "dummy", "secret": SECRET, "endpoint_url": endpoint}
        s3fs.S3FileSystem(**options).mkdir("sar")
        yield options


def test_from_ingest_to_export(access, caplog):
    caplog.set_level(logging.INFO)
    stack = sarcd_xr.simulate.scatterer_series(shape=(40, 50))[0]
    for part in (stack.isel(time=slice(12)), stack):
        sarcd_xr.ingest(part, "s3://sar/stack.zarr", storage_options=access)
    flags = [word for pair in access.items() for word in ("--storage-option", "=".join(pair))]
    printed = sarcd(
        "threshold", "s3://sar/stack.zarr", "-o", "s3://sar/a.zarr", "--workers", 1, *flags
    )
    result = sarcd_xr.open_result("s3://sar/a.zarr", storage_options=access)
    xr.testing.assert_equal(result.change, stack.sarcd.threshold().change)
    printed += sarcd("export", "s3://sar/a.zarr", "-o", "s3://sar/a.geojson", *flags)
    printed += sarcd("threshold", "s3://sar/stack.zarr", "-o", "s3://sar/a.tif", *flags)
    files = s3fs.S3FileSystem(**access, use_listings_cache=False)
    assert files.ls("sar/") == [
        "sar/a.geojson",
        "sar/a.qml",
        "sar/a.tif",
        "sar/a.zarr",
        "sar/stack.zarr",
    ]
    assert not any(SECRET.encode() in content for content in files.cat(files.find("sar")).values())
    assert SECRET not in printed + caplog.text + repr(result)


def test_renewed_credentials_still_resume(access):
    sarcd_xr.simulate.flood_pair()[0].sarcd.write("s3://sar/x/pair.zarr", storage_options=access)
    for options in (access, access | {"secret": "renewed"}):
        stack = sarcd_xr.open_stack("s3://sar/x/pair.zarr", storage_options=options)
        stack.sarcd.threshold().sarcd.write("s3://sar/x/b.zarr", storage_options=options)
    with pytest.raises(StoreError, match="other inputs"):
        (stack * 2).sarcd.threshold().sarcd.write("s3://sar/x/b.zarr", storage_options=access)
    s3fs.S3FileSystem(**access).rm("sar/x", recursive=True)


def test_resume_and_lease(access, tmp_path, monkeypatch):
    monkeypatch.setattr(store_lock, "BEAT_SECONDS", 0.3)
    url, result = "s3://sar/y/c.zarr", faulty.lazy_result(tmp_path)
    (tmp_path / "broken").touch()
    with pytest.raises(TileError):
        result.sarcd.write(url, storage_options=access)
    for name in ("broken", "reads"):
        (tmp_path / name).unlink()
    store = Store(url, access)
    with store_lock.exclusive(store), pytest.raises(StoreError, match="Another run"):
        result.sarcd.write(url, storage_options=access)
    store.fs.pipe_file(f"{store.path}/_lease", b"left by a killed run")
    result.sarcd.write(url, storage_options=access)
    assert faulty.reads(tmp_path) == ["32.64"]
    faulty.assert_whole(url, storage_options=access)
    store.delete()


def test_missing_bucket(access):
    with pytest.raises(StoreError, match="s3://none/a") as caught:
        faulty.expected().sarcd.write("s3://none/a.zarr", storage_options=access)
    assert SECRET not in str(caught.value)
