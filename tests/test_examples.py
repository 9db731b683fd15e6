"""The notebooks, run in a real kernel as a user runs them."""

import re
import runpy
from importlib.util import find_spec
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"

#: The range of the number that each notebook prints after a label.
PRINTED = {
    # The simulation clears 1,200 pixels, and has a date every 12 days.
    "alerts": {"Confirmed pixels": (1150, 1300), "Median days to confirm": (12, 12)},
    "built_or_removed": {
        "Changes found": (90, 100),
        "on the right date": (95, 100),
        "False alarms": (0, 0.1),
    },
    # The simulation darkens 15 % of 2.56 km x 2.56 km, which is 0.98 km², by 9 dB. The map
    # reaches up to a pixel beyond the shore.
    "flood": {
        "Flooded area": (0.93, 1.06),
        "Median change there": (-10, -8),
        "Flooded pixels found": (93, 100),
    },
    "optical_against_radar": {"AUC with objects": (0.9, 1), "AUC with windows": (0.8, 1)},
    "weak_changes": {"Found at pfa 0.01": (60, 100), "false alarms at pfa 0.01": (0, 1)},
    "long_series": {
        "Dates in the stack": (120, 120),
        "Changes found": (90, 100),
        "False alarms": (0, 0.1),
    },
}

#: Dask logs this when a busy machine is slow to end a worker, after all the work is done.
SLOW_EXIT = "Worker process still alive after"


def read(name):
    return nbformat.read(EXAMPLES / f"{name}.ipynb", as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    # This interpreter's kernel and its inline figures, whatever the developer has set up.
    for name in ("JUPYTER_DATA_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.delenv("MPLBACKEND", raising=False)

    def execute(name):
        client = NotebookClient(read(name), timeout=600, resources={"metadata": {"path": tmp_path}})
        return client.execute()

    return execute


def test_every_notebook_is_tested_and_listed():
    listed = re.findall(r"\((\w+)\.ipynb\)", (EXAMPLES / "README.md").read_text("utf-8"))
    assert {path.stem for path in EXAMPLES.glob("*.ipynb")} == set(PRINTED) == set(listed)


@pytest.mark.parametrize("name", PRINTED)
def test_notebook_is_clean_and_has_one_cell_for_own_data(name):
    notebook = read(name)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    (marked,) = [cell for cell in cells if "YOUR DATA GOES HERE" in cell.source]
    assert [cell for cell in cells if "simulate" in cell.source] == [marked]
    links = re.findall(r"\]\((.+?)\)", "\n".join(cell.source for cell in notebook.cells))
    assert [link for link in links if not (EXAMPLES / link).exists()] == []


@pytest.mark.parametrize("name", PRINTED)
def test_notebook_runs(name, run):
    if name == "weak_changes" and not find_spec("torch"):
        pytest.skip("cfar needs torch")
    notebook = run(name)
    cells = code_cells(notebook)
    streams = [out for cell in cells for out in cell.outputs if out.output_type == "stream"]
    warned = "".join(out.text for out in streams if out.name == "stderr").splitlines()
    assert [line for line in warned if SLOW_EXIT not in line] == []

    printed = "".join(out.text for out in streams)
    for label, (low, high) in PRINTED[name].items():
        (number,) = re.findall(rf"{re.escape(label)}: (-?[\d.]+)", printed)
        assert low <= float(number) <= high, label

    for cell in cells:
        shown = sum("image/png" in out.get("data", {}) for out in cell.outputs)
        assert shown == len(re.findall(r"\.plot\w*\(", cell.source)), cell.source

    rendered = runpy.run_path(EXAMPLES.parent / "docs/scripts/notebooks.py")["rendered"]
    page, pictures = rendered(name, notebook)
    assert pictures
    assert all(f"]({file})" in page for file in pictures)
    assert all(f"{label}: " in "".join(page.split("```text")[1:]) for label in PRINTED[name])
    assert "\r" not in page
