"""A call says what it chose, and its progress bars say what they count."""

import logging
import re
import sys

import pytest
from click.testing import CliRunner
from helpers import fitted

import sarcd_xr
from sarcd_xr.cli import main


@pytest.fixture(scope="module")
def stack():
    stack = sarcd_xr.simulate.scatterer_series(shape=(40, 40), dates=8)[0]
    return stack.assign_coords(orbit=("time", ["A12"] * 4 + ["D99"] * 4))


def test_the_logger_tells_what_was_chosen(stack, caplog):
    with caplog.at_level(logging.INFO, "sarcd_xr"):
        result = stack.sarcd.decompose(orbit="D", tile=20, looks=1.5)
    assert result.sizes["time"] == 4
    for fact in (
        "read as intensity",
        "Orbit: D99\n",
        f"Tiling: 4 of up to 20 pixels a side, with a halo of {fitted(result)['halo']}",
        "Fitted: looks=1.5",
        "Fitted: target_penalty=",
    ):
        assert fact in caplog.text


@pytest.mark.parametrize("words", [["-v", "threshold"], ["threshold", "-v"], ["threshold"]])
def test_a_command_is_quiet_off_a_terminal_unless_verbose(tmp_path, words):
    sarcd_xr.simulate.flood_pair()[0].sarcd.write(tmp_path / "in.zarr")
    run = CliRunner().invoke(main, [*words, f"{tmp_path}/in.zarr", "-o", f"{tmp_path}/out.tif"])
    assert run.exit_code == 0, run.output
    assert run.output.count("thresholds_db.decrease=-") == ("-v" in words)
    assert "%|" not in run.output
    assert "-v" in words or len(run.output.splitlines()) == 1
    assert not logging.getLogger("sarcd_xr").handlers


@pytest.mark.parametrize(
    ("name", "step"), [("a.tif", "Writing the GeoTIFF"), ("a.csv", "Tracing objects")]
)
def test_bars_on_a_terminal_are_named(stack, tmp_path, capsys, monkeypatch, name, step):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    stack.chunk().sarcd.decompose(orbit="A").sarcd.write(tmp_path / name)
    shown = capsys.readouterr().err
    assert "Computing and storing:" in shown
    assert f"{step}:" in shown


def test_flood_tells_its_level_of_water(caplog):
    pair, _ = sarcd_xr.simulate.flood_pair(shape=(96, 96), looks=4)
    with caplog.at_level(logging.INFO, "sarcd_xr"):
        result = pair.sarcd.flood()
    level = 10 ** (float(re.search(r"under (\S+) dB in vv", caplog.text)[1]) / 10)
    flooded, land = (result.after.where(result.water == kind).median() for kind in (1, 0))
    assert flooded < level < land
