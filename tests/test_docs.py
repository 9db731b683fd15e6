"""The code in the manual and in docstrings runs, and the manual builds.

Blocks marked `py` need a user's own files or servers, so they are only compiled.
"""

import doctest
import re
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import geopandas
import pandas as pd
import pytest
import shapely
from helpers import sarcd

import sarcd_xr
from sarcd_xr.accessor import SarcdAccessor
from sarcd_xr.cli import main

ROOT = Path(__file__).parent.parent
MANUAL = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
PAGES = [page for page in MANUAL if "```py" in page.read_text()]
METHODS = [name for name in vars(SarcdAccessor) if not name.startswith("_")]
FUNCTIONS = {name: getattr(SarcdAccessor, name) for name in METHODS} | {"ingest": sarcd_xr.ingest}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def skip_without_torch(name):
    if name in ("cfar", "train", "models") and not find_spec("torch"):
        pytest.skip("needs the deep extra")


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.stem)
def test_page(page):
    skip_without_torch(page.stem)
    names, blocks = {}, re.findall(r"^```(py|python)\n(.*?)^```", page.read_text(), re.S | re.M)
    assert blocks
    for kind, text in blocks:
        code = compile(text, str(page), "exec")
        if kind == "python":
            exec(code, names)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_docstring(name):
    skip_without_torch(name)
    example = doctest.DocTestParser().get_doctest(FUNCTIONS[name].__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


def commands(page):
    """The words after `sarcd` on each command line of a page."""
    lines = re.findall(r"(?:^\$ |`)sarcd (\w[^`\n]*)", page.read_text(), re.M)
    return [shlex.split(line, comments=True) for line in lines]


def test_every_command_and_flag_in_the_manual_exists():
    for page in MANUAL:
        for name, *words in commands(page):
            flags = {flag for param in main.commands[name].params for flag in param.opts}
            assert {word for word in words if word.startswith("-")} <= flags, (page.name, name)


def test_the_tutorial_leads_from_a_folder_to_maps():
    page = ROOT / "docs/tutorial.md"
    exec(re.search(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)[1], {})
    for words in commands(page):
        if {"flood/", "flood.zarr"} & set(words):
            sarcd(*words)
    written = {"flood.tif", "flood.qml", "flood.png", "flood.html", "outlines.gpkg", "drop.tif"}
    assert written <= {path.name for path in Path().iterdir()}
    truth = sarcd_xr.simulate.flood_pair()[1]
    assert sarcd_xr.evaluate(sarcd_xr.open_result("flood.zarr"), truth).kappa > 0.9


def test_the_tutorial_counts_hectares_and_ships():
    stack = sarcd_xr.simulate.scatterer_series(shape=(64, 64), dates=20, constant=0, changing=0)[0]
    stack.vv[12:, 5:25, 5:25] *= 0.1
    stack.vv[3:5, 40:44, 30:50] *= 300
    for folder, images in (("forest", stack.vv), ("port", stack.vv**0.5)):
        Path(folder).mkdir()
        for image in images:
            file = f"{folder}/{image.time.dt.strftime('%Y%m%d').item()}_VV.tif"
            (image.drop_attrs(deep=False) if folder == "port" else image).rio.to_raster(file)
    (stack.vv[0] * 0 + (stack.y < stack.y[30])).rio.to_raster("water.tif")
    outline = [shapely.box(*stack.rio.bounds())]
    geopandas.GeoDataFrame({"name": ["all"]}, geometry=outline, crs=stack.rio.crs).to_file(
        "districts.gpkg"
    )
    for words in commands(ROOT / "docs/tutorial.md"):
        if {"loss.zarr", "ships.csv"} & set(words):
            sarcd(*words)
    assert pd.read_csv("hectares.csv").changed_m2.max() == pytest.approx(40_000, rel=0.1)
    assert pd.read_csv("ships.csv").groupby("date").size().tolist() == [1, 1]


def test_nothing_is_installed_from_pypi():
    for page in [*MANUAL, *ROOT.glob("examples/*.ipynb")]:
        assert not re.search(r"pip install \W*sarcd-xr(?![\w,\[\]]* @ git)", page.read_text()), page


def test_the_citation_names_this_version():
    assert f"\nversion: {sarcd_xr.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_manual_builds_and_lists_every_public_name(tmp_path, monkeypatch):
    # test_examples.py runs the notebooks, and checks how their outputs are rendered.
    monkeypatch.setenv("RUN_NOTEBOOKS", "false")
    command = ["mkdocs", "build", "--strict", "-f", ROOT / "mkdocs.yml", "-d", tmp_path / "site"]
    subprocess.run([sys.executable, "-m", *command], check=True)
    assert "YOUR DATA GOES HERE" in (tmp_path / "site/examples/flood/index.html").read_text()
    reference = (tmp_path / "site/api/index.html").read_text()
    for name in {*METHODS, *(n for n in sarcd_xr.__all__ if callable(getattr(sarcd_xr, n)))}:
        assert f'.{name}"' in reference
