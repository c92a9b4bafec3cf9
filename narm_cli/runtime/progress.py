"""Progress of long work, as plain log lines."""

import logging
import time

log = logging.getLogger("narm")

_SECONDS_BETWEEN_LINES = 5.0


class Progress:
    """Logs how far a job has come, at most once every few seconds."""

    def __init__(self, label: str, total: int) -> None:
        self._label = label
        self._total = total
        self._done = 0
        self._last_line = time.monotonic()

    def advance(self, count: int = 1) -> None:
        self._done += count
        if time.monotonic() - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            log.info("%s: %d%%", self._label, 100 * self._done // self._total)
