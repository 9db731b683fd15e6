"""A scheduler and two workers, each on a host of its own."""

import json
import re

import faulty
import pytest
from archives import WEST, assert_same_trees, write_archive
from hosts import SCHEDULER, several_hosts

import sarcd_xr

COMMAND = "-c", "from sarcd_xr.cli import main; main()"

# Each call reads something in the folder that only the client sees.
UNSEEN = """
import json, sys
import dask.array as da, rioxarray, xarray as xr
from distributed import Client
import sarcd_xr

own, out, address = sys.argv[1:]
cube, stack, result = (f"{own}/{name}.zarr" for name in ("cube", "stack", "result"))
opened = xr.open_zarr(cube, decode_coords="all", consolidated=False)
fitted = opened.sarcd.breaks().compute()
inline = da.from_zarr(f"{cube}/vv", inline_array=True)
calls = {
    "files": lambda: sarcd_xr.open_stack(f"{own}/T001*").sarcd.breaks(like=fitted),
    "sites": lambda: sarcd_xr.open_sites(f"{own}/T001*").sarcd.breaks(),
    "cube's sites": lambda: sarcd_xr.open_sites(stack).sarcd.breaks(),
    "stack": lambda: sarcd_xr.open_stack(stack).sarcd.breaks(like=fitted),
    "result": lambda: sarcd_xr.open_result(result),
    "xarray": lambda: opened.sarcd.breaks(like=fitted),
    "xarray's, edited": lambda: opened.where(opened < 9).sarcd.breaks(like=fitted),
    "inline": lambda: opened.copy(data={"vv": inline * 1}).sarcd.breaks(like=fitted),
    "netcdf": lambda: xr.open_dataset(f"{own}/cube.nc", chunks={}, decode_coords="all")
        .sarcd.breaks(like=fitted),
}
told = {}
with Client(address):
    for name, call in calls.items():
        try:
            call().sarcd.write(f"{out}/{len(told)}.zarr")
            told[name] = "finished"
        except sarcd_xr.errors.SarcdError as error:
            told[name] = str(error)
print(json.dumps(told))
"""


@pytest.fixture(scope="module")
def hosts():
    with several_hosts() as found:
        yield found


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return write_archive(tmp_path_factory.mktemp("archive"))


@pytest.fixture(scope="module")
def local(archive, tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    sarcd_xr.open_sites(archive).sarcd.breaks().sarcd.write(folder)
    return sarcd_xr.open_result(folder)


def mapping(hosts, archive, output):
    words = ["breaks", archive, "--sites", "grid", "--scheduler", SCHEDULER, "-o", output]
    return hosts.client(*COMMAND, *words)


def test_the_result_equals_a_local_one(hosts, archive, local, tmp_path):
    with mapping(hosts, archive, tmp_path / "run") as client:
        assert "at 3 sites" in hosts.printed_by(client)
    assert_same_trees(sarcd_xr.open_result(tmp_path / "run"), local)


def test_an_input_that_a_worker_cannot_see_is_an_error_that_names_it(hosts, tmp_path):
    own = hosts.private
    WEST.write(own)
    stack = sarcd_xr.open_stack(f"{own}/T001*").compute()
    stack.to_zarr(own / "cube.zarr", consolidated=False)
    stack.to_netcdf(own / "cube.nc")
    sarcd_xr.ingest(stack, own / "stack.zarr")
    stack.sarcd.breaks().sarcd.write(own / "result.zarr")
    with hosts.client("-c", UNSEEN, own, tmp_path, SCHEDULER) as client:
        told = json.loads(hosts.printed_by(client).splitlines()[-1])
    named = r"The worker tcp://10\.0\.0\.[23]:\d+ cannot see "
    assert len(told) == 9
    assert not {name: text for name, text in told.items() if not re.search(named, text)}
    assert all(str(own) in text and "damaged" not in text for text in told.values())


def test_runs_end_with_the_same_result_after_a_link_is_cut(hosts, archive, local, tmp_path):
    """This leaves the cluster with one worker, so it comes last."""
    (tmp_path / "stall").touch()
    with hosts.client(faulty.__file__, tmp_path, tmp_path / "one.zarr", SCHEDULER) as one:
        # Three reads pass, and then each worker is held in one.
        hosts.daemons.wait_until(lambda: len(faulty.reads(tmp_path)) >= 5)
        with mapping(hosts, archive, tmp_path / "run") as many:
            hosts.daemons.wait_until((tmp_path / "run/_run").exists)
            hosts.cut("a")
            (tmp_path / "stall").unlink()
            hosts.printed_by(many)
        hosts.printed_by(one)
    assert "Remove worker" in hosts.daemons.printed()
    faulty.assert_whole(tmp_path / "one.zarr")
    assert_same_trees(sarcd_xr.open_result(tmp_path / "run"), local)
