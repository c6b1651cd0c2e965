"""Telling of messages that were dropped, without flooding the log."""

import logging
import time

_log = logging.getLogger("fdi.live")
_SECONDS, _MOST_LINES = 60.0, 10


class DropLog:
    """In a minute: a line for each cause, ten at most, and then the count of all the rest."""

    def __init__(self, level: int) -> None:
        self._level, self._since = level, time.monotonic()
        self._told: set[object] = set()
        self._untold = 0

    def add(self, cause: object, text: str, count: int = 1) -> None:
        self.sum_up()
        if cause in self._told or len(self._told) >= _MOST_LINES:
            self._untold += count
        else:
            self._told.add(cause)
            self._untold += count - 1
            _log.log(self._level, "%s", text)

    def sum_up(self) -> None:
        if time.monotonic() - self._since >= _SECONDS:
            if self._untold:
                _log.log(self._level, "and %s more such messages in a minute", f"{self._untold:,}")
            self._told.clear()
            self._since, self._untold = time.monotonic(), 0


class DropLogs:
    """Apart, so that other people's topics cannot crowd out what is wrong with ours."""

    def __init__(self) -> None:
        self.dropped, self.ignored = DropLog(logging.WARNING), DropLog(logging.INFO)
