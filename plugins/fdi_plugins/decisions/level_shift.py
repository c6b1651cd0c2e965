"""Control charts on each component of a residual that wanders when healthy.

With `changes = false` the allowance 1 + 60/n is at most 1.5, so that no tag can settle much more
than ten standard deviations away unseen. Wander ends an alarm at the soonest after 100 samples for
each multiple of the drift limit. After a gap of 30 samples, or three of a slow tag's own, the
baselines start afresh, since a plant may restart at another offset.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field

from fdi.contracts import (
    Change,
    ConfigError,
    DataError,
    DecisionRule,
    FloatArray,
    Matrix,
    Vector,
    independent_levels,
    matrix,
    vector,
)
from fdi_plugins.numerics.counts import are_counts
from fdi_plugins.numerics.level_charts import ABSENT, AGE, DRIFT, ENTRIES, LEVEL, RATIO, run_charts

# Each chart's margin over the healthy extreme. A level that is wrong stays wrong, and a jump is
# seen by other monitors too, so those two must be surer.
_MARGINS = 2.5, 1.35, 3.0
_EXTREME = 0.998
# A record with this many independent values gets twice the allowance of an endless one.
_FEW_VALUES, _MOST_ALLOWANCE, _ALL_WANDER = 60, 1.5, 5
_LONGEST_GAP, _CHARTED_TOGETHER = 30, 8
_NOT_WANTED = np.empty((0, 0, 0))


class LevelShift(DecisionRule):
    """Three EWMA charts on each component, against limits from that component's own extremes.

        g = max over components and charts of  |mean − baseline| / limit
        limit = factor · (held-out extreme + (1 + 60/n) standard deviations)

    The level chart compares the last 8 samples or so with 0, and sees a fault that was there from
    the start. The drift chart compares the last 32 with the last 400, and the jump chart 2 with 16,
    so healthy wander hardly touches them. Their factors are 2.5, 1.35 and 3. n is the number of
    independent values in the record, because a slow signal has shown little of what it can do.

    After a drift or a jump the baselines stand still, so the alarm lasts until the offset has
    fallen by 30%. On a component with n < 60 it also ends once healthy wander could explain the
    offset, and only the level chart sees the fault after that.
    """

    kind = "level_shift"
    strict_state = True
    same_in_blocks = True
    recovers = True

    class Options(DecisionRule.Options):
        changes: bool = True
        """Whether to watch for drifts and jumps too, or only the level."""
        limits: Matrix | None = None
        """For the level, drift and jump charts, each component's limit. `fit` learns them."""
        wander: Vector | None = None
        """For each component, from 0 to 1, how much it wanders when healthy. `fit` learns it."""
        spacing: Vector | None = None
        """For each component, the usual samples from one value to the next. `fit` learns it."""
        rows: int | None = Field(None, ge=1)
        """How many healthy rows the limits come from."""

    options: Options

    def learn(self, healthy: FloatArray) -> dict[str, Any]:
        return {} if self.options.limits is not None else self.recalibrate(healthy)

    def recalibrate(self, healthy: FloatArray) -> dict[str, Any]:
        limits = np.empty((len(_MARGINS), self.residual.size))
        wander, spacing = np.zeros((2, self.residual.size))
        # With no chart for changes, the level's is all that keeps a wandering signal in sight.
        most = math.inf if self.options.changes else _MOST_ALLOWANCE
        for i, (name, column) in enumerate(zip(self.residual.names, healthy.T, strict=True)):
            if len(seen := np.flatnonzero(~np.isnan(column))) < 2:
                raise DataError(f"{name!r} has too few healthy values to learn its limits from")
            spacing[i] = np.median(np.diff(seen))
        for i, (column, charts) in enumerate(_charted(healthy, _longest_gaps(spacing))):
            limits[:, i] = [_limit(chart, most) for chart in charts]
            # One that is steady over its record gets none, so a lasting fault holds for good.
            wander[i] = np.clip((_slowness(charts[LEVEL]) - 1) / _ALL_WANDER, 0, 1)
            # What hardly moved was scaled by its rounding, and may move by a step of that.
            if np.mean(column**2) < 0.5:
                limits[:, i] = np.maximum(limits[:, i], 2.0)
        limits = np.maximum(limits, 1e-6) * np.array(_MARGINS)[:, None]
        rows = int(np.sum(~np.isnan(healthy).all(axis=1)))
        return {"limits": limits, "wander": wander, "spacing": spacing, "rows": rows}

    def setup(self) -> None:
        if self.options.limits is None:
            raise ConfigError("is required; `fit` can learn it", "limits")
        shape = len(_MARGINS), self.residual.size
        self._limits = matrix("limits", self.options.limits, shape, "charts × components").copy()
        if self._limits.min() <= 0:
            raise ConfigError("must be greater than 0", "limits")
        if not self.options.changes:
            self._limits[DRIFT:] = np.inf
        self._wander = vector("wander", self.options.wander, self.residual.size, "component")
        spacing = vector("spacing", self.options.spacing, self.residual.size, "component")
        self._gaps = _longest_gaps(spacing)
        self.state.memory = np.zeros((self.residual.size, ENTRIES))
        self.state.declare("memory", valid=lambda saved: are_counts(saved.memory[:, AGE]))

    def process(self, residuals: FloatArray) -> FloatArray:
        statistics, memory = np.empty(len(residuals)), self.state.memory.T.copy()
        constants = self._limits, self._wander, self._gaps, self.held_threshold
        run_charts(residuals, *constants, memory, statistics, _NOT_WANTED)
        self.state.memory = memory.T.copy()
        return statistics

    def clear_below(self, threshold: float) -> float:
        return 0.9 * threshold

    def elapse(self, periods: float) -> None:
        self.state.memory[:, ABSENT] += max(round(periods) - 1, 0)

    def change(self) -> Change:
        memory = self.state.memory
        worst = int(memory[:, RATIO].argmax())
        return Change(age=max(int(memory[worst, AGE]) - 1, 0), component=worst)


def _charted(healthy: FloatArray, gaps: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Each component's values, and its charts at those, with no limit to pass."""
    for first in range(0, len(gaps), _CHARTED_TOGETHER):
        own = slice(first, first + _CHARTED_TOGETHER)
        residuals = healthy[:, own].copy()
        (rows, size), kinds = residuals.shape, len(_MARGINS)
        charts, memory = np.empty((kinds, size, rows)), np.zeros((ENTRIES, size))
        constants = np.full((kinds, size), np.inf), np.zeros(size), gaps[own], math.inf
        run_charts(residuals, *constants, memory, np.empty(rows), charts)
        for i, seen in enumerate(~np.isnan(residuals.T)):
            yield residuals[seen, i], charts[:, i].compress(seen, axis=1)


def _longest_gaps(spacing: FloatArray) -> FloatArray:
    return np.maximum(_LONGEST_GAP, 3 * spacing)


def _slowness(chart: FloatArray) -> float:
    return _FEW_VALUES / independent_levels(chart) if np.ptp(chart) > 0 else 0.0


def _limit(chart: FloatArray, most: float) -> float:
    allowance = min(1 + _slowness(chart), most)
    return float(np.quantile(np.abs(chart), _EXTREME) + allowance * np.sqrt(np.mean(chart**2)))
