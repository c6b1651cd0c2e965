"""Reading alarm counts off a statistic that was recorded with no threshold."""

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.errors import ConfigError
from fdi.monitors.alarm_latch import episode_peaks


class EpisodeCurve:
    """How many episodes a recorded statistic has above each level."""

    def __init__(self, statistics: FloatArray, clear_after: int) -> None:
        self._statistics, self.length = statistics, len(statistics)
        self._clear_after = max(clear_after, 1)
        ordered = np.sort(statistics[np.isfinite(statistics)])
        if not len(ordered) or ordered[0] == ordered[-1]:
            cause = "the statistic never varies when healthy, as if every output were constant"
            raise ConfigError(f"{cause}; give a threshold")
        self.typical, self._highest = float(ordered[len(ordered) // 2]), float(ordered[-1])
        self.lowest = float(ordered[0])
        # Too low a level merges the episodes into one, so the search stays above the busiest.
        levels = [float(ordered[int(len(ordered) * q)]) for q in (0.5, 0.7, 0.8, 0.9, 0.95, 0.99)]
        # Lower than this, the time spent in alarm flattens the curve and spoils its tail.
        self.rare = len(self.peaks(float(ordered[int(len(ordered) * 0.99)])))
        self.most, self._busiest = max((len(self.peaks(level)), level) for level in levels)

    def clear_below(self, level: float) -> float:
        return (self.typical + level) / 2

    def peaks(self, level: float, length: int | None = None) -> FloatArray:
        statistics = self._statistics[:length]
        return episode_peaks(statistics, level, self.clear_below(level), self._clear_after)

    def level_for(self, episodes: float) -> float:
        low, high = self._busiest, self._highest
        while (
            high - low > 1e-4 * (high - self.typical) and low < (middle := (low + high) / 2) < high
        ):
            if len(self.peaks(middle)) > episodes:
                low = middle
            else:
                high = middle
        return high
