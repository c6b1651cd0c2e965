"""When a held alarm starts and ends.

A sample above the threshold resets the calm. One at or below `clear_below` adds a whole sample
of calm, and one in between a tenth, so a marginal fault does not chatter and yet a plant that
settles just under the threshold still clears. Only rows that hold the residual component which
raised the alarm count, since its absence is no sign that the fault has gone.
"""

from enum import IntEnum

import numpy as np

from fdi._util.arrays import FloatArray, IntArray
from fdi._util.jit import compiled
from fdi.contracts import State
from fdi.contracts.state import LARGEST_COUNT

_CALM_SAMPLE = 10
_PHASE, _CALM, _WATCHED, _WAS_SEEN = range(4)
_ANY_COMPONENT = -1
_SHORTEST_REVIEW, _LONGEST_ABSENCE = 50, 1000


class Phase(IntEnum):
    ARMED = 0
    """No alarm: the next statistic above the threshold raises one."""
    HELD = 1
    """In alarm, until enough calm samples have come."""


class AlarmLatch:
    """Goes from ARMED to HELD at `hold`, and back in `scan`. A held alarm is reviewed regularly."""

    def __init__(self, clear_after: int, size: int) -> None:
        self.clear_after = clear_after
        self.state = State(latch=np.zeros(4, dtype=np.int64), review_every=0, review_in=0)
        low = Phase.ARMED, -LARGEST_COUNT, _ANY_COMPONENT, 0
        self.state.declare("latch", low=low, high=(Phase.HELD, LARGEST_COUNT, size - 1, 1))

    @property
    def phase(self) -> Phase:
        return Phase(self.state.latch[_PHASE])

    def scan(
        self, levels: FloatArray, residuals: FloatArray, threshold: float, clear_below: float
    ) -> tuple[int, int]:
        """Advance up to the next alarm. Returns where it cleared and where it fired, or −1."""
        state = self.state
        found = _scan(levels, residuals, threshold, clear_below, self.clear_after, state.latch)
        if found[0] >= 0:
            state.review_in = 0
        return found

    def hold(self, residual: FloatArray, age: int, *, rule_recovers: bool) -> None:
        """Latch the alarm that this residual raised, on a fault of this age."""
        state, loudest = self.state, np.argmax(np.nan_to_num(np.abs(residual), nan=-1.0))
        state.latch[[_PHASE, _CALM, _WATCHED, _WAS_SEEN]] = Phase.HELD, 0, loudest, 0
        # A rule that does not recover is restarted at each review. It clears once it stays quiet.
        state.review_every = _LONGEST_ABSENCE if rule_recovers else max(_SHORTEST_REVIEW, 4 * age)
        state.review_in = state.review_every

    def needs_fresh_evidence(self, samples: int, *, may_be_wound_up: bool) -> bool:
        """Count held samples. True if the rule must restart, lest the alarm rest on old ones."""
        state, latch = self.state, self.state.latch
        state.review_in -= samples
        if state.review_in:
            return False
        has_died = not latch[_WAS_SEEN]
        if has_died:  # the signal must not mask the others for good
            latch[_WATCHED] = _ANY_COMPONENT
        elif may_be_wound_up:  # give the rule time to find the fault again
            latch[_CALM] = -state.review_every * _CALM_SAMPLE
        state.review_in, latch[_WAS_SEEN] = state.review_every, 0
        return has_died or may_be_wound_up


@compiled
def _scan(
    statistics: FloatArray,
    residuals: FloatArray,
    threshold: float,
    clear_below: float,
    clear_after: int,
    latch: IntArray,
) -> tuple[int, int]:
    cleared = -1
    for t in range(len(statistics)):
        if latch[_PHASE] == Phase.ARMED:
            if statistics[t] > threshold:
                return cleared, t
            continue
        is_seen = latch[_WATCHED] == _ANY_COMPONENT or not np.isnan(residuals[t, latch[_WATCHED]])
        latch[_WAS_SEEN] |= is_seen
        if statistics[t] > threshold:
            latch[_CALM] = 0
        elif is_seen:
            latch[_CALM] += _calm(statistics[t], clear_below)
            if latch[_CALM] >= clear_after * _CALM_SAMPLE:
                latch[_PHASE], cleared = Phase.ARMED.value, t
    return cleared, -1


@compiled
def episode_peaks(
    statistics: FloatArray, threshold: float, clear_below: float, clear_after: int
) -> FloatArray:
    """The highest statistic of each episode that a latch would find."""
    peaks = np.empty(len(statistics) // (clear_after + 1) + 1)
    count, calm, held = 0, 0, False
    for statistic in statistics:
        if statistic > threshold:
            if not held:
                peaks[count] = statistic
                count += 1
            peaks[count - 1] = max(peaks[count - 1], statistic)
            calm, held = 0, True
        elif held:
            calm += _calm(statistic, clear_below)
            held = calm < clear_after * _CALM_SAMPLE
    return peaks[:count]


@compiled
def _calm(statistic: float, clear_below: float) -> int:
    return _CALM_SAMPLE // 10 if statistic > clear_below else _CALM_SAMPLE
