"""The runner of the benchmarks keeps the manual's tables. No real benchmark runs here."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

run = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "benchmarks/run.py")))

SCRIPT = r"""
from common import header, part, ratio, row

@part("speed")
def good():
    header("Case", "Ours", "Peer", "Ratio")
    print("Only the table is kept.")
    row(r"\1", *ratio(iter([99, 1, 2, 3, 4, 10]).__next__, lambda: 2, self_timed=True))

@part("accuracy")
def broken():
    header("Case")
    row("half a table")
    raise RuntimeError

@part("large", needs=["data", "no_such_peer"])
def needy():
    raise RuntimeError
"""
PAGE = "".join(
    f"Prose.\n\n<!-- bench toy.{name} -->\nold {name}\n<!-- end -->\n\n"
    for name in ("broken", "good", "needy")
)


@pytest.fixture
def bench(tmp_path):
    (tmp_path / "toy.py").write_text(SCRIPT)
    other, manual = tmp_path / "other.md", tmp_path / "page.md"
    other.write_text("No block.")

    def call(*arguments, page=PAGE):
        manual.write_text(page)
        return run.main(arguments, tmp_path, [other, manual]), manual.read_text()

    return call


def test_every_part_has_one_block_and_every_block_a_part():
    parts = [part.name for part in run.find_parts(run.FOLDER)]
    blocks = [name for page in run.PAGES for name in run.BLOCK.findall(page.read_text())]
    assert sorted(blocks) == sorted(parts)


def test_only_a_part_that_succeeds_rewrites_its_block(bench, monkeypatch, capsys):
    monkeypatch.delenv("SARCD_DATA", raising=False)
    failure, page = bench()
    assert failure == "toy.broken failed, or did not print one table."
    assert "toy.needy: skipped, as it needs no_such_peer and SARCD_DATA" in capsys.readouterr().out
    assert page == PAGE.replace(
        "old good",
        "\n| Case | Ours | Peer | Ratio |\n| --- | --- | --- | --- |\n"
        "| \\1 | 3 | 2 | 1.5 (0.5 to 5) |\n\n"
        f"*`make bench ONLY=toy.good`, on {run.hardware()}.*\n",
    )
    assert bench("speed", page=page) == (None, page)


def test_a_smoke_run_writes_nothing(bench):
    assert bench("--smoke", "toy.good") == (None, PAGE)


def test_a_missing_block_and_an_unknown_name_are_errors(bench):
    assert bench("toy.good", page="") == ("toy.good has no block in other.md or page.md.", "")
    with pytest.raises(SystemExit):
        bench("toy.god")
