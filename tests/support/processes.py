"""Real processes on loopback: a Dask scheduler, its workers, and an S3 server."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path


def _finding(path=""):
    """An environment in which these helpers and the modules in that folder can be imported too."""
    paths = filter(None, [str(Path(__file__).parent), str(path), os.environ.get("PYTHONPATH")])
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"}


ENVIRONMENT = _finding()


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


@contextmanager
def running(*words, **options):
    """A Python process, which is killed on the way out."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "env": ENVIRONMENT}
    with subprocess.Popen([sys.executable, *map(str, words)], **quiet | options) as process:
        try:
            yield process
        finally:
            process.kill()


def worker(address, path="", cwd=None):
    options = ["--nthreads", 1, "--host", "127.0.0.1", "--no-nanny", "--no-dashboard"]
    options += ["--dashboard-address", "127.0.0.1:0"]
    return running("-m", "dask", "worker", address, *options, env=_finding(path), cwd=cwd)


@contextmanager
def dask_cluster(folder, workers, path="", cwd=None):
    """The address of a `dask scheduler` with so many `dask worker` processes."""
    file = folder / "scheduler.json"
    options = ["--host", "127.0.0.1", "--port", 0, "--scheduler-file", file, "--no-dashboard"]
    with ExitStack() as stack:
        stack.enter_context(
            running(
                "-m",
                "dask",
                "scheduler",
                *options,
                "--dashboard-address",
                "127.0.0.1:0",
                env=_finding(path),
            )
        )
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        for _ in range(workers):
            stack.enter_context(worker(address, path, cwd))
        yield address


@contextmanager
def s3_server():
    """The endpoint of a moto server."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]

    def answers():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with running("-m", "moto.server", "-H", "127.0.0.1", "-p", port):
        wait_until(answers)
        yield f"http://127.0.0.1:{port}"
