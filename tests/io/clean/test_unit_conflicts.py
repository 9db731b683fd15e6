"""Units that are stale, forgotten on a second call, or at odds with an earlier fit."""

import numpy as np
import pytest
import rioxarray  # noqa: F401
from helpers import sarcd

import sarcd_xr
from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.simulate import flood_pair, scatterer_series


@pytest.fixture(scope="module")
def pair():
    return flood_pair(shape=(96, 96))[0]


@pytest.fixture
def amplitudes(tmp_path):
    (folder := tmp_path / "amplitudes").mkdir()
    for image in np.sqrt(scatterer_series(shape=(48, 48), dates=8)[0].vv).drop_attrs(deep=False):
        image.rio.to_raster(folder / f"{str(image.time.values)[:10]}.tif")
    return folder


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("undo", [lambda db: 10 ** (db / 10), lambda db: np.exp(db * 0.2302585)])
def test_db_made_linear_keeps_its_attribute(pair, lazy, undo):
    db = (10 * np.log10(pair.vv)).assign_attrs(units="dB")
    linear = undo(db.chunk() if lazy else db).assign_attrs(units="dB")
    with pytest.warns(SarcdWarning, match="read as intensity"):
        result = linear.sarcd.threshold()
    assert (result.change == pair.sarcd.threshold().change).mean() > 0.999


@pytest.mark.parametrize("lazy", [False, True])
def test_db_with_a_fit_on_intensity(pair, lazy):
    earlier = pair.sarcd.threshold()
    db = (10 * np.log10(pair.vv.chunk() if lazy else pair.vv)).drop_attrs()
    with pytest.warns(SarcdWarning, match="read as db"):
        result = db.sarcd.threshold(like=earlier)
    assert (result.change.values == earlier.change.values).mean() > 0.999


def test_a_fit_on_amplitude_says_so(pair):
    amplitude = np.sqrt(pair.vv).assign_attrs(units="intensity")
    earlier = amplitude.sarcd.threshold(unit="amplitude")
    with pytest.warns(SarcdWarning, match="read as amplitude, and these are read as intensity"):
        amplitude.sarcd.threshold(like=earlier)


def test_the_command_takes_the_unit_from_like(amplitudes, tmp_path):
    first, second = tmp_path / "first.zarr", tmp_path / "second.zarr"
    sarcd("decompose", amplitudes, "--unit", "amplitude", "-o", first)
    assert "Warning" not in sarcd("decompose", amplitudes, "--like", first, "-o", second)
    assert sarcd_xr.open_result(first).equals(sarcd_xr.open_result(second))


def test_a_stack_does_not_grow_by_misread_dates(amplitudes, tmp_path):
    right, store = sarcd_xr.open_stack(amplitudes, unit="amplitude"), tmp_path / "stack.zarr"
    sarcd_xr.ingest(right.isel(time=slice(4)), store)
    with pytest.warns(SarcdWarning), pytest.raises(InputError, match="pass unit='amplitude'"):
        sarcd_xr.ingest(amplitudes, store)
    other_product = next(iter(right.values()))
    assert len(sarcd_xr.ingest(other_product.drop_attrs(deep=False), store, unit="intensity")) == 4
