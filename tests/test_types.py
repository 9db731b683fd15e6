"""A type checker follows the accessor, and the stub is the one list of public names."""

import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import sarcd_xr
from sarcd_xr.accessor import SarcdAccessor
from sarcd_xr.detectors.common.declaration import declarations

# mypy is strict, so an ignore that is not needed is an error too.
PROGRAM = """
from typing import assert_type

import pandas as pd
import xarray as xr

import sarcd_xr
from sarcd_xr.accessor import SarcdAccessor

stack = sarcd_xr.open_stack("scenes/", "db").isel(x=slice(9))
result: xr.Dataset = stack.sarcd.decompose(pool=3)
assert_type(stack.sarcd.decompose().sarcd, SarcdAccessor)
assert_type(stack.sarcd.breaks().sarcd.events(), pd.DataFrame)
assert_type(sarcd_xr.simulate.flood_pair()[0].sarcd, SarcdAccessor)
assert_type(xr.DataArray().sarcd.flood().sarcd, SarcdAccessor)
stack.sarcd.breaks(direction="up")  # type: ignore[arg-type]
stack.sarcd.manifold(sensors=("optical", "lidar"))  # type: ignore[arg-type]
stack.sarcd.flood(unit="volts")  # type: ignore[arg-type]
stack.sarcd.decompose(pol=3)  # type: ignore[call-arg]
stack.sarcd.decomposed()  # type: ignore[attr-defined]
"""
OURS = [name for name in declarations() if name in sarcd_xr.__all__]


def test_mypy_follows_the_accessor(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--follow-imports=normal", tmp_path / "program.py"]
    run = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert "program.py" not in run.stdout, run.stdout
    assert "1 source file" in run.stdout, run.stderr


@pytest.mark.parametrize("name", OURS)
def test_each_detector_is_a_typed_method_that_cites_its_sources(name):
    assert name in vars(SarcdAccessor)
    assert "References\n" in inspect.getdoc(getattr(sarcd_xr, name))
