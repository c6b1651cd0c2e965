"""The Ljung-Box test on a sliding window.

Overlapping windows have no run-length theory, so the threshold is simulated. The window must fill
again after each restart.
"""

import numpy as np
from pydantic import Field

from fdi.contracts import Change, ConfigError, DecisionRule, FloatArray, IntArray, compiled

_SAMPLES_PER_LAG = 4
_ROUNDING = 1e-12


class Whiteness(DecisionRule):
    """Whether the residual has become correlated in time, as when the plant's dynamics change.

        Q = n (n + 2) Σ r(k)² / (n − k),    k = 1 … lags

    r is the autocorrelation of the last n = `window` values about their own mean, so a steady
    bias or spread does not count. Each component has its own Q once its window is full, and the
    statistic is the largest. Missing values are skipped. The onset is the start of the latest
    stretch that is most correlated. Ljung and Box (1978).
    """

    kind = "whiteness"
    strict_state = True
    same_in_blocks = True
    recovers = True

    class Options(DecisionRule.Options):
        window: int = Field(200, ge=8, le=100_000)
        """How many samples are tested. Longer sees weaker correlation, but later."""
        lags: int = Field(5, ge=1, le=200)
        """How many autocorrelations are summed."""

    options: Options

    def setup(self) -> None:
        window, lags, size = self.options.window, self.options.lags, self.residual.size
        if window < (fewest := _SAMPLES_PER_LAG * lags):
            raise ConfigError(f"must be at least {fewest} for {lags} lags", "window")
        self.warm_up = window
        self.state.values = np.zeros((size, window))
        self.state.sums = np.zeros((size, lags + 2))
        self.state.counts = np.zeros(size, dtype=np.int64)
        self.state.latest = np.zeros(size)
        self.state.times = np.zeros((size, window), dtype=np.int64)
        self.state.now = 0

    def process(self, residuals: FloatArray) -> FloatArray:
        state, statistics = self.state, np.full(len(residuals), np.nan)
        _slide(
            residuals,
            state.now,
            state.values,
            state.times,
            state.sums,
            state.counts,
            state.latest,
            statistics,
        )
        state.now += len(residuals)
        return statistics

    def change(self) -> Change:
        state, window = self.state, self.options.window
        worst = int(np.nan_to_num(state.latest).argmax())
        newest_first = (state.counts[worst] - 1 - np.arange(window)) % window
        values = state.values[worst, newest_first] - state.values[worst].mean()
        values /= np.abs(values).max() or 1.0
        evidence = np.zeros(window)
        for lag in range(1, self.options.lags + 1):
            evidence[lag:] += np.cumsum(values[lag:] * values[:-lag]) ** 2
        # The added lags keep a few large values at the very end from passing for a stretch.
        first = newest_first[np.argmax(evidence / (np.arange(window) + self.options.lags))]
        return Change(age=int(state.now - 1 - state.times[worst, first]))

    def clear_below(self, threshold: float) -> float:
        return min((self.options.lags + threshold) / 2, threshold)


@compiled
def _slide(
    residuals: FloatArray,
    now: int,
    values: FloatArray,
    times: IntArray,
    sums: FloatArray,
    counts: IntArray,
    latest: FloatArray,
    statistics: FloatArray,
) -> None:
    """`sums` holds the window's products at each lag from 0, and then its plain sum."""
    window, lags = values.shape[1], sums.shape[1] - 2
    for i in range(residuals.shape[1]):
        ring, own, slot = values[i], sums[i], counts[i] % window
        for t in range(len(residuals)):
            if not np.isnan(residuals[t, i]):
                new, old = residuals[t, i], ring[slot]
                own[0] += new * new - old * old
                own[-1] += new - old
                for k in range(1, lags + 1):  # negative places wrap round the ring
                    own[k] += new * ring[slot - k] - old * ring[slot + k - window]
                ring[slot], times[i, slot] = new, now + t
                counts[i] += 1
                slot = slot + 1 if slot + 1 < window else 0
                # Subtraction leaves rounding behind: sum afresh each lap, and after a huge value.
                if slot == 0 or old * old > 1e3 * own[0]:
                    _sum_afresh(ring, slot, own)
                if counts[i] >= window:
                    latest[i] = _ljung_box(ring, slot, own)
            if counts[i] >= window and latest[i] >= 0 and not statistics[t] > latest[i]:
                statistics[t] = latest[i]


@compiled
def _sum_afresh(ring: FloatArray, oldest: int, sums: FloatArray) -> None:
    sums.fill(0.0)
    for place in range(oldest - len(ring), oldest):
        sums[-1] += ring[place]
        for k in range(min(len(sums) - 1, oldest - place)):
            sums[k] += ring[place] * ring[place + k]


@compiled
def _ljung_box(ring: FloatArray, oldest: int, sums: FloatArray) -> float:
    n = len(ring)
    mean = sums[-1] / n
    squares = sums[0] - n * mean * mean
    if squares <= _ROUNDING * sums[0]:
        return np.nan  # a constant has no correlation to test
    total, ends = 0.0, 0.0
    for k in range(1, len(sums) - 1):
        ends += ring[oldest + k - 1 - n] + ring[oldest - k]
        products = sums[k] + mean * (ends - (n + k) * mean)
        total += (products / squares) ** 2 / (n - k)
    return n * (n + 2) * total
