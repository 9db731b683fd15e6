"""The first and the last step of opening any source: what is wanted, and what was found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from sarcd_xr.geo.selection import Selection
from sarcd_xr.io.read.crop import crop
from sarcd_xr.io.read.files import Skipped
from sarcd_xr.io.read.vectors import read_area
from sarcd_xr.io.store.inputs import noted


@dataclass(frozen=True)
class Report:
    """What was made of a source."""

    files: list[str]  # that are read, masks included
    products: list[str]
    skipped: list[tuple[str, str]]  # path and reason
    learnt: dict[str, list[str]]  # by variable, where each fact came from

    @classmethod
    def of(
        cls, used: list[str], products: list[str], found: list[str], skipped: Skipped, learnt: Any
    ) -> "Report":
        files = dict.fromkeys(map(str, used))
        reasons = dict.fromkeys(map(str, found), "not backscatter")
        reasons |= {str(path): reason for path, reason in skipped}
        left_out = sorted(item for item in reasons.items() if item[0] not in files)
        return cls(list(files), sorted(set(products)), left_out, learnt)


def selection_of(bbox: Sequence[float] | None, time: Any, area: Any) -> Selection:
    return Selection.of(bbox, time, None if area is None else read_area(area))


def finished(
    stack: xr.Dataset, selection: Selection, report: Report, paths: Sequence[str] = ()
) -> tuple[xr.Dataset, Report]:
    """The stack cut to the selection, with the files that no output may replace."""
    outline = [selection.area.path] if selection.area and selection.area.path else []
    return noted(crop(stack, selection), [*paths, *report.files, *outline]), report
