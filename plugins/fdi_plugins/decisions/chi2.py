"""The χ² test on a sliding window."""

import math
from functools import lru_cache, partial

import numpy as np
from pydantic import Field
from scipy.special import chdtrc, chdtri

from fdi.contracts import Call, Change, DecisionRule, FloatArray, IntArray, compiled
from fdi_plugins.numerics.run_length.cusum_chi2 import overshoot

_POSITION, _ABSENT = range(2)
_SMALLEST_TAIL = 1e-300


class Chi2(DecisionRule):
    """The sum of squared residuals over a window. It sees any change that makes them larger.

        g = Σ ‖z‖²    over the last `window` samples

    Where cells are missing, the threshold drops to the one that is as rare with fewer degrees of
    freedom. The onset is that of the likeliest rise in variance within the window.
    """

    kind = "chi2"
    strict_state = True
    same_in_blocks = True
    sees_spread = True
    recovers = True
    grows_with_variance = True

    class Options(DecisionRule.Options):
        window: int = Field(1, ge=1, le=1_000_000)
        """How many samples are summed. Longer sees smaller changes, but later."""

    options: Options

    def setup(self) -> None:
        window = self.options.window
        self._freedom = window * self.residual.size
        self._absent: IntArray | None = None
        self.state.squares = np.zeros(window)
        self.state.sums = np.zeros(window + 1)
        self.state.gaps = np.zeros(window, dtype=np.int64)
        self.state.counters = np.zeros(2, dtype=np.int64)
        self.state.declare("gaps", high=self.residual.size)
        self.state.declare(
            "counters",
            high=(window - 1, self._freedom),
            valid=lambda saved: saved.counters[_ABSENT] == saved.gaps.sum(),
        )

    def process(self, residuals: FloatArray) -> FloatArray:
        state = self.state
        statistics, absent = np.empty(len(residuals)), np.empty(len(residuals), dtype=np.int64)
        has_gaps = _slide(
            residuals, state.squares, state.sums, state.gaps, state.counters, statistics, absent
        )
        self._absent = absent if has_gaps else None
        return statistics

    def compiled_step(
        self, given: FloatArray, result: FloatArray, *, in_fleet: bool
    ) -> list[Call] | None:
        state = self.state
        if state.counters[_ABSENT]:  # which lowers the threshold
            return None
        memory = state.squares, state.sums, state.gaps, state.counters
        return [partial(_slide, given, *memory, result, np.empty(1, dtype=np.int64))]

    def thresholds(self, threshold: float) -> FloatArray | None:
        if self._absent is None or not 0 < threshold < math.inf:
            return None
        fewest = int(self._absent.min())
        places = self._absent - fewest
        lowered = np.bincount(places).astype(float)
        for place in lowered.nonzero()[0].tolist():
            lowered[place] = _as_rare(threshold, self._freedom, self._freedom - fewest - place)
        return lowered[places]

    def change(self) -> Change:
        state = self.state
        newest_first = (state.counters[_POSITION] - 1 - np.arange(len(state.squares))) % len(
            state.squares
        )
        freedom = np.maximum(np.cumsum(self.residual.size - state.gaps[newest_first]), 1)
        variance = np.maximum(np.cumsum(state.squares[newest_first]) / freedom, 1.0)
        return Change(age=int(np.argmax(freedom * (variance - 1 - np.log(variance)))))

    def clear_below(self, threshold: float) -> float:
        return min((self._freedom + threshold) / 2, threshold)

    def threshold_for(self, run_length: float) -> float | None:
        return float(chdtri(self._freedom, 1 / run_length)) if self.options.window == 1 else None

    def rarity(self, statistic: float) -> float | None:
        if self.options.window == 1:
            return -math.log(max(chdtrc(self._freedom, statistic), _SMALLEST_TAIL))
        # The χ² density, times the rate at which a moving sum so high forgets its past.
        excess = max(statistic / self._freedom - 1, 1e-3)
        pace = math.sqrt(self.residual.size) * excess
        forgetting = (1 + excess) * pace * float(overshoot(pace))
        return statistic / 2 - (self._freedom / 2 - 1) * math.log(statistic) - math.log(forgetting)


@lru_cache(maxsize=4096)
def _as_rare(threshold: float, freedom: int, remaining: int) -> float:
    """The threshold that is crossed as seldom with only the `remaining` degrees of freedom."""
    if remaining in (0, freedom):
        return threshold
    tail = chdtrc(freedom, threshold)
    if _SMALLEST_TAIL < tail < 1 - 1e-12:
        return float(chdtri(remaining, tail))
    # Too far out for the inverse: keep the distance from the mean in √χ².
    return (math.sqrt(threshold) - math.sqrt(freedom) + math.sqrt(remaining)) ** 2


@compiled
def _slide(
    residuals: FloatArray,
    squares: FloatArray,
    sums: FloatArray,
    gaps: IntArray,
    counters: IntArray,
    statistics: FloatArray,
    absent: IntArray,
) -> bool:
    """Nothing is ever subtracted, so a huge outlier leaves no rounding error behind it.

    `sums[i]` is the last lap's sum after slot i, and `sums[-1]` this lap's so far.
    """
    window, position, missing = len(squares), counters[_POSITION], counters[_ABSENT]
    lap, has_gaps = sums[window], False
    for t in range(len(residuals)):
        square, gap = 0.0, 0
        for i in range(residuals.shape[1]):
            if np.isnan(residuals[t, i]):
                gap += 1
            else:
                square += residuals[t, i] * residuals[t, i]
        missing += gap - gaps[position]
        squares[position], gaps[position] = square, gap
        lap += square
        statistics[t], absent[t] = lap + sums[position], missing
        has_gaps |= missing > 0
        position += 1
        if position == window:
            position, lap = 0, 0.0
            for slot in range(window - 1, 0, -1):
                sums[slot - 1] = sums[slot] + squares[slot]
    counters[_POSITION], counters[_ABSENT], sums[window] = position, missing, lap
    return has_gaps
