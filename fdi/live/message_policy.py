"""From messages to events: the policy for what is late, repeated, malformed, bad or silent."""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Any

from fdi.contracts import Message
from fdi.detector.detector import Detector
from fdi.errors import ConfigError, DataError
from fdi.events import DataQualityEvent, Event
from fdi.live.checkpoint import KEYS_KEPT
from fdi.live.line_parser import UNREADABLE, spelling
from fdi.live.row_assembly import Assembler, Assembly, Row
from fdi.live.stats import Stats
from fdi.observations.quality import EPISODE_ENDS_AFTER

_log = logging.getLogger("fdi.live")


class Intake:
    """Gathers `events` and `keys` until the caller has committed and cleared them."""

    def __init__(self, detector: Detector, assembler: Assembler | None, stats: Stats) -> None:
        self._detector, self._assembler, self._stats = detector, assembler, stats
        self._names = {spelling(name): name for name in detector.signals}
        self._signals = frozenset(detector.signals)
        self._seen: dict[str, None] = {}
        self._episodes: dict[str, int] = {}
        self.is_silent = False
        self.events: list[Event] = []
        self.keys: list[str] = []

    def save(self) -> dict[str, Any]:
        assembly = self._assembler and asdict(self._assembler.state)
        return {"episodes": self._episodes, "is_silent": self.is_silent, "assembly": assembly}

    def load(self, saved: dict[str, Any], keys: Sequence[str]) -> None:
        self._episodes, self.is_silent = saved["episodes"], saved["is_silent"]
        self._seen = dict.fromkeys(keys)
        if self._assembler and saved["assembly"]:
            self._assembler.state = Assembly(**saved["assembly"])

    def take(self, message: Message) -> None:
        self._stats.messages += 1
        if message.key is not None:
            if message.key in self._seen:
                self._stats.problems["redelivered"] += 1
                return
            self._seen[message.key] = None
            self.keys.append(message.key)
            if len(self._seen) > KEYS_KEPT:
                del self._seen[next(iter(self._seen))]
        if message.problem == "redelivered":
            self._stats.problems["redelivered"] += 1
            return
        if message.problem not in (None, "bad_status"):
            self._report(str(message.problem))
            return
        values = self._named(message)
        if message.problem:
            values = dict.fromkeys(values, math.nan)
            for signal in values:
                self._report("bad_status", signal, message.time)
        try:
            if not message.is_row:
                self._take_readings(values, message)
            elif values:
                row = [values.get(name, math.nan) for name in self._detector.signals]
                self._feed([(row, message.time)])
            else:
                self._report("malformed")
        except DataError:  # a time that cannot be compared with the others
            self._report("malformed")

    def flush(self) -> None:
        """Stop waiting for the rest of any row."""
        if self._assembler:
            self._feed(self._assembler.flush())

    def fall_silent(self) -> None:
        self.flush()
        self.is_silent = True
        self.events += [self._event("silent", signal, None) for signal in self._detector.signals]

    def _named(self, message: Message) -> dict[str, float]:
        values = {name: value for name, value in message.values.items() if name in self._signals}
        for name, value in message.values.items():
            if name not in self._signals and (signal := self._names.get(spelling(name))):
                values.setdefault(signal, value)
        return values

    def _take_readings(self, values: dict[str, float], message: Message) -> None:
        assembler = self._assembler
        if assembler is None:
            problem = "is needed to put the readings of single tags together into rows"
            raise ConfigError(problem, "signals.period")
        stamp = assembler.stamp(message.time)
        if not message.values:
            self._feed(assembler.until(stamp - 1, is_heartbeat=True))
        for signal, value in values.items():
            self.is_silent = False
            if mistake := assembler.add(signal, value, stamp):
                self._report(mistake, signal, message.time)
        if values:
            self._feed(assembler.complete(stamp))

    def _feed(self, rows: Iterable[Row]) -> None:
        # One row at a time: the last digits of a block's statistics depend on where it was cut,
        # and a restart cuts elsewhere.
        for values, time in rows:
            self.events += self._detector.update(values, time)
            self._stats.samples += 1
            self.is_silent = False

    def _report(self, problem: str, signal: str | None = None, at: datetime | None = None) -> None:
        self._stats.problems["malformed" if problem == UNREADABLE else problem] += 1
        episode, index = f"{problem} {signal or ''}", self._detector.index
        is_new = index - self._episodes.get(episode, -math.inf) > EPISODE_ENDS_AFTER
        self._episodes[episode] = index
        if is_new and problem == UNREADABLE:  # no event, as with `fdi run`
            _log.warning("skipped a line that is no row of the table, before sample %d", index)
        elif is_new:
            self.events.append(self._event(problem, signal, at))

    def _event(self, problem: str, signal: str | None, time: datetime | None) -> Event:
        name, index = self._detector.name, self._detector.index
        return DataQualityEvent(
            detector=name, index=index, time=time, signal=signal, problem=problem
        )
