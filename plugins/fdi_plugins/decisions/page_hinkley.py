"""The Page-Hinkley test, or CUSUM."""

import math
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from fdi.contracts import Call, Change, ConfigError, DecisionRule, FloatArray, compiled
from fdi_plugins.numerics.counts import are_counts
from fdi_plugins.numerics.run_length.cusum_chi2 import cusum_run_length, threshold_with

_TOTAL, _LENGTH = range(2)


class PageHinkley(DecisionRule):
    """The CUSUM: the quickest test for a shift of known size in the mean (Page, 1954).

        g = max(0, g + z − shift/2)

    There is one sum for each component and side, and the statistic is the largest. The onset is the
    sample after that sum was last zero. While an alarm is held, the sums stop at twice the
    threshold, so that they fall soon after the fault ends.

    On increments s of a log-likelihood ratio it is g = max(0, g + s), the quickest test between
    those two laws.

    >>> import fdi
    >>> rule = {"kind": "page_hinkley", "shift": 1, "threshold": 4}
    >>> detector = fdi.load({"signals": {"outputs": ["y"]}, "monitors": [{"decision": rule}]})
    >>> (alarm,) = detector.run([0, 0, 0, 2, 2, 2, 2]).events
    >>> alarm.index, alarm.statistic, alarm.onset_index
    (5, 4.5, 3)
    """

    kind = "page_hinkley"
    strict_state = True
    same_in_blocks = True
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
        sides = "up" if is_ratio else self.options.sides
        self._drift = 0.0 if is_ratio else self.options.shift / 2
        self._n_sums = self.residual.size * (2 if sides == "both" else 1)
        # An endless drift keeps the sum of an unwatched side at zero.
        self._up = math.inf if sides == "down" else self._drift
        self._down = math.inf if sides == "up" else self._drift
        self.state.sums = np.zeros((2, self.residual.size, 2))
        self.state.declare("sums", valid=lambda saved: are_counts(saved.sums[_LENGTH]))

    def process(self, residuals: FloatArray) -> FloatArray:
        statistics, ceiling = np.empty(len(residuals)), 2 * self.held_threshold
        _accumulate(residuals, self._up, self._down, ceiling, self.state.sums, statistics)
        return statistics

    def compiled_step(self, given: FloatArray, result: FloatArray, *, in_fleet: bool) -> list[Call]:
        limits = self._up, self._down, 2 * self.held_threshold
        return [partial(_accumulate, given, *limits, self.state.sums, result)]

    def change(self) -> Change:
        totals, lengths = self.state.sums
        return Change(age=max(int(lengths.flat[totals.argmax()]) - 1, 0))

    def clear_below(self, threshold: float) -> float:
        return threshold / 2

    def threshold_for(self, run_length: float) -> float | None:
        # The sums' alarms are rare and nearly independent, so their rates add.
        for_each_sum = run_length * self._n_sums
        return threshold_with(for_each_sum, lambda h: cusum_run_length(-self._drift, h))

    def rarity(self, statistic: float) -> float | None:
        return self.options.shift * statistic


@compiled
def _accumulate(
    residuals: FloatArray,
    up_drift: float,
    down_drift: float,
    ceiling: float,
    sums: FloatArray,
    statistics: FloatArray,
) -> None:
    """Both sides go in one loop, so that each one's additions overlap with the other's."""
    for i in range(residuals.shape[1]):
        up, down = sums[_TOTAL, i, 0], sums[_TOTAL, i, 1]
        up_length, down_length = int(sums[_LENGTH, i, 0]), int(sums[_LENGTH, i, 1])
        for t in range(len(residuals)):
            z = residuals[t, i]
            rise, fall = (0.0, 0.0) if np.isnan(z) else (z - up_drift, -z - down_drift)
            up, down = max(up + rise, 0.0), max(down + fall, 0.0)
            statistics[t] = max(up, down, statistics[t] if i else 0.0)
            up, down = min(up, ceiling), min(down, ceiling)
            up_length, down_length = (
                (up_length + 1) * int(up > 0),
                (down_length + 1) * int(down > 0),
            )
        sums[_TOTAL, i, 0], sums[_TOTAL, i, 1] = up, down
        sums[_LENGTH, i, 0], sums[_LENGTH, i, 1] = up_length, down_length
