"""Taking the daily cycles out of the signals, by each sample's local time."""

from datetime import timedelta

import numpy as np

from fdi._util.arrays import FloatArray, IntArray
from fdi.config.detector import SignalsConfig
from fdi.contracts import State
from fdi.errors import ConfigError, DataError, suggest
from fdi.observations.timestamps import NO_TIME, Times, to_datetime

HOUR = 3600 * 10**9
DAY = 24 * HOUR
# Zones change their offsets only on the quarter hour.
_QUARTER = HOUR // 4


class DailyCycles:
    def __init__(self, signals: SignalsConfig) -> None:
        if signals.seconds is None:
            raise ConfigError("is required with daily cycles", "signals.period")
        self._period = round(signals.seconds * 1e9)
        names, self._curves = signals.inputs + signals.outputs, []
        for name, cycle in (signals.daily or {}).items():
            if name not in names:
                problem = f"there is no signal {name!r}; {suggest(name, names)}"
                raise ConfigError(problem, "signals.daily")
            hours = np.array([cycle.hours[-1] - 24, *cycle.hours, cycle.hours[0] + 24])
            values = np.array([cycle.values[-1], *cycle.values, cycle.values[0]])
            self._curves.append((names.index(name), hours, values))
        self.state = State(latest=NO_TIME)

    def check(self, times: Times | None) -> None:
        """Refuse a stream that does not begin with a time, before anything changes."""
        if self.state.latest == NO_TIME and (times is None or NO_TIME in times.nanoseconds[:1]):
            raise DataError(
                "the signals have daily cycles, so the first sample needs a time: pass `time`, or "
                "a table with times. To fit without cycles, set signals.daily = {}"
            )

    def follow(self, times: Times | None, length: int) -> IntArray:
        """Each row's local time. One with none comes a period after the row before."""
        local = np.full(length, NO_TIME) if times is None else local_times(times)
        if NO_TIME in local:
            known, rows = np.append(self.state.latest, local), np.arange(length + 1)
            last = np.maximum.accumulate(np.where(known == NO_TIME, 0, rows))
            local = (known[last] + (rows - last) * self._period)[1:]
        if length:
            self.state.latest = int(local[-1])
        return local

    def subtract(self, values: FloatArray, local: IntArray) -> None:
        now = local % DAY / HOUR
        for column, hours, curve in self._curves:
            values[:, column] -= np.interp(now, hours, curve)


def local_times(times: Times) -> IntArray:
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
    offsets = np.array([offset(stamp) for stamp in stamps[first].tolist()], dtype=np.int64)
    return stamps + offsets[quarter]
