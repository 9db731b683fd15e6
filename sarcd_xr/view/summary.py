"""What ``sarcd info`` prints."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from sarcd_xr.detectors.common.orbits import orbit_groups
from sarcd_xr.detectors.common.screening.inspection import inspect
from sarcd_xr.geo.georef import crs_wkt, pixel_metres
from sarcd_xr.io.clean.orbits import mixed_tracks

#: Without ``every``, a list is cut after this many.
_LISTED = 5

Lines = Iterator[tuple[str, str]]


def describe(stack: xr.Dataset, report: Any, every: bool = False) -> str:
    """A clean stack and its reader's report, as labelled lines."""
    lines = [("product", ", ".join(report.products)), *_dates(stack, every), *_grid(stack)]
    table = inspect(stack)
    for name, series in stack.items():
        lines += _values(series, table[table["polarisation"] == name])
        lines += [("", fact) for fact in report.learnt[name]]
    lines += [*_images(table, every), *_files(report, every)]
    # A name cannot move the cursor or recolour the terminal.
    printable = [(label, "".join(c if c.isprintable() else "?" for c in t)) for label, t in lines]
    return "\n".join(f"{label:<14}{text}" for label, text in printable)


def _list(items: list[str], every: bool) -> str:
    more = 0 if every else len(items) - _LISTED
    return ", ".join(items[:_LISTED]) + f" and {more} more" if more > 0 else ", ".join(items)


def _days(times: np.ndarray) -> list[str]:
    return [str(t) for t in (times.astype("datetime64[D]") if times.dtype.kind == "M" else times)]


def _dates(stack: xr.Dataset, every: bool) -> Lines:
    times = stack["time"].values
    days = _days(times)
    if times.dtype.kind != "M":
        yield "dates", f"{len(times)}, in order but undated"
    else:
        yield "dates", f"{len(times)}, from {days[0]} to {days[-1]}"
        if every:
            yield "", ", ".join(days)
    if times.dtype.kind == "M" and len(times) > 2:
        steps = np.diff(times) / np.timedelta64(1, "D")
        usual = np.median(steps)
        long = [n for n in np.argsort(-steps, kind="stable") if steps[n] > 1.5 * usual]
        gaps = _list([f"{steps[n]:.0f} days after {days[n]}" for n in long], every)
        yield "gaps", f"{gaps or 'none'}; the usual step is {usual:.3g} days"
    if "orbit" in stack.coords:
        labels, groups = stack["orbit"].values, orbit_groups(stack)
        yield "orbits", ", ".join(f"{labels[g[0]]} ({len(g)} dates)" for g in groups)
    else:
        yield "orbits", mixed_tracks(times, np.zeros(len(times))) or "not told; taken to be one"


def _grid(stack: xr.Dataset) -> Lines:
    place = "no CRS"
    if wkt := crs_wkt(stack):
        place = (
            "{:g} x {:g} m, ".format(*(float(f"{m:.3g}") for m in pixel_metres(stack)))
            + CRS.from_user_input(wkt).name
        )
    yield "grid", f"{stack.sizes['y']:,} x {stack.sizes['x']:,} pixels, {place}"
    yield "polarisations", ", ".join(map(str, stack))


def _values(series: xr.DataArray, rows: pd.DataFrame) -> Lines:
    looks = rows["looks"].dropna()
    told = f"{looks.median():.1f} looks" if len(looks) else "looks unknown"
    share = f"{abs(100 * (1 - rows['valid'].mean())):.0f} % no data"
    yield str(series.name), f"unit read as {series.attrs['source_unit']}, {share}, {told}"


def _images(table: pd.DataFrame, every: bool) -> Lines:
    """The table of `inspect`. Of a long one, the first rows and those with a problem."""
    shown = table
    if not every and len(table) > 4 * _LISTED:
        shown = table[(table.index < _LISTED) | (table["problem"] != "")][: 8 * _LISTED]
    shown = shown.assign(time=_days(shown["time"].to_numpy()), problem=" " + shown["problem"])
    formats: Any = {
        "valid": "{:.0%}".format,
        "median_db": "{:.1f}".format,
        "looks": "{:.1f}".format,
    }
    lines = shown.drop(columns="problem").to_string(index=False, formatters=formats).splitlines()
    for n, (line, problem) in enumerate(zip(lines, [" problem", *shown["problem"]], strict=True)):
        yield "" if n else "images", f"{line} {problem}".rstrip()
    if len(shown) < len(table):
        yield "", f"and {len(table) - len(shown)} more, which --all lists"


def _files(report: Any, every: bool) -> Lines:
    yield "files", f"{len(report.files)} used"
    reasons = defaultdict(list)
    for path, reason in report.skipped:
        reasons[reason].append(PurePath(path.split("?")[0] if "://" in path else path).name)
    for reason, names in reasons.items():
        yield "skipped", f"{len(names)} ({reason}): {_list(names, every)}"
