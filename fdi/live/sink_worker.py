"""Carrying events from the outbox to one sink, on a thread of its own."""

import logging
import random
import threading
import time
from contextlib import suppress

from fdi.contracts import Sink, redact
from fdi.live.outbox import Outbox
from fdi.live.stats import Stats

_log = logging.getLogger("fdi.live")
_EVENTS_PER_SEND = 500
_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 30.0


def back_off(failures: int) -> float:
    """Seconds to wait. The jitter keeps many watches from coming back all at once."""
    pause = min(_FIRST_PAUSE * 2.0 ** min(failures - 1, 20), _LONGEST_PAUSE)
    return pause * random.uniform(0.75, 1)


class SinkWorker(threading.Thread):
    def __init__(self, name: str, sink: Sink, outbox: Outbox, stats: Stats) -> None:
        super().__init__(name=name, daemon=True)  # a stalled sink must not keep the process alive
        self._sink, self._outbox, self._stats = sink, outbox, stats
        self._delivered = outbox.cursor(name)[0]
        self._wake, self._dismissed = threading.Event(), threading.Event()
        self._is_finishing = False
        self._failures = 0
        self.last_progress = time.monotonic()

    @property
    def backlog(self) -> int:
        return self._outbox.last - self._delivered

    def wake(self) -> None:
        self._stats.backlog[self.name] = self.backlog
        self._wake.set()

    def finish(self) -> None:
        """End once the outbox is empty."""
        self._is_finishing, self.last_progress = True, time.monotonic()
        self.wake()

    def dismiss(self) -> None:
        self._dismissed.set()
        self._wake.set()

    def run(self) -> None:
        while not self._dismissed.is_set():
            try:
                self._deliver()
                return
            except Exception as error:
                if self._dismissed.is_set():
                    return
                self._failures += 1
                self._stats.sink_failures[self.name] += 1
                _log.warning("sink %s failed, and will be retried: %s", self.name, redact(error))
            finally:
                with suppress(Exception):
                    self._sink.close()
            if self._is_finishing and not self.backlog:
                return
            self._dismissed.wait(back_off(self._failures))

    def _deliver(self) -> None:
        self._sink.open(self._outbox.cursor(self.name)[1])
        self._outbox.advance(self.name, self._delivered, self._sink.position())
        while not self._dismissed.is_set():
            self._wake.clear()
            is_finishing = self._is_finishing
            if lines := self._outbox.after(self._delivered, _EVENTS_PER_SEND):
                self._sink.send(lines)
                self._outbox.advance(self.name, self._delivered + len(lines), self._sink.position())
                self._delivered += len(lines)
                self._stats.backlog[self.name] = self.backlog
                self._failures, self.last_progress = 0, time.monotonic()
            elif is_finishing:
                return
            elif not self._dismissed.is_set():
                self._wake.wait()
