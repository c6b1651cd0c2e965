"""The CUSUM of squared residuals.

A published chart is given by its reference value: Knoth's is `k = 1.46, threshold = 10`. On white
Gaussian residuals the threshold comes from the run length's integral equation. A missing value
leaves its component's sums as they were.
"""

import math
from typing import Literal

import numpy as np
from pydantic import Field
from scipy.special import lambertw

from fdi.contracts import Change, ConfigError, DecisionRule, FloatArray, IntArray, compiled
from fdi_plugins.numerics.run_length.sr_variance import variance_cusum_threshold

_USUAL_RATIO = 1.5


class VarianceCusum(DecisionRule):
    """The quickest test for a change of known size in the spread (Page, 1963).

        up      g = max(0, g + z² − k),    k = log r² / (1 − 1/r²)
        down    g = max(0, g + k − z²),    k = log r² / (r² − 1)

    r is the `ratio` of standard deviations. With both sides, the downward sum is multiplied by r²,
    so that equal sums are equal evidence. There is one sum for each component and side, and the
    statistic is the largest. The onset is the sample after that sum was last zero. While an alarm
    is held, the sums stop at twice the threshold. It assumes Gaussian residuals of mean 0.
    """

    kind = "variance_cusum"
    strict_state = True
    same_in_blocks = True
    sees_spread = True
    recovers = True

    class Options(DecisionRule.Options):
        ratio: float | None = Field(None, ge=1.01, le=100)
        """The factor by which the standard deviation rises or falls. 1.5, unless `k` is given."""
        k: float | None = Field(None, ge=0.001, le=10)
        """The reference value, in place of `ratio`: below 1 for `down`, else the upward one."""
        sides: Literal["both", "up", "down"] = "up"
        """Which way the spread may move."""

    options: Options

    def setup(self) -> None:
        rise, sides = self._variance_ratio(), self.options.sides
        k = math.log(rise) / (1 - 1 / rise)
        self._sums = {
            "up": [(k, 1.0)],
            "down": [(k / rise, -1.0)],
            "both": [(k, 1.0), (k / rise, -rise)],
        }[sides]
        self._references, self._weights = np.array(self._sums).T.copy()
        self._evidence_per_unit = (rise - 1 if sides == "down" else 1 - 1 / rise) / 2
        self.state.sums = np.zeros((self.residual.size, len(self._sums)))
        self.state.lengths = np.zeros(self.state.sums.shape, dtype=np.int64)

    def process(self, residuals: FloatArray) -> FloatArray:
        statistics, state = np.zeros(len(residuals)), self.state
        ceiling, references, weights = 2 * self.held_threshold, self._references, self._weights
        _accumulate(residuals, references, weights, ceiling, state.sums, state.lengths, statistics)
        return statistics

    def change(self) -> Change:
        return Change(age=max(int(self.state.lengths.flat[self.state.sums.argmax()]) - 1, 0))

    def clear_below(self, threshold: float) -> float:
        return threshold / 2

    def threshold_for(self, run_length: float) -> float | None:
        return variance_cusum_threshold(self._sums, run_length * self.residual.size)

    def rarity(self, statistic: float) -> float | None:
        return self._evidence_per_unit * statistic

    def _variance_ratio(self) -> float:
        """r², the larger variance over the smaller."""
        ratio, k, is_down = self.options.ratio, self.options.k, self.options.sides == "down"
        if k is None:
            return (ratio or _USUAL_RATIO) ** 2
        if ratio is not None:
            raise ConfigError("follows from `ratio`; give only one of them", "k")
        if not (k <= 0.999 if is_down else k >= 1.001):
            bound = "at most 0.999" if is_down else "at least 1.001"
            raise ConfigError(
                f"must be {bound} for sides = {self.options.sides!r}, or a healthy sum never falls",
                "k",
            )
        # k = log v / (1 − 1/v) for the new variance v, on either side of 1.
        variance = -k / float(lambertw(-k * math.exp(-k), -1 if is_down else 0, tol=1e-14).real)
        return max(variance, 1 / variance)


@compiled
def _accumulate(
    residuals: FloatArray,
    references: FloatArray,
    weights: FloatArray,
    ceiling: float,
    sums: FloatArray,
    lengths: IntArray,
    statistics: FloatArray,
) -> None:
    for i in range(residuals.shape[1]):
        for side in range(len(weights)):
            total, length = sums[i, side], lengths[i, side]
            for t in range(len(residuals)):
                if not np.isnan(residuals[t, i]):
                    step = weights[side] * (residuals[t, i] ** 2 - references[side])
                    total = max(total + step, 0.0)
                statistics[t] = max(statistics[t], total)
                total = min(total, ceiling)
                length = length + 1 if total > 0 else 0
            sums[i, side], lengths[i, side] = total, length
