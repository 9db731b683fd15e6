"""Which files a source held when a state last looked, and what has become of them since."""

import os
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from sarcd_xr.errors import EmptySelectionError
from sarcd_xr.geo.moments import date_in
from sarcd_xr.io.clean.dates import SAME_PASS

#: A file's checksum is of at most so many blocks of this size, spread over it.
_BLOCKS, _BLOCK_BYTES = 256, 2**16
#: How `monitor` itself ends its warning of late dates, which a ledger tells only once.
LATE = "and are left out. To use such late dates, make the state again (--rebuild)."
#: By time and name: what changes whenever the file is touched, and a checksum of its content.
Entries = dict[str, list[str]]


def _checksum(path: str, size: int) -> str:
    total = 0
    with Path(path).open("rb") as file:
        for start in range(0, size, max(_BLOCK_BYTES, size // _BLOCKS)):
            file.seek(start)
            total = zlib.crc32(file.read(_BLOCK_BYTES), total)
    return f"{size}-{total:08x}"


def _time_of(key: str) -> np.datetime64:
    return np.datetime64(key.partition("/")[0], "s")


class Ledger:
    """A reader notes here what it finds, and asks what it need not open."""

    def __init__(self, dates: Sequence[str] = (), entries: Mapping[str, Any] | None = None) -> None:
        #: The state's own dates. Its entries are None if it has never noted any.
        self.dates, self._earlier = np.array(dates, "datetime64[s]"), entries
        self._found: Entries = {}
        #: From when on the reader looks.
        self.start: np.datetime64 | None = None

    def note(self, time: Any, path: str, version: str = "") -> None:
        if not isinstance(time, np.datetime64):
            return
        key = f"{time.astype('datetime64[s]')}/{PurePath(path).name}"
        entry = [version or getattr(path, "version", "")] * 2
        with suppress(OSError):
            if not entry[0] and os.path.isfile(file := re.sub(r"(?i)(?<=\.zip)[/\\].*", "", path)):  # noqa: PTH113
                stat = Path(file).stat()
                known = (self._earlier or {}).get(key, [None])
                stamp = f"{stat.st_size}-{stat.st_mtime_ns}"
                entry = known if known[0] == stamp else [stamp, _checksum(file, stat.st_size)]
        self._found[key] = entry

    def note_named(self, paths: Iterable[str]) -> None:
        for path in paths:
            self.note(date_in(PurePath(path).name), path)

    def unseen(self, things: list[Any], times: Sequence[np.datetime64 | None]) -> list[Any]:
        """Those whose time is not known, or comes after the state's last."""
        if not self.dates.size:
            return things
        last, pairs = self.dates.max(), zip(things, times, strict=True)
        # A name may give only the day of an image whose tags have the hour.
        day = last.astype("datetime64[D]")
        if not (
            new := [
                one for one, t in pairs if t is None or t > last + SAME_PASS or day == t != last
            ]
        ):
            raise EmptySelectionError(f"The last date is still {last}.")
        return new

    def entries(self, is_whole: bool = True) -> Entries:
        """For the next run. Unless this was the ``whole`` source, what it lacks is kept."""
        kept = {
            key: own
            for key, own in (self._earlier or {}).items()
            if not self._sought(key, is_whole)
        }
        return kept | self._found

    def _sought(self, key: str, is_whole: bool) -> bool:
        return is_whole and (self.start is None or bool(_time_of(key) >= self.start))

    def _is_used(self, key: str) -> bool:
        time = _time_of(key)
        days = self.dates.astype("datetime64[D]")
        return bool((abs(self.dates - time) <= SAME_PASS).any() or (days == time).any())

    def doubt(self, is_whole: bool = True) -> str:
        """What has happened to the dates up to the state's last, if anything."""
        if not self.dates.size:
            return ""
        now, fates = self.entries(is_whole), dict[str, set[str]]()
        earlier = self._earlier
        if earlier is None:  # a state that noted no files has to trust those of its own dates
            earlier = {key: own for key, own in now.items() if self._is_used(key)}
        left = {key.partition("/")[0] for key in now}
        for key in now.keys() | earlier.keys():
            is_same = key in now and key in earlier and now[key][1] == earlier[key][1]
            if is_same or _time_of(key) > self.dates.max() + SAME_PASS:
                continue
            if self._is_used(key):
                fate = "replaced" if key.partition("/")[0] in left else "removed"
                fates.setdefault(f"was {fate}", set()).add(key[:10])
            elif key in now:
                fates.setdefault("came late", set()).add(key[:10])
        told = [f"{_few(days)} {fate}" for fate, days in sorted(fates.items())]
        advice = "The state does not show that. To make it again from the source, add --rebuild."
        return f"The image of {'; that of '.join(told)}. {advice}" if told else ""


def _few(days: set[str]) -> str:
    return ", ".join(sorted(days)[:5]) + f" and {len(days) - 5} more dates" * (len(days) > 5)
