"""What like= lends when the data differ. The conformance test varies the options."""

import json

import numpy as np
import pytest
import xarray as xr
from helpers import fitted, series, speckle

from sarcd_xr.errors import InputError, SarcdWarning


@pytest.fixture(scope="module")
def stack():
    values = speckle((16, 48, 48), 4.4) * np.resize([0.7, 1.4, 1], 16)[:, None, None]
    values[10:, 10:30, 10:30] /= 8
    return series(values)


@pytest.mark.parametrize("name", ["breaks", "decompose", "monitor"])
def test_the_gain_is_lent_to_fewer_dates_and_learnt_again_for_new_ones(name, stack, no_compute):
    options = {"start": 8} if name == "monitor" else {}
    whole, part = (getattr(s.sarcd, name)(**options) for s in (stack, stack[:13]))
    with no_compute():
        getattr(stack[:13].chunk().sarcd, name)(like=whole)
    grown = getattr(stack.sarcd, name)(like=part)
    assert fitted(grown)["gain"] == fitted(whole)["gain"]


def test_a_date_that_was_passed_over_stays_so(stack, no_compute):
    gappy = stack.where(stack.time > 0)
    with pytest.warns(SarcdWarning, match="has no data"):
        first = gappy.sarcd.threshold()
    with no_compute(), pytest.warns(SarcdWarning, match="has no data"):
        again = gappy.chunk().sarcd.threshold(like=first)
    xr.testing.assert_identical(again.compute(), first)


@pytest.mark.filterwarnings("ignore:.*of the land darkened")
def test_another_polarisation_is_learnt_again_with_a_warning(stack):
    with pytest.warns(SarcdWarning, match=r"fitted on \['vv'\], and these images have \['vh'\]"):
        stack.rename("vh").sarcd.flood(like=stack.rename("vv").sarcd.flood())


def test_a_default_that_followed_from_other_options_is_not_inherited(stack):
    first = stack.sarcd.breaks()
    record = json.loads(first.attrs["sarcd"])
    assert (record["given"]["pool"], record["fitted"]["min_duration"]) == (7, 3)
    assert record["fitted"]["min_db"] == {"1": 4.5, "3": 1.5, "7": 1.5}
    omnibus = json.loads(stack.sarcd.breaks(like=first, method="omnibus").attrs["sarcd"])
    assert (omnibus["given"]["pool"], omnibus["fitted"]["min_duration"]) == (1, 1)


def test_a_training_area_is_lent_but_cannot_be_learnt_from_again(stack):
    area = xr.DataArray(np.arange(48) > 32, dims="x") & xr.ones_like(stack[0], bool)
    trained = stack.sarcd.manifold(unchanged=area.transpose("y", "x").values)
    lent = stack.sarcd.manifold(like=trained, seed=1)
    assert fitted(lent)["manifold"] == fitted(trained)["manifold"]
    for result in (trained, lent):
        with pytest.raises(InputError, match="Pass the same unchanged="):
            stack.sarcd.manifold(like=result, method="em")
    with pytest.raises(InputError, match="could not keep"):
        stack.sarcd.manifold(**json.loads(trained.attrs["sarcd"])["given"])
