"""Control charts on each component of a residual that wanders when healthy."""

import math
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
    compiled,
    independent_levels,
    matrix,
    vector,
)
from fdi_plugins.numerics.counts import are_counts

# Each chart's memory, that of its baseline, and its margin over the healthy extreme. A level that
# is wrong stays wrong, and a jump is seen by other monitors too, so those two must be surer.
_LEVEL, _DRIFT, _JUMP = range(3)
_MEMORIES, _BASELINES, _MARGINS = (8.0, 32.0, 2.0), (0.0, 400.0, 16.0), (2.5, 1.35, 3.0)
_EXTREME = 0.998
# A record with this many independent values gets twice the allowance of an endless one.
_FEW_VALUES, _MOST_ALLOWANCE, _ALL_WANDER = 60, 1.5, 5
_RECENT, _STILL_THERE, _USUAL = 4.0, 0.7, 1.5
# What wanders most may move by its drift limit in this many samples, and still be healthy.
_FASTEST_WANDER = 100.0
_LONGEST_GAP, _WIND_UP = 30, 2.0
_COUNT, _ABSENT, _OLDER, _OLD, _NOW, _SIDE, _BEFORE, _PEAK, _HELD, _AGE, _RATIO, _MEAN = range(12)
_BASE = _MEAN + 3
_NOT_WANTED = np.empty((0, 0, 0))


class LevelShift(DecisionRule):
    """Three EWMA charts on each component, against limits from that component's own extremes.

        g = max over components and charts of  |mean − baseline| / limit

    The level chart's baseline is 0. The drift chart compares the last 32 samples or so with the
    last 400, and the jump chart 2 with 16, so healthy wander hardly touches them. Once either
    passes the threshold the baselines stand still, until the offset has fallen by 30% or, on a
    component that wanders, until healthy wander could explain it.

    A limit is the chart's held-out extreme, plus an allowance that is larger the fewer independent
    values the record holds, times a margin. So one wild component does not set the others' limits.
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
        columns = map(np.ascontiguousarray, healthy.T)
        for i, (name, column) in enumerate(zip(self.residual.names, columns, strict=True)):
            if np.sum(seen := ~np.isnan(column)) < 2:
                raise DataError(f"{name!r} has too few healthy values to learn its limits from")
            charts, endless = np.empty((len(column), 1, len(_MARGINS))), np.full((3, 1), np.inf)
            residuals, memory = column[:, None].copy(), np.zeros((1, _BASE + 3))
            spacing[i] = np.median(np.diff(np.flatnonzero(seen)))
            constants = endless, np.zeros(1), _longest_gaps(spacing[i : i + 1]), math.inf
            _run(residuals, *constants, memory, np.empty(len(column)), charts)
            limits[:, i] = [_limit(chart, most) for chart in charts[seen, 0].T]
            # One that is steady over its record gets none, so a lasting fault holds for good.
            wander[i] = np.clip((_slowness(charts[seen, 0, _LEVEL]) - 1) / _ALL_WANDER, 0, 1)
            # What hardly moved was scaled by its rounding, and may move by a step of that.
            if np.mean(column[seen] ** 2) < 0.5:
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
            self._limits[_DRIFT:] = np.inf
        self._wander = vector("wander", self.options.wander, self.residual.size, "component")
        spacing = vector("spacing", self.options.spacing, self.residual.size, "component")
        self._gaps = _longest_gaps(spacing)
        self.state.memory = np.zeros((self.residual.size, _BASE + 3))
        self.state.declare("memory", valid=lambda saved: are_counts(saved.memory[:, _AGE]))

    def process(self, residuals: FloatArray) -> FloatArray:
        statistics, memory = np.empty(len(residuals)), self.state.memory
        constants = self._limits, self._wander, self._gaps, self.held_threshold
        _run(residuals, *constants, memory, statistics, _NOT_WANTED)
        return statistics

    def clear_below(self, threshold: float) -> float:
        return 0.9 * threshold

    def elapse(self, periods: float) -> None:
        self.state.memory[:, _ABSENT] += max(round(periods) - 1, 0)

    def change(self) -> Change:
        memory = self.state.memory
        worst = int(memory[:, _RATIO].argmax())
        return Change(age=max(int(memory[worst, _AGE]) - 1, 0), component=worst)


def _longest_gaps(spacing: FloatArray) -> FloatArray:
    return np.maximum(_LONGEST_GAP, 3 * spacing)


def _slowness(chart: FloatArray) -> float:
    return _FEW_VALUES / independent_levels(chart) if np.ptp(chart) > 0 else 0.0


def _limit(chart: FloatArray, most: float) -> float:
    allowance = min(1 + _slowness(chart), most)
    return float(np.quantile(np.abs(chart), _EXTREME) + allowance * np.sqrt(np.mean(chart**2)))


@compiled
def _run(
    residuals: FloatArray,
    limits: FloatArray,
    wander: FloatArray,
    gaps: FloatArray,
    threshold: float,
    memory: FloatArray,
    statistics: FloatArray,
    charts: FloatArray,
) -> None:
    """It indexes `memory` in full, since a view of a row costs more than that row's charts."""
    weights, most = 1 / limits, _WIND_UP * max(threshold, 1.0)
    for t in range(len(residuals)):
        is_judged, highest, rates = False, 0.0, _rates(np.inf)
        for i in range(residuals.shape[1]):
            residual = residuals[t, i]
            if np.isnan(residual):
                memory[i, _ABSENT] += 1
                memory[i, _RATIO] *= memory[i, _ABSENT] < gaps[i]
                highest = max(highest, memory[i, _RATIO])
                continue
            if memory[i, _ABSENT] >= gaps[i] and not memory[i, _SIDE]:
                for entry in range(memory.shape[1]):  # it may restart at another offset
                    memory[i, entry] = 0
            memory[i, _ABSENT], is_judged = 0, True

            # The median of three drops lone outliers, and the cap lets the means recover from a
            # huge fault.
            older, old, cap = memory[i, _OLDER], memory[i, _OLD], most * limits[_LEVEL, i]
            memory[i, _OLDER], memory[i, _OLD] = old, residual
            value = min(max(max(min(older, old), min(max(older, old), residual)), -cap), cap)
            count = memory[i, _COUNT]  # less this one, since the first median is always 0
            memory[i, _COUNT] += 1
            recent, means, bases = rates if count >= _BASELINES[_DRIFT] else _rates(max(count, 1.0))
            was_above = memory[i, _NOW] > memory[i, _BASE + _DRIFT]
            memory[i, _NOW] += (value - memory[i, _NOW]) * recent
            memory[i, _MEAN + _LEVEL] += (value - memory[i, _MEAN + _LEVEL]) / _MEMORIES[_LEVEL]
            ratio = abs(memory[i, _MEAN + _LEVEL]) * weights[_LEVEL, i]
            if memory[i, _SIDE]:
                ratio = max(ratio, _hold(memory[i], wander[i] * limits[_DRIFT, i], threshold))
            for k in range(_DRIFT, _JUMP + 1):
                mean, base, is_free = (
                    memory[i, _MEAN + k],
                    memory[i, _BASE + k],
                    not memory[i, _SIDE],
                )
                mean += (value - mean) * means[k - _DRIFT]
                base += (value - base) * bases[k - _DRIFT] if is_free else 0.0
                memory[i, _MEAN + k], memory[i, _BASE + k] = mean, base
                # A return from the baseline towards 0 is no fault.
                beyond = max(mean - max(base, 0.0), min(base, 0.0) - mean, 0.0) * weights[k, i]
                ratio = max(ratio, beyond)
                if beyond > threshold and is_free:
                    memory[i, _SIDE], memory[i, _BEFORE] = np.sign(mean - base), base
                    memory[i, _PEAK] = memory[i, _HELD] = 0
                    memory[i, _NOW] = mean if k == _JUMP else memory[i, _NOW]
            stays = (was_above == (memory[i, _NOW] > memory[i, _BASE + _DRIFT])) & (ratio > 0.25)
            memory[i, _AGE], memory[i, _RATIO] = memory[i, _AGE] * stays + 1, ratio
            highest = max(highest, ratio)
            for k in range(charts.shape[2]):
                charts[t, i, k] = memory[i, _MEAN + k] - memory[i, _BASE + k]
        statistics[t] = highest if is_judged else np.nan


