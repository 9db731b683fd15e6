import re
from html import unescape

import numpy as np
import pytest
from helpers import sarcd, series, speckle

import sarcd_xr
from sarcd_xr.errors import StoreError
from sarcd_xr.simulate import flood_pair, optical_sar_pair
from sarcd_xr.view.timeline import changed_by_date, pixel_area

HOSTILE = '<img src=x onerror="document.title=1">{{ 7 * 7 }}'


@pytest.fixture(scope="module")
def stack():
    base = sarcd_xr.simulate.scatterer_series(shape=(48, 64))[0]
    values = speckle(base.vv.shape, 30)
    values[12:, 4:14, 6:26] /= 10
    values[6:, 30:34, 40:45] *= 10
    return base.copy(data={"vv": values})


def page_of(result, folder, **options):
    result.sarcd.report(folder / "page.html", **options)
    return (folder / "page.html").read_text("utf-8")


def test_regions_timeline_and_no_outside_resource(stack, tmp_path):
    result = stack.chunk(x=32).sarcd.breaks(pfa=1e-6, tile=32)
    page, days = page_of(result, tmp_path), np.datetime_as_string(stack.time, "D")
    assert f"<td>1</td><td>2 ha</td><td>darker</td><td>{days[12]}</td><td>-10.0</td>" in page
    assert f"<td>2</td><td>0.2 ha</td><td>brighter</td><td>{days[6]}</td>" in page
    times, pixels = changed_by_date(result, 220)
    assert (list(times), list(pixels)) == (list(stack.time.values[[6, 12]]), [20, 200])
    assert pixel_area(result) == 100
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))


def test_the_call_reproduces_the_result(stack, tmp_path):
    stack.sarcd.write(tmp_path / "in.zarr")
    flags = ["--before", "/2024-03-01", "--direction", "decrease", "--no-regularize"]
    sarcd("threshold", tmp_path / "in.zarr", *flags, "-o", tmp_path / "out.zarr")
    sarcd("report", tmp_path / "out.zarr", "-o", tmp_path / "page.html")
    call = unescape(re.search("<pre>(.*)</pre>", (tmp_path / "page.html").read_text(), re.S)[1])
    names = {"sarcd_xr": sarcd_xr, "source": tmp_path / "in.zarr"}
    exec(call, names)
    assert names["result"].equals(sarcd_xr.open_result(tmp_path / "out.zarr"))


@pytest.mark.filterwarnings("ignore:manifold's evidence is weak")
def test_other_results(tmp_path):
    pair = optical_sar_pair(shape=(64, 64))[0]
    assert "image_1.sarcd.manifold(image_2" in page_of(
        pair.optical.sarcd.manifold(pair.sar), tmp_path
    )
    still = series(speckle((8, 20, 20), 4)).sarcd.decompose(pfa=1e-9)
    assert "Nothing changed" in page_of(still, tmp_path)


def test_only_an_earlier_report_is_replaced(tmp_path):
    (tmp_path / "page.html").write_text("mine")
    result = flood_pair()[0].sarcd.threshold()
    with pytest.raises(StoreError, match="not a report"):
        page_of(result, tmp_path)
    assert page_of(result, tmp_path, overwrite=True) == page_of(result, tmp_path)


@pytest.fixture
def hostile_page(stack, tmp_path):
    result = stack.rename(vv=HOSTILE).sarcd.threshold(var=HOSTILE)
    return page_of(result, tmp_path, title=HOSTILE)


def test_names_stay_text(hostile_page):
    assert "<img src=x" not in hostile_page
    assert f"<h1>{HOSTILE}</h1>" in unescape(hostile_page)


def test_the_call_selects_the_dates_and_the_area(tmp_path):
    sarcd_xr.simulate.scatterer_series(shape=(48, 48))[0].sarcd.write(tmp_path / "in.zarr")
    part = sarcd_xr.open_stack(tmp_path / "in.zarr").isel(time=slice(2, 12), x=slice(7, 40))
    result = part.sarcd.breaks()
    names = {"sarcd_xr": sarcd_xr, "source": tmp_path / "in.zarr"}
    exec(unescape(re.search("<pre>(.*)</pre>", page_of(result, tmp_path), re.S)[1]), names)
    assert names["result"].equals(result)
