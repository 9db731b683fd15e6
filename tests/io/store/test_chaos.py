"""Runs that are killed at random moments, and whose reads fail at random, end as unbroken ones."""

import multiprocessing
import signal

import pytest
import xarray as xr
from chaos import attempt, images

import sarcd_xr
from sarcd_xr.detectors.common.declaration import declarations

pytestmark = pytest.mark.filterwarnings("ignore::sarcd_xr.errors.SarcdWarning")


@pytest.mark.parametrize(("number", "name"), list(enumerate(declarations())))
def test_a_run_that_is_killed_and_misread_ends_unbroken(number, name, tmp_path):
    expected = getattr(images(name).to_dataset().sarcd, name)(tile=12)
    expected.sarcd.write(like := tmp_path / "whole.zarr")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["xarray", "zarr", "numba", "scipy.stats", "torch", "sarcd_xr.io.export.output"]
    )
    ends = []
    while ends[-1:] != [0]:
        process = context.Process(
            target=attempt, args=(name, tmp_path / "a.zarr", like, (number, len(ends)))
        )
        process.start()
        process.join()
        ends.append(process.exitcode)
        assert ends[-1] in (0, 3, -signal.SIGKILL) and len(ends) < 15
    assert len(ends) > 1
    xr.testing.assert_equal(sarcd_xr.open_result(tmp_path / "a.zarr"), expected)
    assert "is whole" in sarcd_xr.check(tmp_path / "a.zarr")
