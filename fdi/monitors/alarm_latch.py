"""When a held alarm starts and ends.

A sample above the threshold resets the calm. One at or below `clear_below` adds a whole sample
of calm, and one in between a tenth, so a marginal fault does not chatter and yet a plant that
settles just under the threshold still clears. Only rows that hold the residual component which
raised the alarm count, since its absence is no sign that the fault has gone.
"""

import numpy as np

from fdi._util.arrays import FloatArray, IntArray
from fdi._util.jit import compiled

CALM_SAMPLE = 10
HELD, CALM, WATCHED, WAS_SEEN = range(4)


@compiled
def scan(
    statistics: FloatArray,
    residuals: FloatArray,
    threshold: float,
    clear_below: float,
    clear_after: int,
    latch: IntArray,
) -> tuple[int, int]:
    """Advance `latch` up to the next alarm. Returns where it cleared and fired, or −1."""
    cleared = -1
    for t in range(len(statistics)):
        if not latch[HELD]:
            if statistics[t] > threshold:
                return cleared, t
            continue
        is_seen = latch[WATCHED] < 0 or not np.isnan(residuals[t, latch[WATCHED]])
        latch[WAS_SEEN] |= is_seen
        if statistics[t] > threshold:
            latch[CALM] = 0
        elif is_seen:
            latch[CALM] += _calm(statistics[t], clear_below)
            if latch[CALM] >= clear_after * CALM_SAMPLE:
                latch[HELD], cleared = 0, t
    return cleared, -1


@compiled
def episode_peaks(
    statistics: FloatArray, threshold: float, clear_below: float, clear_after: int
) -> FloatArray:
    """The highest statistic of each episode that `scan` would find."""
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
            held = calm < clear_after * CALM_SAMPLE
    return peaks[:count]


@compiled
def _calm(statistic: float, clear_below: float) -> int:
    return CALM_SAMPLE // 10 if statistic > clear_below else CALM_SAMPLE
