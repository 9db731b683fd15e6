"""Say why a run is not getting on."""

import logging
import threading
import time
from typing import Any

RESUME = "What is finished is kept, and the same call does the rest."
#: Seconds without a finished task before a known trouble is told, and before mere silence is.
TROUBLE_SECONDS, SILENCE_SECONDS = 15.0, 50.0
_log = logging.getLogger("sarcd_xr")


class Watch:
    """While this context lasts, each halt is logged once."""

    def __init__(self) -> None:
        #: What is known to be in the way.
        self.trouble: str | None = None
        self._last, self._longest, self._told = time.monotonic(), 0.0, set[str]()
        self._stop = threading.Event()

    def advanced(self) -> None:
        now = time.monotonic()
        self._longest, self._last, self._told = max(self._longest, now - self._last), now, set()

    def _watch(self) -> None:
        while not self._stop.wait(0.5):
            quiet, told = time.monotonic() - self._last, self.trouble or ""
            limit = TROUBLE_SECONDS if told else max(SILENCE_SECONDS, 3 * self._longest)
            if quiet > limit and told not in self._told:
                self._told.add(told)
                cause = told or (
                    f"Nothing has finished for {quiet:.0f} s. A first call compiles for about that "
                    "long; otherwise a tile is slow, or a server has stalled."
                )
                _log.warning("%s You can stop it with Ctrl-C. %s", cause, RESUME)

    def __enter__(self) -> "Watch":
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._stop.set()
