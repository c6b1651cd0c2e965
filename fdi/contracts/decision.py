"""The contract of a decision rule."""

import math
from typing import Any

import numpy as np

from fdi._util.arrays import FloatArray
from fdi.contracts.model import Plant
from fdi.contracts.plugin import Stage
from fdi.contracts.residual import Change, Residual, Scale


class DecisionRule(Stage):
    """Turns residuals into a statistic. The engine raises an alarm where it passes a threshold.

    Write `step`, or `process` for speed. The rest is optional.
    """

    role = "decision"

    accepts: tuple[Scale, ...] = ("standard",)
    """The scales of residual that the rule makes sense on."""

    sees_spread: bool = False
    """Whether a change of variance sets it off, so that `adapt` must learn the variance too."""

    recovers: bool = False
    """Whether the statistic falls soon after a fault ends, however long that lasted.

    If not, the engine restarts the rule now and then during a held alarm, to look afresh.
    """

    grows_with_variance: bool = False
    """Whether the statistic is proportional to the residual's variance.

    Its threshold then gets a margin where that variance differs between healthy stretches.
    """

    warm_up: int = 0
    """How many residuals it needs before its first statistic, if more than a few dozen."""

    held_threshold: float = math.inf
    """Set by the engine under `hold`, so that a cumulative sum can cap itself and recover."""

    def __init__(self, options: Any, plant: Plant, residual: Residual) -> None:
        super().__init__(options)
        self.plant = plant
        self.residual = residual

    def step(self, residual: FloatArray) -> float:
        """One sample's statistic. It never sees NaN: a missing component is 0."""
        raise NotImplementedError(f"{type(self).__name__} must define step or process")

    def process(self, residuals: FloatArray) -> FloatArray:
        """A new array with a statistic for each row of `residuals`, which it must not change.

        NaN marks a missing component, and a sample with no statistic. If that lasts, the engine
        reports the monitor as `blind`.
        """
        statistics = np.full(len(residuals), np.nan)
        missing = np.isnan(residuals)
        filled = np.where(missing, 0.0, residuals)
        for t in np.flatnonzero(~missing.all(axis=1)).tolist():
            statistics[t] = self.step(filled[t])
        return statistics

    def elapse(self, periods: float) -> None:
        """The next sample comes `periods` after the last. Most rules just go on."""

    def recalibrate(self, healthy: FloatArray) -> dict[str, Any]:
        """New values for any options that are limits, from the residuals that `calibrate` has."""
        return {}

    def change(self) -> Change:
        """The best estimate of the change, as of the last sample processed."""
        return Change()

    def thresholds(self, threshold: float) -> FloatArray | None:
        """For the block just processed, each sample's own threshold, if gaps make them differ."""
        return None

    def clear_below(self, threshold: float) -> float:
        """The level under which the statistic counts fully towards clearing an alarm."""
        return threshold

    def threshold_for(self, run_length: float) -> float | None:
        """The threshold with this mean run length on independent N(0, I), if theory gives it."""
        return None

    def rarity(self, statistic: float) -> float | None:
        """−log of how often the statistic gets this high on N(0, I), up to a constant.

        It lets a short simulation set the threshold for a long budget.
        """
        return None
