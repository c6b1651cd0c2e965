"""The Shiryaev-Roberts rule.

R starts at 0, and a missing value leaves it as it was. On white Gaussian residuals the threshold
comes from the run length's integral equation.
"""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from fdi.contracts import Change, ConfigError, DecisionRule, FloatArray, IntArray, compiled
from fdi_plugins.numerics.run_length.sr_variance import shiryaev_roberts_threshold

_SIGNS = {"both": (1.0, -1.0), "up": (1.0,), "down": (-1.0,)}
_LARGEST = 1e150


class ShiryaevRoberts(DecisionRule):
    """The likelihood ratio of a shift in the mean, summed over every time it may have begun.

        R = (1 + R) exp(shift·z − shift²/2)

    It has the least mean delay for a change that comes after a long healthy run (Shiryaev, 1963;
    Roberts, 1966). There is one R for each component and side, and the statistic is the largest, up
    to 1e150. The threshold is on R itself, not on its logarithm. The onset is the time with the
    largest ratio. While an alarm is held, R is capped, so that it falls soon after the fault ends.

    On increments s of a log-likelihood ratio it is R = (1 + R) exp(s).
    """

    kind = "shiryaev_roberts"
    strict_state = True
    same_in_blocks = True
    accepts = ("standard", "llr")
    recovers = True

    class Options(DecisionRule.Options):
        shift: float = Field(1.0, ge=0.001, le=20)
        """The smallest shift that matters, in standard deviations of the residual."""
        sides: Literal["both", "up", "down"] = "up"
        """Which way the mean may move. The published rule looks only up."""

    options: Options

    def setup(self) -> None:
        shift, is_ratio = self.options.shift, self.residual.scale == "llr"
        if is_ratio and (shift != 1 or self.options.sides != "up"):
            raise ConfigError(
                "does not apply: log-likelihood ratios bring their own size and direction",
                "shift" if shift != 1 else "sides",
            )
        self._slopes = shift * np.array(_SIGNS[self.options.sides])
        self._drift = 0.0 if is_ratio else shift**2 / 2
        self._healthy_level = 2 / shift**2
        shape = (self.residual.size, len(self._slopes))
        self.state.ratios, self.state.best = np.zeros(shape), np.zeros(shape)
        self.state.lengths = np.zeros(shape, dtype=np.int64)

    def process(self, residuals: FloatArray) -> FloatArray:
        statistics, state, held = np.zeros(len(residuals)), self.state, self.held_threshold
        ceiling = min(held * max(held / self._healthy_level, 10.0), _LARGEST)
        _accumulate(
            residuals,
            self._slopes,
            self._drift,
            ceiling,
            state.ratios,
            state.best,
            state.lengths,
            statistics,
        )
        return statistics

    def change(self) -> Change:
        return Change(age=max(int(self.state.lengths.flat[self.state.ratios.argmax()]) - 1, 0))

    def clear_below(self, threshold: float) -> float:
        return min(math.sqrt(max(threshold, 0) * self._healthy_level), threshold)

    def threshold_for(self, run_length: float) -> float | None:
        # The sums' alarms are rare and nearly independent, so their rates add.
        return shiryaev_roberts_threshold(self.options.shift, run_length * self.state.ratios.size)

    def rarity(self, statistic: float) -> float | None:
        return math.log(statistic) if statistic > 0 else None


@compiled
def _accumulate(
    residuals: FloatArray,
    slopes: FloatArray,
    drift: float,
    ceiling: float,
    ratios: FloatArray,
    best: FloatArray,
    lengths: IntArray,
    statistics: FloatArray,
) -> None:
    """`best` is the logarithm of the sum's largest term, and `lengths` how long that has run."""
    largest_step, highest = math.log(_LARGEST), math.log(max(ceiling, 1.0))
    for i in range(residuals.shape[1]):
        for side in range(len(slopes)):
            ratio, top, length = ratios[i, side], best[i, side], lengths[i, side]
            for t in range(len(residuals)):
                if not np.isnan(residuals[t, i]):
                    step = min(slopes[side] * residuals[t, i] - drift, largest_step)
                    ratio = min((1 + ratio) * math.exp(step), _LARGEST)
                    top = min(max(top + step, 0.0), highest)
                statistics[t] = max(statistics[t], ratio)
                ratio = min(ratio, ceiling)
                length = length + 1 if top > 0 else 0
            ratios[i, side], best[i, side], lengths[i, side] = ratio, top, length
