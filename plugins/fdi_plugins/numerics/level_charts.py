"""The recursions of `level_shift`'s three charts.

A row goes through short loops over the components, each without a branch so that it vectorises.
What seldom happens to a component has a function of its own.
"""

import numpy as np

from fdi.contracts import FloatArray, compiled

LEVEL, DRIFT, JUMP = range(3)
_MEMORIES, _BASELINES = (8.0, 32.0, 2.0), (0.0, 400.0, 16.0)
_RECENT, _STILL_THERE, _USUAL = 4.0, 0.7, 1.5
# What wanders most may move by its drift limit in this many samples, and still be healthy.
_FASTEST_WANDER = 100.0
_WIND_UP = 2.0
_COUNT, ABSENT, _OLDER, _OLD, _NOW, _SIDE, _BEFORE, _PEAK, _HELD, AGE, RATIO, _MEAN = range(12)
_BASE = _MEAN + 3
ENTRIES = _BASE + 3


@compiled
def run_charts(
    residuals: FloatArray,
    limits: FloatArray,
    wander: FloatArray,
    gaps: FloatArray,
    threshold: float,
    memory: FloatArray,
    statistics: FloatArray,
    charts: FloatArray,
) -> None:
    """`memory` is entries × components. `charts` receives each one's course, unless it is empty."""
    size, weights, most = len(gaps), 1 / limits, _WIND_UP * max(threshold, 1.0)
    # `pace` is the newest value's share of all so far, and 0 for a component that is missing.
    seen, pace, value, ratio = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    was_above, beyond = np.empty(size), np.empty(size)
    for t in range(len(residuals)):
        missing = returning = holding = 0
        for i in range(size):
            missing += np.isnan(residuals[t, i])
            returning += memory[ABSENT, i] > 0
            holding += memory[_SIDE, i] != 0
        if missing or returning:
            _count_absences(residuals, t, gaps, memory)
        for i in range(size):
            seen[i] = 0.0 if np.isnan(residuals[t, i]) else 1.0
        for i in range(size):
            pace[i] = seen[i] / max(memory[_COUNT, i], 1.0)  # the first median is always 0
            memory[_COUNT, i] += seen[i]
        # The median of three drops lone outliers. The cap lets the means recover from a huge fault.
        for i in range(size):
            older, old, cap = memory[_OLDER, i], memory[_OLD, i], most * limits[LEVEL, i]
            residual = residuals[t, i] if seen[i] else old
            memory[_OLDER, i], memory[_OLD, i] = old if seen[i] else older, residual
            value[i] = min(max(max(min(older, old), min(max(older, old), residual)), -cap), cap)
        for i in range(size):
            now = memory[_NOW, i]
            was_above[i] = 1.0 if now > memory[_BASE + DRIFT, i] else 0.0
            memory[_NOW, i] = now + (value[i] - now) * max(seen[i] / _RECENT, pace[i])
        for i in range(size):
            mean = memory[_MEAN + LEVEL, i]
            mean += (value[i] - mean) * seen[i] / _MEMORIES[LEVEL]
            memory[_MEAN + LEVEL, i], ratio[i] = mean, abs(mean) * weights[LEVEL, i]
        for i in range(size if holding else 0):
            if memory[_SIDE, i] and seen[i]:
                ratio[i] = max(ratio[i], _hold(memory, i, wander[i] * limits[DRIFT, i], threshold))

        for k in range(DRIFT, JUMP + 1):
            fast, slow, passing = 1 / _MEMORIES[k], 1 / _BASELINES[k], 0
            for i in range(size):
                share = max(seen[i] * fast, pace[i])
                memory[_MEAN + k, i] += (value[i] - memory[_MEAN + k, i]) * share
            for i in range(size):
                share = max(seen[i] * slow, pace[i]) * (memory[_SIDE, i] == 0)
                memory[_BASE + k, i] += (value[i] - memory[_BASE + k, i]) * share
            for i in range(size):
                mean, base = memory[_MEAN + k, i], memory[_BASE + k, i]
                # A return from the baseline towards 0 is no fault.
                far = max(mean - max(base, 0.0), min(base, 0.0) - mean, 0.0) * weights[k, i]
                beyond[i], ratio[i] = far, max(ratio[i], far)
                passing += far > threshold
            for i in range(size if passing else 0):
                if beyond[i] > threshold and seen[i] and not memory[_SIDE, i]:
                    _freeze(memory, i, k)

        for i in range(size):
            is_above = 1.0 if memory[_NOW, i] > memory[_BASE + DRIFT, i] else 0.0
            stays = (is_above == was_above[i]) & (ratio[i] > 0.25) | (seen[i] == 0)
            memory[AGE, i] = memory[AGE, i] * stays + seen[i]
        highest = 0.0
        for i in range(size):
            memory[RATIO, i] = memory[RATIO, i] * (1 - seen[i]) + ratio[i] * seen[i]
        for i in range(size):
            highest = max(highest, memory[RATIO, i])
        statistics[t] = highest if missing < size else np.nan
        for k in range(len(charts)):
            for i in range(size):
                charts[k, i, t] = memory[_MEAN + k, i] - memory[_BASE + k, i]


@compiled
def _count_absences(residuals: FloatArray, t: int, gaps: FloatArray, memory: FloatArray) -> None:
    for i in range(len(gaps)):
        if np.isnan(residuals[t, i]):
            memory[ABSENT, i] += 1
            memory[RATIO, i] *= memory[ABSENT, i] < gaps[i]
            continue
        if memory[ABSENT, i] >= gaps[i] and not memory[_SIDE, i]:
            for entry in range(ENTRIES):  # it may restart at another offset
                memory[entry, i] = 0
        memory[ABSENT, i] = 0


@compiled
def _freeze(memory: FloatArray, i: int, chart: int) -> None:
    """Make a component's baselines stand still."""
    mean, base = memory[_MEAN + chart, i], memory[_BASE + chart, i]
    memory[_SIDE, i], memory[_BEFORE, i] = np.sign(mean - base), base
    memory[_PEAK, i] = memory[_HELD, i] = 0
    memory[_NOW, i] = mean if chart == JUMP else memory[_NOW, i]


@compiled
def _hold(memory: FloatArray, i: int, wander: float, threshold: float) -> float:
    """A component's ratio while its baselines stand still, or 0 as they are let go."""
    side, now = memory[_SIDE, i], memory[_NOW, i]
    offset = side * (now - memory[_BEFORE, i])
    peak = memory[_PEAK, i] = max(memory[_PEAK, i], offset)
    memory[_HELD, i] += 1
    if 0 < offset < wander * memory[_HELD, i] / _FASTEST_WANDER:
        # A healthy plant might have wandered as far by now, so only the level chart can tell.
        memory[_BASE + DRIFT, i] = now
    elif offset > _STILL_THERE * peak and side * now > _USUAL:
        return float(threshold * offset / (_STILL_THERE * peak))
    memory[_MEAN + DRIFT, i] = memory[_BASE + DRIFT, i]
    memory[_MEAN + JUMP, i] = memory[_BASE + JUMP, i] = now
    memory[_SIDE, i] = 0
    return 0.0
