import json
import re
import shlex
import subprocess
import sys

import pytest
import xarray as xr
from helpers import sarcd

import sarcd_xr
from sarcd_xr.cli import main


def test_demo(tmp_path):
    sarcd("demo", "-o", tmp_path, "--size", 128)
    scores = json.loads((tmp_path / "scores.json").read_text())
    assert scores["right_kind"] > 0.9
    assert scores["false_alarm_rate"] < 1.5e-3
    assert (tmp_path / "result.png").read_bytes().startswith(b"\x89PNG")
    assert "Largest changed regions" in (tmp_path / "report.html").read_text("utf-8")


def test_the_port_on_a_cluster_equals_the_python_call(data, tmp_path):
    source, out = data / "series/jeddah_port", tmp_path / "port.zarr"
    sarcd("decompose", source, "--unit", "amplitude", "--workers", 2, "-o", out)
    expected = sarcd_xr.open_stack(source, unit="amplitude").sarcd.decompose()
    xr.testing.assert_equal(sarcd_xr.open_result(out), expected.compute())


@pytest.mark.parametrize(
    ("flags", "message"), [(["--var", "hh"], "vv"), (["--pfa", "3"], "probability")]
)
def test_bad_input_is_one_message(tmp_path, flags, message):
    sarcd_xr.simulate.scatterer_series(shape=(8, 8))[0].sarcd.write(tmp_path / "in.zarr")
    text = sarcd("decompose", tmp_path / "in.zarr", "-o", tmp_path / "out.zarr", *flags, status=2)
    assert message in text
    assert len(text.strip().splitlines()) == 1
    assert not (tmp_path / "out.zarr").exists()


def test_a_missing_source_is_named(tmp_path):
    assert "nowhere" in sarcd("decompose", tmp_path / "nowhere", "-o", tmp_path / "o", status=2)


@pytest.mark.parametrize("name", sorted(main.commands))
def test_help_has_an_example_that_parses(name):
    examples = re.findall(rf"^ +sarcd {name}\b(.*)", sarcd(name, "--help"), re.M)
    assert examples
    for words in examples:
        main.commands[name].make_context(name, shlex.split(words))


@pytest.mark.parametrize(
    "imports",
    [
        "sarcd_xr, xarray",
        "xarray, sarcd_xr",
        "sarcd_xr.accessor, xarray",
        "sarcd_xr.io.clean.dates, xarray",
    ],
)
def test_the_accessor_is_there_in_any_order_of_import(imports):
    program = f"import {imports}; assert hasattr(xarray.DataArray(0), 'sarcd')"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_accessor_does_not_wait_for_dask():
    program = "import sys, xarray, sarcd_xr; assert not {'dask', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_help_imports_nothing_heavy():
    program = "import sys, sarcd_xr.cli; assert not {'numpy', 'xarray'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
