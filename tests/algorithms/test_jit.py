"""Processes that start together compile a kernel once."""

import os
import subprocess
import sys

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
    monkeypatch.setattr(jit, "_LONGEST_WAIT", 0.05)
    entered = []
    with started("-c", HOLDER, tmp_path / "held") as holder:
        holder.stdout.readline()
        for path in (tmp_path / "held", tmp_path / "held" / "under a file"):
            with jit._turn(path):
                entered.append(holder.poll())
    assert entered == [None, None]
