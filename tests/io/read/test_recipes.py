"""CONTRIBUTING's recipes for a product and a file format, followed step by step."""

import re
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from forms import OPTIONS, assert_same_map, assert_same_stack, filled, scene
from rasters import FROM_INTENSITY, write_series

from sarcd_xr import open_stack
from sarcd_xr.geo.grid import Grid
from sarcd_xr.io.clean.decoding import Hint
from sarcd_xr.io.read import files, headers, products
from sarcd_xr.io.read.bands import named
from sarcd_xr.io.read.joining import mosaic

STORED = filled(FROM_INTENSITY["db"](scene()), -9999)


@pytest.fixture(autouse=True)
def forget_products():
    yield
    products._matched.cache_clear()


def test_a_product_is_one_entry(tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "CONTRIBUTING.md").read_text(encoding="utf-8")
    entry = eval(re.search(r"^Product\(.*", page, re.M)[0], vars(products))
    monkeypatch.setattr(products, "PRODUCTS", (entry, *products.PRODUCTS))
    write_series(tmp_path, STORED, "MYRTC_A117_{}_VV.tif")
    stack = open_stack(tmp_path)
    assert_same_stack(stack.vv)
    assert set(stack.orbit.values) == {"A117"}
    assert_same_map(stack.sarcd.threshold(**OPTIONS))


def test_a_file_format_is_a_reader_a_suffix_and_an_array(tmp_path, monkeypatch):
    @contextmanager
    def open_array(format, path, name):
        assert format == "text"
        yield np.loadtxt(path, "f4")

    def text_bands(path):
        with open_array("text", path, None) as array:
            hint = Hint("the format", "db", -9999)
            return [named(path, "", Grid(array.shape), array.dtype, [hint], format="text")]

    monkeypatch.setitem(headers._READERS, ".sar", text_bands)
    monkeypatch.setattr(files, "_KINDS", (files._KINDS[0], (".sar",), *files._KINDS[1:]))
    monkeypatch.setattr(mosaic, "open_array", open_array)
    for day, image in zip(("01", "13", "25"), STORED, strict=True):
        np.savetxt(tmp_path / f"202001{day}_vv.sar", image)
    stack = open_stack(tmp_path)
    assert_same_stack(stack.vv)
    assert_same_map(stack.sarcd.threshold(**OPTIONS))
