"""The latest rows of many assets side by side, which are most of a fleet's memory.

An asset's own ring has its sample `n` in slot `n % length`, and `count` is how many it has seen.
Here they lie slot by slot, since the lanes mostly write to the same one.
"""

from typing import Any

import numpy as np

from fdi._util.arrays import FloatArray, IntArray, rounded
from fdi.observations.timestamps import NO_TIME

_MISSING, _CHANGED, _REPEATED = range(3)
_MICROSECOND, _TOO_LARGE = 1000, np.iinfo(np.int32).min
LONGEST_PERIOD = 3600
"""In seconds, for `TimeRings`: half of it still fits in 32 bits."""


class Rings:
    """The rows as they are, or rounded to a `step`. No slot is read before it is written."""

    def __init__(self, first: Any, lanes: int, step: float = 0.0) -> None:
        self._slots = np.zeros((len(first), lanes, *first.shape[1:]), first.dtype)
        self._step = step

    def add(self, lanes: IntArray, counts: IntArray, rows: Any) -> None:
        kept = rounded(rows, self._step) if self._step else rows
        self._slots[counts % len(self._slots), lanes] = kept

    def put(self, lane: int, count: int, ring: Any) -> None:
        if ring.base is not self._slots:
            self._slots[:, lane] = ring

    def get(self, lane: int, count: int) -> Any:
        """It may be a view."""
        return self._slots[:, lane]


class RepeatRings(Rings):
    """Only which readings are missing or repeat the one before, and the last of each signal."""

    def __init__(self, first: FloatArray, lanes: int) -> None:
        super().__init__(first.astype(np.int8), lanes)
        self._last = np.zeros((lanes, first.shape[1]))

    def add(self, lanes: IntArray, counts: IntArray, rows: FloatArray) -> None:
        """The rows of assets in step have no gaps."""
        super().add(lanes, counts, _CHANGED + (rows == self._last[lanes]).view(np.int8))
        self._last[lanes] = rows

    def put(self, lane: int, count: int, ring: FloatArray) -> None:
        rows = np.roll(ring, -count, axis=0)
        is_missing = np.isnan(rows)
        latest = np.maximum.accumulate(np.arange(len(rows))[:, None] * ~is_missing)
        held = np.take_along_axis(rows, latest, axis=0)
        marks = np.where(is_missing, _MISSING, _CHANGED + (rows == np.roll(held, 1, axis=0)))
        self._slots[:, lane], self._last[lane] = np.roll(marks, count, axis=0), held[-1]

    def get(self, lane: int, count: int) -> FloatArray:
        """An earlier reading's stand-in is the number of changes since, kept clear of the last."""
        marks, last = np.roll(self._slots[:, lane], -count, axis=0), self._last[lane]
        changes = np.cumsum(marks == _CHANGED, axis=0)
        since = changes[-1] - changes
        rows = np.where(since > 0, since + 0.5 * (last == 1), last)
        return np.roll(np.where(marks == _MISSING, np.nan, rows), count, axis=0)


class TimeRings(Rings):
    """Each step's departure from the period, in microseconds, and the last time."""

    def __init__(self, first: IntArray, lanes: int, period: float) -> None:
        super().__init__(first.astype(np.int32), lanes)
        self._period, self._last = round(period * 1e6) * _MICROSECOND, np.zeros(lanes, np.int64)
        self._large: dict[int, dict[int, int]] = {}  # by lane and slot, in nanoseconds

    def add(self, lanes: IntArray, counts: IntArray, rows: IntArray) -> None:
        departures = (rows - self._last[lanes] - self._period) * (counts > 0)
        self._write(counts % len(self._slots), lanes, departures)
        self._last[lanes] = rows

    def put(self, lane: int, count: int, ring: IntArray) -> None:
        numbers = np.arange(max(count - len(ring), 0), count)
        stamps = ring[slots := numbers % len(ring)]
        self._large.pop(lane, None)
        self._write(slots[1:], np.full(len(slots[1:]), lane), np.diff(stamps) - self._period)
        self._last[lane] = ring[(count - 1) % len(ring)]

    def get(self, lane: int, count: int) -> IntArray:
        length, codes = len(self._slots), self._slots[:, lane]
        steps = codes.astype(np.int64) * _MICROSECOND
        for slot, departure in self._large.get(lane, {}).items():
            steps[slot] = departure if codes[slot] == _TOO_LARGE else steps[slot]
        slots = np.arange(max(count - length, 0), count) % length
        ring, elapsed = np.full(length, NO_TIME), np.cumsum(steps[slots] + self._period)
        ring[slots] = self._last[lane] + elapsed - elapsed[-1:]
        return ring

    def _write(self, slots: IntArray, lanes: IntArray, departures: IntArray) -> None:
        codes = (departures // _MICROSECOND).astype(np.int32)
        is_large = (codes.astype(np.int64) * _MICROSECOND != departures) | (codes == _TOO_LARGE)
        for place in np.flatnonzero(is_large).tolist():
            self._large.setdefault(int(lanes[place]), {})[int(slots[place])] = departures[place]
        codes[is_large] = _TOO_LARGE
        # Memory that is never written takes no room, so times that keep the period cost none.
        is_new = codes != self._slots[slots, lanes]
        self._slots[slots[is_new], lanes[is_new]] = codes[is_new]
