"""The time by a stream's own stamps, which may be in another zone than ours, or in the past."""

import time
from collections.abc import Callable
from datetime import UTC, datetime, tzinfo
from typing import Any

from fdi.errors import DataError
from fdi.io.options import Rules, flag
from fdi.io.time.moments import Zone
from fdi.observations.timestamps import one_time, to_datetime

_LEAD_THAT_UNSEATS_A_ZONE = _STAMPS_THAT_SET_IT_BACK = 3


class StreamClock:
    """Times with a zone and times without cannot be compared, so the commoner kind is taken.

    `goes_by_wall_clock` says that the detector has a daily cycle or the like.
    """

    def __init__(self, options: Rules, goes_by_wall_clock: bool) -> None:
        self._zone, self._prefers_local = Zone(options), goes_by_wall_clock and not options.zone
        self._most_votes = 10 + 2 * len(options.expected)
        self.is_zoned: bool | None = None
        self._votes = self._latest = self._behind = 0
        self._ahead: int | None = None  # of the computer's clock, in nanoseconds

    def save(self) -> dict[str, Any]:
        return {
            "zoned": self.is_zoned,
            "votes": self._votes,
            "ahead": self._ahead,
            "recent": self._zone.recent,
        }

    def load(self, saved: dict[str, Any]) -> None:
        self.is_zoned, self._votes = saved["zoned"], saved.get("votes", 0)
        self._ahead, self._zone.recent = saved.get("ahead"), saved.get("recent", [0, 0])

    def admit(self, moment: datetime) -> tuple[datetime, int]:
        """The time in our zone, and in nanoseconds. `is_zoned` may change."""
        moment = self._zone.place(moment)
        is_zoned, times = moment.tzinfo is not None, one_time(moment)
        if times is None:
            raise DataError("it has no valid time")
        self.vote(is_zoned, 1)
        has_won = self._votes >= 0 if is_zoned else self._votes <= -_LEAD_THAT_UNSEATS_A_ZONE
        if self.is_zoned is None or (has_won and is_zoned != self.is_zoned):
            self.is_zoned, self._ahead, self._latest = is_zoned, None, 0
        if is_zoned != self.is_zoned:
            raise DataError(
                f"its time {moment} has {'a' if is_zoned else 'no'} zone, unlike the others; "
                f"set {flag('timezone')}"
            )
        return moment, int(times.nanoseconds[0])

    def passes_on(self, zone: tzinfo | None) -> bool:
        """Whether `admit` gives times in this zone back as they are, and only counts their vote."""
        return self.is_zoned == (zone is not None) and self._zone.leaves(zone)

    def vote(self, is_zoned: bool, count: int) -> None:
        most = self._most_votes
        self._votes = min(max(self._votes + (count if is_zoned else -count), -most), most)

    def set(self, stamp: int) -> None:
        self._ahead = stamp - time.time_ns()

    def doubt(self) -> None:
        """The next stamps may be those of a backlog."""
        self._behind = _STAMPS_THAT_SET_IT_BACK

    def follow(self, stamp: int, tolerance: int, present: Callable[[], int | None]) -> None:
        """One stamp that is far off may be wrong or delayed. `present` is what most tags say."""
        now = self.peek()
        self._behind = self._behind + 1 if stamp < now - tolerance else 0
        if abs(stamp - now) <= tolerance:
            self.set(stamp)
        elif stamp > now:
            usual = present() or stamp
            self.set(usual if self._ahead is None else max(usual, now))
        elif self._ahead is None or self._behind >= _STAMPS_THAT_SET_IT_BACK:
            self.set(max(stamp, present() or stamp))

    def peek(self) -> int:
        if self._ahead is None and not self._has_zone:
            return time.time_ns() + time.localtime().tm_gmtoff * 10**9
        return time.time_ns() + (self._ahead or 0)

    def stamp(self) -> int:
        """For a message that has just arrived with no time. No two are the same."""
        self.is_zoned, now = self._has_zone, self.peek() // 1000 * 1000
        self._latest = self._latest + 1000 if 0 <= self._latest - now < 10**9 else now
        return self._latest

    def moment(self, stamp: int) -> datetime | None:
        return to_datetime(stamp, self.zone)

    @property
    def zone(self) -> tzinfo | None:
        return (self._zone.zone or UTC) if self._has_zone else None

    @property
    def _has_zone(self) -> bool:
        return not self._prefers_local if self.is_zoned is None else self.is_zoned
