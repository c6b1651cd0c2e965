"""Each sample's local time, for the preprocessors that go by it."""

from datetime import timedelta

import numpy as np
from numpy.typing import NDArray

from fdi._util.arrays import IntArray
from fdi._util.zones import name_of_zone, zone_named
from fdi.config.reading import AS_WRITTEN
from fdi.contracts import State
from fdi.errors import DataError, warn
from fdi.observations.timestamps import NO_TIME, Times, to_datetime

# Zones change their offsets only on the quarter hour.
_QUARTER, _DAY = 900 * 10**9, 86_400 * 10**9


class LocalClock:
    """`needed_by` is the config's key that makes times a must, if any does.

    Times with a zone are local in the detector's `zone`, or in their own if it has none.
    """

    def __init__(self, period: float | None, needed_by: str | None, zone: str | None) -> None:
        self._zone = zone_named(zone) if zone and zone != AS_WRITTEN else None
        self._distrusts_utc = zone == AS_WRITTEN and needed_by is not None
        self._period, self._needed_by = round((period or 0) * 1e9), needed_by
        self.state = State(latest=NO_TIME)
        self.state.declare("latest", high=-NO_TIME - 1)

    def check(self, times: Times | None) -> None:
        """Refuse a stream that does not begin with a time, before anything changes."""
        if self._distrusts_utc and times and times.zone and name_of_zone(times.zone) == "UTC":
            self._distrusts_utc = False
            warn(
                f"{self._needed_by} was fitted on times with no zone, and these are in UTC. If the "
                "plant's clock is not, the cycle is shifted: give --timezone, or set "
                "reading.timezone in the config"
            )
        if self._needed_by is None or self.state.latest != NO_TIME:
            return
        if times is None or NO_TIME in times.nanoseconds[:1]:
            raise DataError(
                f"{self._needed_by} goes by the clock, so the first sample needs a time: pass "
                "`time` or a table with times, or fit with that step turned off"
            )

    def follow(self, times: Times | None, length: int) -> NDArray[np.datetime64]:
        """Each row's local time. One with none comes a period after the row before."""
        if times is not None and times.zone is not None:
            times = times._replace(zone=self._zone or times.zone)
        local = np.full(length, NO_TIME) if times is None else _local_times(times)
        if length and local[local.argmin()] == NO_TIME:
            known, rows = np.append(self.state.latest, local), np.arange(length + 1)
            last = np.maximum.accumulate(np.where(known == NO_TIME, 0, rows))
            later = np.where(known[last] == NO_TIME, 0, (rows - last) * self._period)
            local = (known[last] + later)[1:]
        if length:
            self.state.latest = int(local[-1])
        return local.view("datetime64[ns]")


def _local_times(times: Times) -> IntArray:
    """Nanoseconds since 1970 on the wall clock."""
    stamps, zone = times
    if zone is None:
        return stamps

    def offset(stamp: int) -> int:
        moment = to_datetime(stamp, zone)
        ahead = moment.utcoffset() if moment else None
        return ahead // timedelta(microseconds=1) * 1000 if ahead else 0

    if len(stamps) == 1:
        return stamps + offset(int(stamps[0]))
    _, first, quarter = np.unique(stamps // _QUARTER, return_index=True, return_inverse=True)

    def offsets(rising: list[int]) -> list[int]:
        """No zone changes its offset and back within a day, so the ends stand for the rest."""
        if len(rising) < 3:
            return list(map(offset, rising))
        if rising[-1] - rising[0] < _DAY and (own := offset(rising[0])) == offset(rising[-1]):
            return [own] * len(rising)
        return offsets(rising[: len(rising) // 2]) + offsets(rising[len(rising) // 2 :])

    return stamps + np.array(offsets(stamps[first].tolist()), dtype=np.int64)[quarter]
