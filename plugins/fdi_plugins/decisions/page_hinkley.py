"""The Page-Hinkley test, or CUSUM."""

from typing import Literal

import numpy as np
from pydantic import Field

from fdi.contracts import Change, ConfigError, DecisionRule, FloatArray, IntArray, compiled
from fdi_plugins.numerics.run_length import cusum_run_length, threshold_with

_SIGNS = {"both": (1.0, -1.0), "up": (1.0,), "down": (-1.0,)}


class PageHinkley(DecisionRule):
    """The quickest test for a shift of known size in the mean (Page, 1954).

        g = max(0, g + z − shift/2)

    There is one sum for each component and side, and the statistic is the largest. The onset is
    the sample after that sum was last zero. While an alarm is held, the sums stop at twice the
    threshold, so that they fall soon after the fault ends.

    On increments s of a log-likelihood ratio it is g = max(0, g + s), the quickest test between
    those two laws.

    >>> import fdi
    >>> rule = {"kind": "page_hinkley", "shift": 1, "threshold": 4}
    >>> detector = fdi.load({"signals": {"outputs": ["y"]}, "monitors": [{"decision": rule}]})
    >>> print(*detector.run([0, 0, 0, 2, 2, 2, 2]).events)
    sample 5  alarm         page_hinkley: 4.5 > 4, began at sample 3
    """

    kind = "page_hinkley"
    accepts = ("standard", "llr", "raw")
    recovers = True

    class Options(DecisionRule.Options):
        shift: float = Field(1.0, gt=0)
        """The smallest shift that matters, in standard deviations of the residual."""
        sides: Literal["both", "up", "down"] = "both"
        """Which way the mean may move."""

    options: Options

    def setup(self) -> None:
        is_ratio = self.residual.scale == "llr"
        if is_ratio and (self.options.shift != 1 or self.options.sides == "down"):
            raise ConfigError(
                "a log-likelihood ratio has its own size and direction; leave out shift and sides"
            )
        self._signs = np.array(_SIGNS["up" if is_ratio else self.options.sides])
        self._drift = 0.0 if is_ratio else self.options.shift / 2
        self.state.sums = np.zeros((self.residual.size, len(self._signs)))
        self.state.lengths = np.zeros(self.state.sums.shape, dtype=np.int64)

    def process(self, residuals: FloatArray) -> FloatArray:
        statistics, state = np.empty(len(residuals)), self.state
        ceiling = 2 * self.held_threshold
        _accumulate(
            residuals, self._signs, self._drift, ceiling, state.sums, state.lengths, statistics
        )
        return statistics

    def change(self) -> Change:
        return Change(age=max(int(self.state.lengths.flat[self.state.sums.argmax()]) - 1, 0))

    def clear_below(self, threshold: float) -> float:
        return threshold / 2

    def threshold_for(self, run_length: float) -> float | None:
        # The sums' alarms are rare and nearly independent, so their rates add.
        for_each_sum = run_length * self.state.sums.size
        return threshold_with(for_each_sum, lambda h: cusum_run_length(-self._drift, h))

    def rarity(self, statistic: float) -> float | None:
        return self.options.shift * statistic


@compiled
def _accumulate(
    residuals: FloatArray,
    signs: FloatArray,
    drift: float,
    ceiling: float,
    sums: FloatArray,
    lengths: IntArray,
    statistics: FloatArray,
) -> None:
    for t in range(len(residuals)):
        statistics[t] = 0.0
    for i in range(residuals.shape[1]):
        for side in range(len(signs)):
            total, length = sums[i, side], lengths[i, side]
            for t in range(len(residuals)):
                if not np.isnan(residuals[t, i]):
                    total = max(total + (signs[side] * residuals[t, i] - drift), 0.0)
                statistics[t] = max(statistics[t], total)
                total = min(total, ceiling)
                length = length + 1 if total > 0 else 0
            sums[i, side], lengths[i, side] = total, length
