import json

import numpy as np
import pytest
import xarray as xr

import sarcd_xr
from sarcd_xr.errors import StoreError


@pytest.fixture(scope="module")
def stack():
    return sarcd_xr.simulate.scatterer_series(shape=(50, 70), dates=8, changing=0.05)[0]


@pytest.mark.parametrize("lazy", [False, True])
def test_round_trip(stack, tmp_path, lazy):
    result = (stack.chunk(x=40) if lazy else stack).sarcd.decompose(tile=32)
    result.sarcd.write(tmp_path / "a é.zarr")
    stored = sarcd_xr.open_result(tmp_path / "a é.zarr")
    xr.testing.assert_identical(stored, result)
    assert [a.dtype.kind for a in stored.values()] == [result[n].dtype.kind for n in stored]
    assert stored.rio.crs == stack.rio.crs
    assert stored.rio.transform() == stack.rio.transform()
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "a é.zarr").kind, result.kind)


def test_other_content_is_kept_unless_overwritten(stack, tmp_path):
    result = stack.sarcd.decompose()
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(StoreError, match="overwrite=True"):
        result.sarcd.write(tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    with pytest.raises(StoreError, match="not a sarcd-xr result"):
        sarcd_xr.open_result(tmp_path)
    out = tmp_path / "out.zarr"
    result.sarcd.write(out)
    result.sarcd.write(out)
    other = stack.sarcd.decompose(pfa=0.1)
    with pytest.raises(StoreError, match="other inputs or options"):
        other.sarcd.write(out)
    other.sarcd.write(out, overwrite=True)
    xr.testing.assert_identical(sarcd_xr.open_result(out), other)


def test_a_newer_format_is_refused(stack, tmp_path):
    stack.sarcd.decompose().sarcd.write(tmp_path)
    root = json.loads((tmp_path / "zarr.json").read_text())
    root["attributes"]["sarcd_store"]["format_version"] = 99
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(StoreError, match="Upgrade"):
        sarcd_xr.open_result(tmp_path)
