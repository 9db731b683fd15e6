"""Series without y and x are a set of rows."""

import numpy as np
import pytest
import xarray as xr
from helpers import fitted

from sarcd_xr.detectors.breaks import tabular
from sarcd_xr.errors import SarcdWarning


def table(values):
    times = np.datetime64("2024-01-01", "ns") + np.timedelta64(12, "D") * np.arange(len(values))
    return xr.DataArray(
        values.astype("f4"), {"time": times}, ("time", "row"), "vv", {"units": "intensity"}
    )


def means(rows, correlation=0.0):
    """Parcel means that vary by 0.4 dB from date to date."""
    noise = np.random.default_rng(rows).normal(size=(30, rows))
    for date in range(1, 30):
        noise[date] = correlation * noise[date - 1] + np.sqrt(1 - correlation**2) * noise[date]
    return 0.1 * 10 ** (0.04 * noise)


@pytest.mark.parametrize("options", [{}, {"at": "2024-06-25"}, {"method": "omnibus"}])
def test_the_order_of_the_rows_does_not_matter(options, monkeypatch):
    monkeypatch.setattr(tabular, "_SAMPLED_VALUES", 1)
    values = means(2500)
    values[15:, :700] *= 0.4
    values *= np.random.default_rng(0).uniform(0.7, 1.4, (30, 1))
    order = np.random.default_rng(1).permutation(2500)
    grouped = table(values).sarcd.breaks(**options)
    mixed = table(values[:, order]).chunk(row=300, time=7).sarcd.breaks(**options)
    assert fitted(mixed) == fitted(grouped)
    xr.testing.assert_allclose(mixed.compute(), grouped.isel(row=order), atol=1e-3)
    assert grouped.change[:700].mean() > 0.99 and grouped.change[700:].mean() < 0.005


@pytest.mark.parametrize("rows", [16, 40, 200, 241, 1000])
@pytest.mark.filterwarnings("ignore:Most of the scene moved")
def test_any_number_of_rows_loses_its_common_shift(rows):
    values = means(rows)
    values[15:] *= 0.4
    values[20:, :3] *= 3
    result = table(values).sarcd.breaks()
    assert list(np.flatnonzero(result.change)) == [0, 1, 2]


@pytest.mark.parametrize("rows", [2, 15])
def test_too_few_rows_to_tell_weather_are_warned_of(rows):
    values = means(rows)
    values[15:, 0] *= 0.4
    assert list(np.flatnonzero(table(values).sarcd.breaks().change)) == [0]
    values[15:, 1:] *= 0.4
    with pytest.warns(SarcdWarning, match="cannot tell weather"):
        table(values).sarcd.breaks()


@pytest.mark.parametrize("changed", [0, 1000])
def test_the_false_alarm_rate_holds_for_autocorrelated_rows(changed):
    values = means(4000, correlation=0.5)
    values[15:, :changed] *= 0.4
    result = table(values).sarcd.breaks(pfa=0.01, min_db=0)
    assert result.change[changed:].mean() < 0.02 and result.change[:changed].all()
