"""Which row each reading belongs to, when the stamps of one scan fall on both sides of its tick."""

import numpy as np

from fdi._util.arrays import IntArray
from fdi.io.time.stamps import SECOND

NEVER = -(2**62)


def jitter_of(period: int) -> int:
    """How late a stamp may be and still mean the tick before it, in nanoseconds."""
    return min(period // 10, max(SECOND // 10, period // 50))


class Scans:
    """A reading goes to the first tick at or after it, unless it is only just late for one.

    Then it goes back to that tick if its tag has been keeping to the ticks, or if it came along
    with a reading that is in that row. The margin for staying is wider than that for starting, so
    that scans at the edge do not flip between two rows.
    """

    def __init__(self, period: int) -> None:
        self._period, self._jitter = period, jitter_of(period)
        self.reach = 3 * self._jitter
        """The furthest after a tick that a reading may go back to it."""
        self.last: dict[int, tuple[int, int]] = {}
        """Each tag's last stamp, and its row."""
        self.leader = NEVER, NEVER
        """The same for the last reading that was not just too late for a row."""

    def rows(self, stamps: IntArray, tags: IntArray) -> IntArray:
        """The number of each reading's tick. They must be in the order of time."""
        ticks, late_by = np.divmod(stamps, self._period)
        rows: IntArray = ticks + (late_by > 0)
        if len(stamps) < 100 or np.any((late_by > 0) & (late_by <= self.reach)):
            return np.array(list(map(self._row, stamps.tolist(), tags.tolist())), np.int64)
        places = len(tags) - 1 - np.unique(tags[::-1], return_index=True)[1]
        self.last |= {int(tags[i]): (int(stamps[i]), int(rows[i])) for i in places}
        self.leader = int(stamps[-1]), int(rows[-1])
        return rows

    def _row(self, stamp: int, tag: int) -> int:
        tick, late_by = divmod(stamp, self._period)
        row = tick + (late_by > 0)
        if not 0 < late_by <= self.reach:
            self.leader = stamp, row
        elif (last := self.last.get(tag)) is None or last[1] < tick:
            keeps_time = last and abs(last[0] - last[1] * self._period) <= self.reach
            margin = self._jitter // 5 if last is None else 2 * self._jitter if keeps_time else 0
            is_in_scan = self.leader[1] == tick and stamp - self.leader[0] <= self._jitter
            if late_by <= margin or is_in_scan:
                row = tick
                self.leader = stamp, row
        self.last[tag] = stamp, row
        return row
