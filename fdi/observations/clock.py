"""The steps between samples, rows out of order, and the times of recent samples."""

from datetime import datetime
from functools import partial

import numpy as np

from fdi._util.arrays import FloatArray, IntArray
from fdi._util.jit import compiled
from fdi.config.detector import SignalsConfig
from fdi.contracts import Call, State
from fdi.contracts.preprocessor import Problem
from fdi.errors import DataError
from fdi.observations.quality import EPISODE_ENDS_AFTER
from fdi.observations.timestamps import NO_TIME, Times, to_datetime

_TIMES_KEPT = 1024
_PROBLEMS = ("", "gap", "late", "repeated", "clock_set_back")
_GAP, _LATE, _REPEATED, _SET_BACK = 1, 2, 3, 4
_LATEST, _PREVIOUS, _BEHIND = range(3)
# One wrong time far in the future must not make every later row late.
_LATE_ROWS_THAT_RESET_THE_CLOCK = 10
_LEAP = 100  # periods


class Clock:
    def __init__(self, signals: SignalsConfig) -> None:
        self._period = (signals.seconds or 0.0) * 1e9
        self._late_step = float(signals.out_of_order == "keep")
        self.state = State(
            index=0,
            zoned=False,
            marks=np.array([NO_TIME, NO_TIME, 0]),
            last_seen=np.full(len(_PROBLEMS), -EPISODE_ENDS_AFTER - 1),
            recent=np.empty(0, dtype=np.int64),
            leapt_from=np.array([NO_TIME]),
        )
        self.state.declare("marks", "leapt_from", low=NO_TIME, high=-NO_TIME - 1)
        self.state.declare("recent", shape=((0, _TIMES_KEPT),), low=NO_TIME, high=-NO_TIME - 1)

    @property
    def has_times(self) -> bool:
        return len(self.state.recent) > 0

    def restart(self) -> None:
        self.state.marks[:] = NO_TIME, NO_TIME, 0
        self.state.recent, self.state.leapt_from[0] = self.state.recent[:0], NO_TIME

    def check(self, times: Times | None) -> None:
        """Refuse times that cannot be compared with the earlier ones, before anything changes."""
        if times is not None and self.has_times and self.state.zoned != (times.zone is not None):
            raise DataError("times with a zone and times without one cannot be mixed in one stream")

    def steps(self, times: Times | None, length: int) -> tuple[FloatArray | None, list[Problem]]:
        """Each row's periods since the last (None if all are 1), and the new problems."""
        state = self.state
        if times is None and not len(state.recent):
            return None, []
        steps, problems = np.empty(length), np.zeros(length, dtype=np.int64)
        is_regular = _measure(
            _stamps(times, length),
            state.index,
            self._period,
            self._late_step,
            state.marks,
            state.leapt_from,
            state.last_seen,
            steps,
            problems,
        )
        if is_regular:
            return None, []
        rows = np.flatnonzero(problems).tolist()
        return steps, [(row, None, _PROBLEMS[problems[row]]) for row in rows]

    def compiled_step(self, stamp: IntArray, tolerance: float, is_odd: IntArray) -> Call:
        """In place of `steps`. It flags a time that is not one period on, within the tolerance."""
        limits, state = (self._period, min(tolerance, 0.5)), self.state
        return partial(_step_on, stamp, *limits, state.marks, state.leapt_from, is_odd)

    def time_of(self, times: Times | None, position: int, age: int = 0) -> datetime | None:
        """The time `age` samples before this block's row `position`; estimated if long before."""
        if times is None:
            return None
        kept_age = min(age, _TIMES_KEPT - 1)
        stamp = self._stamp(times, position - kept_age)
        if age > kept_age and NO_TIME not in (stamp, now := self._stamp(times, position)):
            stamp -= round((age - kept_age) * (self._period or (now - stamp) / kept_age))
        return to_datetime(stamp, times.zone)

    def advance(self, times: Times | None, length: int) -> None:
        state = self.state
        if times is not None and not len(state.recent):
            state.recent, state.zoned = np.full(_TIMES_KEPT, NO_TIME), times.zone is not None
        if len(state.recent):
            _remember(_stamps(times, length), state.index, state.recent)
        state.index += length

    def _stamp(self, times: Times, position: int) -> int:
        if position >= 0:
            return int(times.nanoseconds[position])
        if not len(self.state.recent):
            return NO_TIME
        return int(self.state.recent[(self.state.index + position) % _TIMES_KEPT])


def _stamps(times: Times | None, length: int) -> IntArray:
    return np.full(length, NO_TIME) if times is None else times.nanoseconds


@compiled
def _remember(stamps: IntArray, index: int, recent: IntArray) -> None:
    for t in range(max(len(stamps) - len(recent), 0), len(stamps)):
        recent[(index + t) % len(recent)] = stamps[t]


@compiled
def _step_on(
    stamp: IntArray,
    period: float,
    tolerance: float,
    marks: IntArray,
    leapt_from: IntArray,
    is_odd: IntArray,
) -> None:
    is_odd[0] |= stamp[0] <= marks[_LATEST]
    if marks[_LATEST] != NO_TIME and period > 0:
        is_odd[0] |= abs((stamp[0] - marks[_LATEST]) / period - 1) >= tolerance
    marks[_LATEST] = marks[_PREVIOUS] = stamp[0]
    marks[_BEHIND], leapt_from[0] = 0, NO_TIME


@compiled
def _measure(
    stamps: IntArray,
    index: int,
    period: float,
    late_step: float,
    marks: IntArray,
    leapt_from: IntArray,
    last_seen: IntArray,
    steps: FloatArray,
    problems: IntArray,
) -> bool:
    is_regular = True
    for t in range(len(stamps)):
        stamp, latest, step, problem = stamps[t], marks[_LATEST], 1.0, 0
        if stamp == NO_TIME:
            if latest != NO_TIME:
                marks[_LATEST] += int(period)
        elif stamp > latest:
            if latest != NO_TIME and period > 0:
                step = (stamp - latest) / period
                problem = _GAP if step >= 1.5 else 0
            leapt_from[0] = latest if step > _LEAP else NO_TIME
            marks[_LATEST], marks[_BEHIND] = stamp, 0
        else:
            step, problem = late_step, _REPEATED if stamp == latest else _LATE
            if stamp != marks[_PREVIOUS]:
                marks[_BEHIND] = marks[_BEHIND] + 1 if stamp > marks[_PREVIOUS] else 1
            # Times that go on from before a leap soon show that it was the leap that was wrong.
            goes_on = leapt_from[0] != NO_TIME and 0 < stamp - leapt_from[0] < latest - stamp
            if marks[_BEHIND] > (1 if goes_on else _LATE_ROWS_THAT_RESET_THE_CLOCK):
                step, problem, leapt_from[0] = 1.0, _SET_BACK, NO_TIME
                marks[_LATEST], marks[_BEHIND] = stamp, 0
        marks[_PREVIOUS], steps[t] = stamp, step
        if problem:
            if index + t - last_seen[problem] > EPISODE_ENDS_AFTER:
                problems[t] = problem
            last_seen[problem] = index + t
        is_regular &= step == 1 and not problem
    return is_regular
