"""A monitor under cron: files come, change and go, and runs are killed."""

import io
import json
import shutil
import sys
import tempfile
import warnings
from contextlib import contextmanager, redirect_stderr, suppress
from pathlib import Path

import numpy as np
import pytest
import shapely
import xarray as xr
from archives import update_sites
from helpers import sarcd
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule
from rasters import write_raster

import sarcd_xr
from sarcd_xr.cli import main
from sarcd_xr.errors import InputError, SarcdWarning, StoreError

START = "2024-04-01"
BOXES = {10: np.s_[2:12, 2:12], 12: np.s_[18:28, 18:28]}


class Killed(BaseException):
    pass


_fuse = []


def _audit(event, args):
    """Once the fuse has burnt down, no file changes any more, as after SIGKILL."""
    if _fuse and event in ("os.rename", "os.remove", "os.rmdir") and _fuse[1](str(args[0])):
        _fuse[0] -= 1
    is_late = _fuse and _fuse[0] < 0 and event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir")
    if is_late and not str(args[0]).endswith(("_lease", ".lock")):  # a lock dies with its process
        raise Killed


sys.addaudithook(_audit)


@contextmanager
def killed_after(steps, counts=lambda path: True):
    _fuse[:] = steps, counts
    try:
        with suppress(Killed):
            yield
    finally:
        _fuse.clear()


def is_late_step(path):
    return "/.next/" not in path or path.count("/", path.index("/.next/")) == 2


def image(n, seed=0):
    values = 0.1 * np.random.default_rng([n, seed]).gamma(8, 1 / 8, (32, 32))
    for date, box in BOXES.items():
        values[box] *= 0.15 if n >= date else 1
    return values.astype("f4")


class Cron:
    def __init__(self, folder, dates=11):
        self.folder, self.state, self.table = folder, folder / "a.zarr", folder / "new.json"
        for n in range(dates):
            self.put(n)

    def file(self, n):
        return self.folder / f"in/power_{np.datetime64('2024-01-01') + 12 * n}_VV.tif"

    def put(self, n, seed=0, factor=1):
        write_raster(self.file(n), image(n, seed) * np.float32(factor))

    def run(self, *more):
        words = ["monitor", self.folder / "in", "-o", self.state, "--new-alerts", self.table, *more]
        return sarcd(*words)

    def alerts(self):
        return [f["properties"] for f in json.loads(self.table.read_text())["features"]]

    def assert_as_one_run(self, **options):
        stack = sarcd_xr.open_stack(self.folder / "in", area=options.pop("area", None))
        expected = stack.sarcd.monitor(start=START, **options)
        xr.testing.assert_equal(sarcd_xr.open_result(self.state), expected)


def test_a_kill_at_any_step_loses_no_alert_and_repeats_none(tmp_path):
    first = Cron(tmp_path / "first")
    first.run("--start", START)
    first.put(11)
    for steps in (0, 6, 9, 10, 11, 12, 13, 25, 60, 61, 90, 150, 999):
        cron = Cron(shutil.copytree(first.folder, tmp_path / str(steps)), 0)
        told = []
        with killed_after(steps, is_late_step):
            cron.run()
            told += cron.alerts()
        for more in [[12, 13]] if steps % 2 else [[], [12, 13]]:
            for n in more:
                cron.put(n)
            cron.run()
            told += cron.alerts()
        events = sarcd_xr.open_result(cron.state).sarcd.events(split="date")
        assert sorted(row["id"] for row in told) == sorted(events.id) and len(events) > 1, steps
        assert all(row["confirmed"] for row in told)
    cron.assert_as_one_run()


def last_of(state):
    return np.datetime64(json.loads(state.attrs["sarcd"])["fitted"]["dates"][-1])


def ground(rows):
    return sum(row["pixels"] for row in rows)


