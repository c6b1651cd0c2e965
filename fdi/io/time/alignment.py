"""Tags at different rates, or stored on change, lined up on one period."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fdi._util.arrays import FloatArray, IntArray
from fdi.io.time.scans import Scans
from fdi.io.time.stamps import SECOND

BAD = np.inf
"""A reading with no good value. It ends the hold of the one before, which NaN does not."""

LONGEST_SILENCE = 100
"""Periods with no reading of any tag, beyond which the logger is taken to have been off."""

_CELLS_PER_BLOCK = 1 << 18
_READINGS_THAT_SHOW_A_PACE, _PAUSES_HELD, _NEARLY_ALL = 20, 10, 0.9
# What is remembered of each tag: its value; the period and the row at which it was read; how often
# it was read, in how many periods; and its longest pause, in rows.
_VALUE, _READ_AT, _SHOWN_AT, _COUNT, _LIFE, _PAUSE = range(6)
_UNREAD = (np.nan, np.nan, np.nan, 0, 0, 1)
_Readings = tuple[IntArray, IntArray, FloatArray]
_ROUND_SECONDS = np.array([1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 86_400])


def nanoseconds(index: pd.Index) -> NDArray[np.int64]:
    return index.to_numpy("datetime64[ns]").view(np.int64)


def times_like(index: pd.Index, stamps: NDArray[np.int64]) -> pd.DatetimeIndex:
    """Nanoseconds from the epoch, in the zone of `index`."""
    times, zone = pd.DatetimeIndex(stamps.view("datetime64[ns]"), name="time"), _zone(index)
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def usual_period(tags: Iterable[NDArray[np.int64]]) -> int | None:
    """The usual step of the middle tag, in nanoseconds, without its jitter."""
    steps = [np.diff(np.unique(times)).astype(np.float64) for times in tags]
    # A set point that moved a few times says little about the plant's pace.
    enough = min(max(map(len, steps), default=0) // 2, 20)
    usual = sorted(float(np.median(each)) for each in steps if len(each) > enough)
    if not usual:
        return None
    seconds = usual[(len(usual) - 1) // 2] / SECOND
    near = _ROUND_SECONDS[np.abs(_ROUND_SECONDS / seconds - 1) < 0.05]
    return max(round((float(near[0]) if len(near) else float(f"{seconds:.3g}")) * SECOND), 1)


class Aligner:
    """Gives a row at each multiple of the period, with each tag's last reading by then.

    Tags are numbered. With no `max_hold`, a reading holds until the next, except for `paced` tags
    once they have shown their pace: such a tag is missing when it is silent for far longer than
    ever before, and if it is read in nearly every period, one with no readings at all is a gap.
    """

    def __init__(self, period: int, max_hold: int | None) -> None:
        self.period, self.scans = period, Scans(period)
        self._most_held = np.inf if max_hold is None else max_hold // period
        self._longest_silence = max(LONGEST_SILENCE, (max_hold or 0) // period)
        self.closed: int | None = None
        """The number of the last period that was dealt with."""
        self._rows_given, self._paced = 0, np.zeros(0, bool)
        self._tags = np.zeros((len(_UNREAD), 0))
        self._open: _Readings = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)

    def expect(self, paced: Sequence[bool]) -> None:
        """Say for each tag whether it is paced. There may be more tags than before."""
        self._paced = np.array(paced, bool) & (self._most_held == np.inf)
        new = np.repeat(np.array(_UNREAD)[:, None], len(paced) - self._tags.shape[1], axis=1)
        self._tags = np.hstack([self._tags, new])

    def save(self) -> dict[str, Any]:
        return {
            "closed": self.closed,
            "rows_given": self._rows_given,
            "tags": self._tags.tolist(),
            "open": [part.tolist() for part in self._open],
            "last": [[tag, *last] for tag, last in self.scans.last.items()],
            "leader": list(self.scans.leader),
        }

    def load(self, saved: dict[str, Any]) -> None:
        self.closed, self._rows_given = saved["closed"], saved["rows_given"]
        self._tags = np.array(saved["tags"])
        rows, tags, values = saved["open"]
        self._open = np.array(rows, np.int64), np.array(tags, np.int64), np.array(values, float)
        self.scans.last = {tag: (stamp, row) for tag, stamp, row in saved["last"]}
        self.scans.leader = saved["leader"][0], saved["leader"][1]

    def add(self, stamps: IntArray, tags: IntArray, values: FloatArray) -> None:
        """Take readings in the order of time, with BAD for those that have no good value."""
        self._append((self.scans.rows(stamps, tags), tags, values), is_first=False)

    def assume(self, row: int, tag: int, value: float) -> None:
        """Give a tag this value from a row on, unless it has a reading there."""
        self._append((np.array([row]), np.array([tag]), np.array([value])), is_first=True)

    def holds(self, tag: int) -> bool:
        """Whether the tag has been read, and that is remembered."""
        return not np.isnan(self._tags[_VALUE, tag])

    def held(self) -> list[tuple[int, int, float]]:
        """Each tag that has a value, with the period in which it was read."""
        values, read_at = self._tags[_VALUE], self._tags[_READ_AT]
        return [(t, int(read_at[t]), values[t]) for t in np.flatnonzero(~np.isnan(values)).tolist()]

    def forget(self, tag: int) -> None:
        self._tags[_VALUE, tag] = np.nan

    def presume_pace(self) -> None:
        """For tags that were followed before, whose readings were not counted."""
        known = [[_READINGS_THAT_SHOW_A_PACE], [2 * _READINGS_THAT_SHOW_A_PACE], [1]]
        self._tags[_COUNT:, ~np.isnan(self._tags[_VALUE])] = known

    def go_back(self, stamp: int) -> None:
        """Let the next readings be from this time on. Values that were read later are forgotten."""
        self._tags[_VALUE, self._tags[_READ_AT] * self.period > stamp] = np.nan
        self._open = self._open[0][:0], self._open[1][:0], self._open[2][:0]
        self.closed, self.scans = None, Scans(self.period)

    @property
    def open_rows(self) -> IntArray:
        """The row of each reading that is not yet given out."""
        return self._open[0]

    def rows(
        self, through: int, *, is_alive: bool = False
    ) -> Iterator[tuple[IntArray, FloatArray]]:
        """The numbers and values of the rows up to this one, in blocks.

        Rows after the last reading wait for the next, which shows whether they are a gap, unless
        the source is known to be alive.
        """
        rows, tags, values = self._open
        if self.closed is not None:
            rows = np.maximum(rows, self.closed + 1)
        order = np.argsort(rows, kind="stable")
        count = int(np.sum(rows <= through))
        self._open = rows[order[count:]], tags[order[count:]], values[order[count:]]
        rows, tags, values = rows[order[:count]], tags[order[:count]], values[order[:count]]
        read, place = np.unique(rows, return_inverse=True)
        step = max(_CELLS_PER_BLOCK // len(self._paced), 1)
        for start in range(0, len(read), step):
            own = slice(*np.searchsorted(place, [start, start + step]))
            table = np.full((len(read[start : start + step]), len(self._paced)), np.nan)
            table[place[own] - start, tags[own]] = values[own]  # the last of several counts
            yield from self._filled(read[start : start + step], table)
        if is_alive and self.closed is not None and through > self.closed:
            yield from self._filled(np.array([through]), np.full((1, len(self._paced)), np.nan))

    def _append(self, readings: _Readings, *, is_first: bool) -> None:
        one, other = (readings, self._open) if is_first else (self._open, readings)
        self._open = (
            np.append(one[0], other[0]),
            np.append(one[1], other[1]),
            np.append(one[2], other[2]),
        )

    def _filled(self, read: IntArray, table: FloatArray) -> Iterator[tuple[IntArray, FloatArray]]:
        """The rows that have readings, each after the rows that hold the one before."""
        tags, is_read = self._tags, ~np.isnan(table)
        before = np.append(read[0] - 1 if self.closed is None else self.closed, read[:-1])
        steps = read - before
        # Each of these has the state before the block, then that after each of its rows.
        counts = np.cumsum(np.vstack([tags[_COUNT], is_read]), axis=0)
        is_known = (counts >= _READINGS_THAT_SHOW_A_PACE) & self._paced
        steps[steps > self._longest_silence] = 1
        lives = np.cumsum(np.vstack([tags[_LIFE], (counts[1:] > 0) * steps[:, None]]), axis=0)
        steps[np.any(is_known & (counts >= _NEARLY_ALL * lives), axis=1)[:-1]] = 1
        given = self._rows_given + np.append(0, np.cumsum(steps))
        latest = np.arange(1, len(read) + 1)[:, None] * is_read
        latest = np.maximum.accumulate(np.vstack([np.zeros_like(latest[0]), latest]))
        values = np.take_along_axis(np.vstack([tags[_VALUE], table]), latest, axis=0)
        read_at = np.where(latest, read[latest - 1], tags[_READ_AT])
        shown_at = np.where(latest, given[latest], tags[_SHOWN_AT])
        pauses = np.vstack([tags[_PAUSE], np.diff(shown_at, axis=0)])
        pauses = np.fmax.accumulate(pauses)
        self._tags = np.array([a[-1] for a in (values, read_at, shown_at, counts, lives, pauses)])
        self.closed, self._rows_given = int(read[-1]), int(given[-1])

        most_held = np.where(is_known, _PAUSES_HELD * pauses, self._most_held)
        step = max(_CELLS_PER_BLOCK // table.shape[1], 1)
        for start in range(given[0], given[-1], step):
            numbers = np.arange(start, min(start + step, given[-1])) + 1
            coming = np.searchsorted(given, numbers)
            rows = read[coming - 1] - (given[coming] - numbers)
            source = coming - (given[coming] > numbers)
            held = values[source]
            held[(held == BAD) | (rows[:, None] - read_at[source] > most_held[source])] = np.nan
            yield rows, held


def _zone(index: pd.Index) -> str | None:
    zone = getattr(index, "tz", None)
    return None if zone is None else str(zone)
