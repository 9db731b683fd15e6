"""The code in the manual and in docstrings runs, and the manual builds.

Blocks marked `py` need a user's own files or servers, so they are only compiled.
"""

import doctest
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import sarcd_xr
from sarcd_xr.accessor import SarcdAccessor

ROOT = Path(__file__).parent.parent
PAGES = [p for p in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")] if "```py" in p.read_text()]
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


def test_the_manual_builds_and_lists_every_public_name(tmp_path):
    command = ["mkdocs", "build", "--strict", "-f", ROOT / "mkdocs.yml", "-d", tmp_path / "site"]
    subprocess.run([sys.executable, "-m", *command], check=True)
    reference = (tmp_path / "site/api/index.html").read_text()
    for name in {*METHODS, *(n for n in sarcd_xr.__all__ if callable(getattr(sarcd_xr, n)))}:
        assert f'.{name}"' in reference