def test_a_rebuild_tells_only_new_ground_even_if_it_is_killed(tmp_path):
    first = Cron(tmp_path / "first", 14)
    hidden = image(13)
    hidden[BOXES[12]] /= 0.15
    write_raster(first.file(13), hidden)
    first.run("--start", START)
    assert 90 < ground(first.alerts()) < 130
    first.put(13)
    for steps in (0, 9, 30, 45, 60, 75, 90, 120, 999):
        cron = Cron(shutil.copytree(first.folder, tmp_path / str(steps)), 0)
        told = []
        with killed_after(steps, is_late_step):
            cron.run("--rebuild")
            told += cron.alerts()
        for more in [["--rebuild"]] if steps % 2 else [[], ["--rebuild"]]:
            cron.run(*more)
            told += cron.alerts()
        assert 90 < ground(told) < 130 and max(row["pixels"] for row in told) > 90, steps
        cron.run()
        assert not cron.alerts() and not (cron.state / ".former").exists()


def test_runs_without_a_table_leave_their_alerts_due(tmp_path):
    cron = Cron(tmp_path, 12)
    cron.run("--start", START)
    cron.put(12), cron.put(13)
    for more in ([], ["--rebuild"]):
        sarcd("monitor", tmp_path / "in", "-o", cron.state, *more)
    cron.run()
    assert 90 < ground(cron.alerts()) < 130 and max(r["pixels"] for r in cron.alerts()) > 90


