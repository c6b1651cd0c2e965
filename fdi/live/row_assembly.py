"""Readings of single tags, put together into a row for each period."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime

from fdi.errors import DataError
from fdi.observations.timestamps import one_time, to_datetime

Row = tuple[list[float], datetime | None]

_log = logging.getLogger("fdi.live")
_LONGEST_SILENCE = 100  # periods with no reading at all, beyond which no rows are made up


@dataclass
class Assembly:
    """What the assembler remembers, in JSON's types. Times are in nanoseconds."""

    zoned: bool | None = None
    closed: int | None = None
    """The slot of the last row given out."""
    waiting: dict[str, dict[str, tuple[int, float]]] = field(default_factory=dict)
    """Each open slot's readings, by tag."""
    held: dict[str, tuple[int, float]] = field(default_factory=dict)
    newest: dict[str, int] = field(default_factory=dict)
    late_in_a_row: int = 0


class Assembler:
    """A row at each multiple of the period, with each tag's last reading by then.

    A row is complete once every tag has reached its time, or any tag is `max_delay` past it.
    """

    def __init__(
        self, signals: tuple[str, ...], period: float, max_hold: float, max_delay: float
    ) -> None:
        self._signals, self._period = signals, max(round(period * 1e9), 1)
        self._most_held = max_hold / period + 1e-9
        self._delay = round(max_delay * 1e9)
        self.state = Assembly()

    def stamp(self, time: datetime | None) -> int:
        """A reading with no time is stamped now."""
        state = self.state
        times = one_time(time or datetime.now(UTC))
        assert times is not None
        if state.zoned not in (None, times.zone is not None):
            raise DataError("times with a zone and times without one cannot be mixed")
        state.zoned = times.zone is not None
        return int(times.nanoseconds[0])

    def add(self, tag: str, value: float, stamp: int) -> str | None:
        """Take a reading, or say what is wrong with it: "late" or "repeated"."""
        state, slot = self.state, self._slot(stamp)
        if stamp == state.newest.get(tag) and not math.isnan(value):
            return "repeated"
        if state.closed is not None and slot <= state.closed:
            if self._most_held == math.inf and stamp > state.newest.get(tag, stamp - 1):
                # A tag that is sent on change will not send this value again.
                state.held[tag], state.newest[tag] = (stamp, value), stamp
                return None
            state.late_in_a_row += 1
            if state.late_in_a_row <= 100 + 10 * len(self._signals):
                return "late"
            # One wrong time far in the future must not make every later reading late.
            _log.warning(
                "the file or stream is not in time order: going back to %s at tag %r, so rows "
                "may repeat and lack tags. `fdi run` reads such files, as when sorted by tag",
                to_datetime(stamp, UTC if state.zoned else None),
                tag,
            )
            state = self.state = Assembly(state.zoned)
        state.late_in_a_row = 0
        readings = state.waiting.setdefault(str(slot), {})
        if tag not in readings or readings[tag][0] <= stamp:
            readings[tag] = stamp, value
        state.newest[tag] = stamp
        return None

    def complete(self, stamp: int) -> Iterator[Row]:
        """The rows that need wait no longer, now that a reading with this time has come."""
        reached, stamps = stamp - self._delay - 1, self.state.newest.values()
        if len(stamps) == len(self._signals):
            reached = max(reached, min(stamps))
        return self.until(reached)

    def flush(self) -> Iterator[Row]:
        if self.state.waiting:
            yield from self.until(max(map(int, self.state.waiting)) * self._period)

    def forget_held(self) -> None:
        self.state.held.clear()
        self.state.newest.clear()

    def until(self, stamp: int, *, is_heartbeat: bool = False) -> Iterator[Row]:
        """The rows up to this time."""
        state, last = self.state, stamp // self._period
        while state.closed is not None or state.waiting:
            slot = min(map(int, state.waiting), default=last)
            if is_heartbeat and state.closed is not None:
                slot = min(slot, last)
            if state.closed is not None and slot - state.closed <= _LONGEST_SILENCE:
                slot = state.closed + 1
            if slot > last:
                return
            state.held |= state.waiting.pop(str(slot), {})
            state.closed = slot
            values = [self._held(tag, slot) for tag in self._signals]
            yield values, to_datetime(slot * self._period, UTC if state.zoned else None)

    def _held(self, tag: str, slot: int) -> float:
        stamp, value = self.state.held.get(tag, (0, math.nan))
        return value if slot - self._slot(stamp) <= self._most_held else math.nan

    def _slot(self, stamp: int) -> int:
        return -(-stamp // self._period)