@compiled
def _rates(count: float) -> tuple[float, tuple[float, float], tuple[float, float]]:
    """The newest value's weight in the recent mean, in two charts' means, and in their bases."""
    means = 1 / min(_MEMORIES[_DRIFT], count), 1 / min(_MEMORIES[_JUMP], count)
    bases = 1 / min(_BASELINES[_DRIFT], count), 1 / min(_BASELINES[_JUMP], count)
    return 1 / min(_RECENT, count), means, bases


@compiled
def _hold(own: FloatArray, wander: float, threshold: float) -> float:
    """One component's ratio while its baselines stand still, or 0 as they are let go."""
    offset = own[_SIDE] * (own[_NOW] - own[_BEFORE])
    own[_PEAK] = max(own[_PEAK], offset)
    own[_HELD] += 1
    if 0 < offset < wander * own[_HELD] / _FASTEST_WANDER:
        # A healthy plant might have wandered as far by now, so only the level chart can tell.
        for k in range(_DRIFT, _JUMP + 1):
            own[_MEAN + k] = own[_BASE + k] = own[_NOW]
    elif offset > _STILL_THERE * own[_PEAK] and own[_SIDE] * own[_NOW] > _USUAL:
        return float(threshold * offset / (_STILL_THERE * own[_PEAK]))
    else:
        own[_MEAN + _DRIFT] = own[_BASE + _DRIFT]
        own[_MEAN + _JUMP] = own[_BASE + _JUMP] = own[_NOW]
    own[_SIDE] = 0
    return 0.0