class Folder(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.cron, self.is_advised = Cron(Path(tempfile.mkdtemp()), 10), False

    @rule(n=st.integers(7, 13), seed=st.integers(0, 1), then=st.sampled_from([None, 3, 15, 999]))
    def add_or_replace(self, n, seed, then):
        self.cron.put(n, seed)
        if then is not None:
            self.update(then)

    @rule(n=st.integers(7, 13))
    def remove(self, n):
        self.cron.file(n).unlink(missing_ok=True)

    @rule(steps=st.sampled_from([3, 15, 40, 999]))
    def update(self, steps):
        words = ["monitor", self.cron.folder / "in", "-o", self.cron.state, "--start", START]
        with redirect_stderr(errors := io.StringIO()), killed_after(steps, is_late_step):
            main([*map(str, words)], standalone_mode=False)
        self.is_advised |= "--rebuild" in errors.getvalue()

    def teardown(self):
        self.update(999)
        if self.is_advised:
            self.cron.run("--rebuild")
        self.cron.assert_as_one_run()
        shutil.rmtree(self.cron.folder)


Folder.TestCase.settings = settings(max_examples=5, stateful_step_count=6)
TestAnyHistory = Folder.TestCase


def test_mistakes_are_told_once_and_undone(tmp_path):
    cron, area = Cron(tmp_path, 14), shapely.box(500_000, 3_999_700, 500_200, 4_000_000)
    area -= shapely.box(500_150, 3_999_950, 500_200, 4_000_000)
    (tmp_path / "area.wkt").write_text(area.wkt)
    late = cron.file(9).rename(tmp_path / "late.tif")
    cron.run("--start", START, "--min-db", 2, "--area", tmp_path / "area.wkt")
    (tmp_path / "area.wkt").unlink()
    cron.file(3).touch()
    cron.put(14)
    assert "Warning" not in cron.run()
    assert not sarcd_xr.open_result(cron.state).valid[:5, 15:].any()
    late.rename(cron.file(9)), cron.put(8, seed=1), cron.file(7).unlink()
    told = cron.run()
    for fate in ("04-18 came late", "04-06 was replaced", "03-25 was removed", "--rebuild"):
        assert fate in told
    assert "Warning" not in cron.run() + cron.run("--rebuild")
    assert sum(row["pixels"] for row in cron.alerts()) < 10
    cron.assert_as_one_run(min_db=2.0, area=area)


def test_an_empty_date_and_one_in_the_future_are_not_used_up(tmp_path):
    cron = Cron(tmp_path)
    cron.run("--start", START)
    cron.put(12, factor=np.nan)
    assert "nothing new" in cron.run()
    cron.put(2000)
    with pytest.warns(SarcdWarning, match="2089.*future"):
        sarcd_xr.open_stack(tmp_path / "in").sarcd.monitor(state=cron.state).sarcd.write(cron.state)
    cron.file(2000).unlink(), cron.put(11), cron.put(12)
    assert "Warning" not in cron.run()
    cron.assert_as_one_run()


def test_an_update_keeps_the_folder_and_an_open_result_says_so(tmp_path):
    cron = Cron(tmp_path)
    (home := tmp_path / "disk/a.zarr").mkdir(0o750, parents=True)
    cron.state.symlink_to(home)
    with killed_after(20):
        cron.run("--start", START, "--min-db", 3)
    cron.run("--start", START)
    (home / "notes.txt").write_text("mine")
    opened, beside = sarcd_xr.open_result(cron.state), home.parent.stat().st_mtime_ns
    cron.put(11)
    cron.run(), cron.run("--rebuild")
    assert cron.state.is_symlink() and home.stat().st_mode & 0o777 == 0o750
    assert (home / "notes.txt").exists() and home.parent.stat().st_mtime_ns == beside
    with pytest.raises(InputError, match="was updated after"):
        opened.change.load()
    other = sarcd_xr.open_stack(tmp_path / "in").sarcd.monitor(start=START, min_db=3)
    with pytest.raises(StoreError, match="--rebuild") as refusal:
        other.sarcd.write(cron.state)
    (home / "change/c/0/0").unlink()
    assert "overwrite" not in sarcd("check", cron.state, status=2) + str(refusal.value)
    with warnings.catch_warnings(action="always"):
        assert "told again" in cron.run("--rebuild")
    assert ground(cron.alerts()) == sarcd_xr.open_result(cron.state).change.sum() > 0
    cron.assert_as_one_run()


@pytest.mark.parametrize("migrates", [False, True])
def test_a_flood_recovers_and_a_clearing_does_not(migrates):
    values = 0.1 * np.random.default_rng(0).gamma(4.4, 1 / 4.4, (50, 48, 48))
    values[14:18, 4:16, 4:16] *= 0.1
    values[14:, 30:42, 30:42] *= 0.45
    times = np.datetime64("2022-01-01", "ns") + np.timedelta64(12, "D") * np.arange(50)
    stack = xr.DataArray(values, {"time": times}, ("time", "y", "x"), attrs={"units": "intensity"})
    state = stack[:17].sarcd.monitor(start=times[12])
    assert state.recovered_time.isnull().all()
    if migrates:
        state = state.drop_vars(["former", "rebound", "returned", "recovered_time"])
    state = stack.sarcd.monitor(state=state)
    assert state.change[4:16, 4:16].all() and state.change[30:42, 30:42].mean() > 0.9
    assert (state.recovered_time[4:16, 4:16] == times[18]).mean() > 0.9
    assert state.recovered_time[30:42, 30:42].notnull().mean() < 0.03


def test_only_sites_with_a_new_image_are_updated(tmp_path):
    scenes = tmp_path / "in"
    words = update_sites(scenes, tmp_path / "run", tmp_path / "new.json", scenes)
    min(scenes.rglob("*20240314*.tif")).unlink()
    with warnings.catch_warnings(action="always"):
        assert "2024-03-14 was removed" in sarcd(*words)
    sarcd(*words)
    before = sarcd_xr.open_result(tmp_path / "run").map_over_datasets(lambda site: site.load())
    for more in (["--rebuild"], ["--rebuild"], []):
        with killed_after(0, lambda path: "new." in path):
            sarcd(*words, *more)
    sarcd(*words)
    rows = [f["properties"] for f in json.loads((tmp_path / "new.json").read_text())["features"]]
    expected = sarcd_xr.open_sites(scenes).sarcd.monitor(start="2024-03-10", min_db=2.0)
    for name, node in sarcd_xr.open_result(tmp_path / "run").children.items():
        xr.testing.assert_equal(node.score, expected[name].score)
        new = node.change & ~(before[name].change & (node.confirm_time <= last_of(before[name])))
        assert ground(row for row in rows if row["site"] == name) == new.sum()
    assert 0 < ground(rows) < sum(int(node.change.sum()) for node in before.children.values()) / 2
