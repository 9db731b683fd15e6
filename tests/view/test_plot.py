import dask.array as da
import numpy as np
import pytest
import xarray as xr
from helpers import series, speckle
from matplotlib import dates
from matplotlib.colors import to_rgb

import sarcd_xr
from sarcd_xr.errors import InputError, SarcdWarning
from sarcd_xr.results.variables import UP
from sarcd_xr.simulate import flood_pair, scatterer_series
from sarcd_xr.view.overview import commonest


def panel(figure, title):
    return next(ax for ax in figure.axes if ax.get_title() == title)


@pytest.fixture(scope="module")
def stepped():
    stack = scatterer_series(shape=(40, 40))[0]
    values = speckle(stack.vv.shape, 10)
    values[12:, 5, 7] *= 10
    return stack.copy(data={"vv": values})


@pytest.mark.parametrize("method", ["breaks", "decompose"])
def test_map_by_date_and_a_pixels_steps(stepped, method):
    result = getattr(stepped.sarcd, method)()
    shown = panel(result.sarcd.plot(), "date of change").images[-1].get_array()
    assert shown[5, 7] == pytest.approx(dates.date2num(stepped.time.values[12]))
    place = {"y": float(stepped.y[5]), "x": float(stepped.x[7])}
    points, steps = result.sarcd.plot_pixel(stepped, **place).axes[0].lines
    np.testing.assert_allclose(points.get_ydata(), 10 * np.log10(stepped.vv[:, 5, 7]), atol=1e-3)
    assert np.flatnonzero(np.diff(steps.get_ydata())).tolist() == [11]
    with pytest.raises(InputError, match="x="):
        result.sarcd.plot_pixel(stepped, y=place["y"], x=0)


def test_map_axes_legend_and_north_up():
    pair = flood_pair()[0]
    for images in (pair, pair.isel(y=slice(None, None, -1))):
        ax = panel(images.sarcd.threshold().sarcd.plot(), "change")
        assert ax.get_xlabel() == "easting (km)"
        assert ax.get_ylim() == pytest.approx((pair.y.values.min(), pair.y.values.max()), abs=10)
        assert [t.get_text() for t in ax.get_legend().texts] == ["unchanged", "brighter", "darker"]


def test_one_pixel_of_a_large_result_stays_visible():
    small = series(speckle((2, 16, 16), 4)).sarcd.threshold()
    ones = da.ones((5000, 7000), chunks=1024, dtype="float32")
    change = ones < 0
    change[2345, 6543] = True
    layers = {"change": change, "valid": ones > 0, "before": ones, "after": ones}
    figure = xr.Dataset(
        {n: (("y", "x"), v) for n, v in layers.items()}, attrs=small.attrs
    ).sarcd.plot()
    figure.canvas.draw()
    (left, bottom), (right, top) = panel(figure, "change").bbox.get_points().astype(int)
    drawn = np.asarray(figure.canvas.buffer_rgba())[::-1][bottom:top, left:right, :3]
    assert (np.abs(drawn / 255 - to_rgb(UP)).max(axis=2) < 0.01).any()


def test_an_uncomputed_scene_is_previewed():
    values = da.random.default_rng(0).gamma(4, 0.25, (2, 9000, 9000), chunks=(2, 512, 512))
    stack = xr.DataArray(values, dims=("time", "y", "x"), attrs={"units": "intensity"})
    like = series(speckle((2, 64, 64), 4)).sarcd.threshold(despeckle=False)
    with pytest.warns(SarcdWarning, match="only its centre"):
        figure = stack.sarcd.threshold(like=like).sarcd.plot()
    assert np.ptp(panel(figure, "change").get_xlim()) == 1024


@pytest.mark.parametrize("shape", [(24, 200), (200, 24), (64, 64)])
def test_colour_bars_stay_beside_their_dated_images(shape):
    stack = sarcd_xr.simulate.scatterer_series(shape=shape, dates=6)[0]
    figure = stack.sarcd.decompose().sarcd.plot()
    figure.draw_without_rendering()
    for ax, time in zip(figure.axes, stack.time.values[[0, -1]], strict=False):
        assert str(time)[:10] in ax.get_title()
        image, bar = ax.get_window_extent(), ax.images[0].colorbar.ax.get_window_extent()
        assert 0 < bar.x0 - image.x1 < 0.3 * figure.dpi
        assert bar.y0 < image.y0 + image.height / 2 < bar.y1


def test_stacks_and_empty_results(stepped, tmp_path):
    assert len(stepped.vv.sarcd.despeckle(method="boxcar").sarcd.plot().axes) == 4
    result = stepped.sarcd.breaks()
    empty = result.assign(before=result.before * np.nan, valid=result.valid & False)
    empty.sarcd.plot(tmp_path / "empty.png")
    assert (tmp_path / "empty.png").stat().st_size > 10_000
    with pytest.raises(InputError, match="no dates"):
        stepped.sarcd.threshold().sarcd.plot(by="date")
    with pytest.raises(InputError, match="Cannot draw"):
        result.sarcd.plot(tmp_path / "map.unknown")


def test_roc_and_error_map():
    pair, truth = flood_pair()
    result = pair.chunk().sarcd.threshold(despeckle=False, regularize=False)
    scores = sarcd_xr.evaluate(result, truth)
    shown = result.sarcd.plot_errors(truth).axes[0].images[0].get_array()
    assert np.bincount(shown.astype(int).ravel(), minlength=4).tolist() == [
        scores[n] for n in ("tn", "tp", "fn", "fp")
    ]
    ax = sarcd_xr.plot_roc({"raw": result, "default": pair.sarcd.threshold()}, truth).axes[0]
    fpr, tpr = ax.lines[0].get_data()
    assert np.trapezoid(tpr, fpr) == pytest.approx(scores["auc"], abs=2e-3)
    assert ax.get_legend().texts[0].get_text() == f"raw (AUC {scores['auc']:.3f})"


def test_a_reduced_cell_shows_its_commonest_change():
    classes = np.array([[1, 1, 0, 0, 0, 0, np.nan, np.nan], [2, 1, 0, 2, 0, 0, np.nan, np.nan]])
    np.testing.assert_array_equal(commonest(classes, 2, range(1, 3)), [[1, 2, 0, np.nan]])
