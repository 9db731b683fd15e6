"""Processes that start together compile a kernel once."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sarcd_xr import _jit as jit

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such lock")

PROGRAM = """
import sys
from sarcd_xr._jit import kernel

@kernel
def inner(x):
    return x + 1

@kernel
def outer(x):
    return 2 * inner(x)

print(flush=True)
sys.stdin.readline()
print(outer(20), sum(outer.stats.cache_misses.values()))
"""
HOLDER = """
import fcntl, sys
file = open(sys.argv[1], "ab")
fcntl.lockf(file, fcntl.LOCK_EX)
print(flush=True)
sys.stdin.read()
"""


def started(*words, **environment):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *words], env=os.environ | environment, **pipes)


def test_one_process_compiles_and_the_others_load(tmp_path):
    (tmp_path / "tiny.py").write_text(PROGRAM)
    processes = [started(tmp_path / "tiny.py", NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(3)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    answers = sorted(process.communicate()[0].strip() for process in processes)
    assert answers == ["42 0", "42 0", "42 1"]


def test_a_lock_that_is_stuck_or_cannot_be_made_stops_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(jit.cache, "_LONGEST_WAIT", 0.05)
    entered = []
    with started("-c", HOLDER, tmp_path / "held") as holder:
        holder.stdout.readline()
        for path in (tmp_path / "held", tmp_path / "held" / "under a file"):
            with jit.cache._turn(path):
                entered.append(holder.poll())
    assert entered == [None, None]


SMALL = """
import numpy as np
from numba.core import event
from sarcd_xr.stats.boxes import known_mean
with event.install_recorder("numba:compile") as compiled:
    known_mean(np.ones((2, 1), "f4"))
print(bool(compiled.buffer))
"""


def test_a_chosen_cache_survives_a_reinstall_but_not_a_change_of_a_callee(tmp_path):
    def run(place):
        chosen = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        options = {"cwd": tmp_path / place, "env": chosen, "capture_output": True, "text": True}
        done = subprocess.run([sys.executable, "-c", SMALL], check=True, **options)
        return done.stdout.strip(), len(done.stderr.splitlines()), "Compiling" in done.stderr

    for place in "ab":
        ignored = shutil.ignore_patterns("__pycache__")
        package = Path(jit.__file__).parents[1]
        shutil.copytree(package, tmp_path / place / "sarcd_xr", False, ignored, shutil.copyfile)
    assert run("a") == ("True", 1, True)
    assert run("b") == ("False", 0, False)
    with (tmp_path / "b/sarcd_xr/_jit/lanes.py").open("a") as file:
        file.write("# changed")
    assert run("b")[0] == "True"


FIRST = """
import sys, threading, sarcd_xr
from sarcd_xr._jit import ahead
getattr(sarcd_xr.simulate.scatterer_series(shape=(64, 64))[0].sarcd, sys.argv[1])()
[thread.join() for thread in threading.enumerate() if "_rehearse" in thread.name]
print(len(ahead._started))
"""


@pytest.mark.parametrize(("detector", "unused"), [("breaks", "omnibus"), ("decompose", "rice")])
def test_a_first_call_compiles_what_runs_once_and_with_helpers(detector, unused, tmp_path):
    with started("-c", FIRST, detector, NUMBA_CACHE_DIR=str(tmp_path)) as process:
        helpers = int(process.communicate()[0])
    assert helpers > 1 or len(os.sched_getaffinity(0)) == 1
    signatures = [path.name for path in tmp_path.rglob("*.nbc")]
    assert len(signatures) > 8
    assert all(name.endswith(".1.nbc") and not name.startswith(unused) for name in signatures)
    if helpers and detector == "decompose":
        assert any(name.startswith("relabel") for name in signatures), "rough ground would wait"
