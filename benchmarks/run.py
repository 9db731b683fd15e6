"""Run the benchmarks, and rewrite their tables in the manual.

    python benchmarks/run.py                       every part
    python benchmarks/run.py flood breaks.reading  a script, and one part of another
    python benchmarks/run.py speed                 a kind: accuracy, speed or large
    python benchmarks/run.py --smoke flood         tiny sizes; never writes to the manual

A part is a function in any script of this folder that prints one Markdown table:

    from common import header, part, ratio, row, scratch, size

    @part("speed", needs=["data", "torch"])
    def against_peer():
        side = size(2048, smoke=64)
        header("Scene", "Ours, s", "Peer, s", "Ratio of the times")
        row(f"{side} x {side}", *ratio(ours, peer))

The arguments of `part` are literals, since scripts are read here and not imported. It is skipped
unless each of `needs` is there: "data" is SARCD_DATA, and any other name is a module. It runs in a
fresh process, and `scratch()` gives it folders that are deleted afterwards. If it is in `mine.py`,
its table replaces what lies between these two lines of the manual as soon as it succeeds:

    <!-- bench mine.against_peer -->
    <!-- end -->
"""

import argparse
import ast
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import psutil

FOLDER = Path(__file__).resolve().parent
PAGES = tuple(FOLDER.parent / f"docs/{page}.md" for page in ("benchmarks", "comparisons", "rules"))
#: In the order in which they run.
KINDS = ("accuracy", "speed", "large")
BLOCK = re.compile(r"^<!-- bench (\S+) -->\n(?:(?!<!--).*\n)*<!-- end -->$", re.M)


class Part(NamedTuple):
    script: Path
    function: str
    kind: str
    needs: tuple[str, ...] = ()

    @property
    def name(self):
        return f"{self.script.stem}.{self.function}"


def find_parts(folder):
    parts = []
    for script in sorted(folder.glob("*.py")):
        for node in ast.parse(script.read_text()).body:
            for call in getattr(node, "decorator_list", ()):
                if isinstance(call, ast.Call) and ast.unparse(call.func) == "part":
                    options = {k.arg: ast.literal_eval(k.value) for k in call.keywords}
                    parts.append(
                        Part(script, node.name, *map(ast.literal_eval, call.args), **options)
                    )
    return sorted(parts, key=lambda part: KINDS.index(part.kind))


def missing(part):
    absent = [name for name in part.needs if name != "data" and not find_spec(name)]
    if "data" in part.needs and not os.environ.get("SARCD_DATA"):
        absent.append("SARCD_DATA")
    return absent


def hardware():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return (
        f"{os.cpu_count()} cores ({model[1] if model else platform.machine()}) and "
        f"{psutil.virtual_memory().total / 2**30:.0f} GB, under Python {platform.python_version()}"
    )


def measure(part, smoke):
    """The table that a part prints in a fresh process, or None if it fails."""
    module = part.script.stem
    paths = [str(part.script.parent), str(FOLDER), os.environ.get("PYTHONPATH")]
    with tempfile.TemporaryDirectory() as scratch:
        env = os.environ | {
            "PYTHONPATH": os.pathsep.join(filter(None, paths)),
            "SARCD_BENCH_SMOKE": "1" if smoke else "",
            "TMPDIR": scratch,
        }
        command = [sys.executable, "-c", f"import {module}; {part.name}()"]
        with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as process:
            rows = []
            for line in process.stdout:
                print(line, end="", flush=True)
                if line.startswith("|"):
                    rows.append(line)
    one_table = len(rows) > 2 and sum(line.startswith("| ---") for line in rows) == 1
    return "".join(rows) if one_table and not process.returncode else None


def rewrite(manual, name, table):
    """Replace a part's block, and say whether there was one."""
    text = manual.read_text()
    block = next((found for found in BLOCK.finditer(text) if found[1] == name), None)
    if block:
        source = f"*`make bench ONLY={name}`, on {hardware()}.*"
        new = f"<!-- bench {name} -->\n\n{table}\n{source}\n\n<!-- end -->"
        manual.write_text(text[: block.start()] + new + text[block.end() :])
    return bool(block)


def main(arguments=None, folder=FOLDER, pages=PAGES):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("only", nargs="*", help="kinds, scripts or parts")
    parser.add_argument("--smoke", action="store_true", help="only check that the parts run")
    options = parser.parse_args(arguments)
    parts = [(part, {part.kind, part.script.stem, part.name}) for part in find_parts(folder)]
    if unknown := set(options.only).difference(KINDS, *(names for _, names in parts)):
        known = ", ".join(part.name for part, _ in parts)
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}. The parts are {known}.")
    failed = []
    for part, names in parts:
        if options.only and names.isdisjoint(options.only):
            continue
        if absent := missing(part):
            print(f"\n{part.name}: skipped, as it needs {' and '.join(absent)}")
            continue
        print(f"\n{part.name}", flush=True)
        start, table = time.perf_counter(), measure(part, options.smoke)
        if not table:
            failed.append(f"{part.name} failed, or did not print one table.")
        elif not options.smoke and not any(rewrite(page, part.name, table) for page in pages):
            failed.append(f"{part.name} has no block in {' or '.join(p.name for p in pages)}.")
        print(f"{part.name}: {time.perf_counter() - start:.0f} s")
    return "\n".join(failed) or None


if __name__ == "__main__":
    sys.exit(main())
