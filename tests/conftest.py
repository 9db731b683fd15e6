import gc
import os
import sys
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import dask
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

# No test may ask a cloud's metadata service for credentials.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
matplotlib.use("Agg")
settings.register_profile(
    "quick", max_examples=30, deadline=None, derandomize=True, suppress_health_check=HealthCheck
)
settings.load_profile("quick")
# With torch, Dask and the rest in memory, frequent searches for garbage take 4 % of the time.
gc.set_threshold(50_000)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call):
    """Without torch, a test is skipped at the point where the product asks for it."""
    if call.excinfo and not find_spec("torch") and "[deep]" in str(call.excinfo.value):
        call.excinfo = pytest.CallInfo.from_call(lambda: pytest.skip("needs torch"), "call").excinfo
    return (yield)


@pytest.fixture(scope="session")
def data():
    """The folder of real imagery."""
    if not os.environ.get("SARCD_DATA"):
        pytest.skip("SARCD_DATA does not name the folder of reference data")
    return Path(os.environ["SARCD_DATA"])


@pytest.fixture
def no_compute():
    """A context in which any Dask computation fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("Dask computed something")

    @contextmanager
    def context():
        with dask.config.set(scheduler=refuse):
            yield

    return context


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
