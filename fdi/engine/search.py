"""Finding the threshold at which a monitor raises false alarms at a given rate.

One pass with no threshold records the statistic, from which the number of episodes at any level
can be read cheaply. That curve ignores restarts and feedback, so passes of the real monitor over
the same samples then correct it. Beyond the simulated length, the curve's tail is extended.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from fdi.arrays import FloatArray
from fdi.contracts import Calibration, DecisionRule, ResidualGenerator
from fdi.engine.latch import episode_peaks
from fdi.engine.monitor import Alarm, Monitor
from fdi.engine.streams import HealthyStream
from fdi.errors import ConfigError

_FEWER_WHEN_RARE = 2
_SHARE_CHECKED = 8
_FEWEST_SAMPLES = 50_000
_MOST_CORRECTIONS = 8
# Caps on the work, in cells of residual and in calls of a plain-Python step.
_MOST_CELLS = 16_000_000
_MOST_STEPS = 1_000_000


def search(
    stream: HealthyStream, run_length: float, alarms: int, most_samples: int, seed: int
) -> Calibration:
    monitor = stream.monitor()
    length = min(alarms * run_length, most_samples, _affordable(monitor))
    length = int(max(length, min(_FEWEST_SAMPLES, most_samples)))
    statistics = np.concatenate(
        [monitor.process(block).statistics for block in _first(length, stream, seed)]
    )
    curve = _EpisodeCurve(statistics, monitor.clear_after if monitor.holds else 0)

    rarity = monitor.rule.rarity if stream.is_ideal else None
    wanted = length / run_length
    counted = max(wanted, min(alarms / _FEWER_WHEN_RARE, curve.rare))
    threshold = curve.level_for(counted)
    sample = length // _SHARE_CHECKED
    expected = len(curve.peaks(threshold, sample))
    if abs(_count_alarms(stream, sample, seed, threshold, curve) - expected) > 0.01 * expected:
        threshold = _corrected(stream, seed, curve, counted)
    if wanted < counted:
        threshold = _extend(curve.peaks(threshold), threshold, math.log(counted / wanted), rarity)
    return Calibration(
        threshold=threshold, clear_below=curve.clear_below(threshold), method=stream.method
    )


def _affordable(monitor: Monitor) -> int:
    is_plain_python = (
        type(monitor.rule).process is DecisionRule.process
        or type(monitor.generator).process is ResidualGenerator.process
    )
    by_cells = _MOST_CELLS // monitor.generator.residual.size
    return min(by_cells, _MOST_STEPS) if is_plain_python else by_cells


def _first(length: int, stream: HealthyStream, seed: int) -> Iterator[FloatArray]:
    blocks = stream.blocks(np.random.default_rng(seed))
    while length > 0:
        block = next(blocks)[:length]
        length -= len(block)
        yield block


class _EpisodeCurve:
    """How many episodes a recorded statistic has above each level."""

    def __init__(self, statistics: FloatArray, clear_after: int) -> None:
        self._statistics, self.length = statistics, len(statistics)
        self._clear_after = max(clear_after, 1)
        ordered = np.sort(statistics[np.isfinite(statistics)])
        if not len(ordered) or ordered[0] == ordered[-1]:
            raise ConfigError("the statistic never varies when healthy; give a threshold")
        self._typical, self._highest = float(ordered[len(ordered) // 2]), float(ordered[-1])
        self.lowest = float(ordered[0])
        # Too low a level merges the episodes into one, so the search stays above the busiest.
        levels = [float(ordered[int(len(ordered) * q)]) for q in (0.5, 0.7, 0.8, 0.9, 0.95, 0.99)]
        # Lower than this, the time spent in alarm flattens the curve and spoils its tail.
        self.rare = len(self.peaks(float(ordered[int(len(ordered) * 0.99)])))
        self.most, self._busiest = max((len(self.peaks(level)), level) for level in levels)

    def clear_below(self, level: float) -> float:
        return (self._typical + level) / 2

    def peaks(self, level: float, length: int | None = None) -> FloatArray:
        statistics = self._statistics[:length]
        return episode_peaks(statistics, level, self.clear_below(level), self._clear_after)

    def level_for(self, episodes: float) -> float:
        low, high = self._busiest, self._highest
        while (
            high - low > 1e-4 * (high - self._typical) and low < (middle := (low + high) / 2) < high
        ):
            if len(self.peaks(middle)) > episodes:
                low = middle
            else:
                high = middle
        return high


def _corrected(stream: HealthyStream, seed: int, curve: _EpisodeCurve, alarms: float) -> float:
    """The level at which the real monitor, not the recorded statistic, raises `alarms`."""
    episodes, level = alarms, curve.level_for(alarms)
    too_low: tuple[float, float] | None = None
    too_high: tuple[float, float] | None = None
    for _ in range(_MOST_CORRECTIONS):
        surplus = math.log(max(_count_alarms(stream, curve.length, seed, level, curve), 1) / alarms)
        if surplus > 0:
            too_low = level, surplus
        else:
            too_high = level, surplus
        episodes *= math.exp(-surplus)
        if too_low and too_high:
            level = float(np.interp(0, [too_high[1], too_low[1]], [too_high[0], too_low[0]]))
        elif too_high and episodes > curve.most:  # restarts keep a statistic lower than recorded
            level = curve.lowest + (level - curve.lowest) * max(math.exp(surplus), 0.25)
        else:
            level = curve.level_for(episodes)
        if abs(surplus) < 0.1:
            break
    return level


def _count_alarms(
    stream: HealthyStream, length: int, seed: int, level: float, curve: _EpisodeCurve
) -> int:
    monitor = stream.monitor()
    monitor.set_threshold(level, curve.clear_below(level))
    return sum(
        isinstance(transition, Alarm)
        for block in _first(length, stream, seed)
        for transition in monitor.process(block).transitions
    )


def _extend(
    peaks: FloatArray,
    level: float,
    log_factor: float,
    rarity: Callable[[float], float | None] | None,
) -> float:
    """The level whose episodes are exp(`log_factor`) times as rare as those above `level`."""
    from scipy.optimize import brentq

    if len(peaks) < 2:
        return level
    excess = peaks - level
    if rarity is not None and (start := rarity(level)) is not None:

        def shortfall(threshold: float) -> float:
            return (rarity(threshold) or 0.0) - start - log_factor

        reach = float(excess.mean())
        while shortfall(level + reach) < 0:
            reach *= 2
        return float(brentq(shortfall, level, level + reach))

    # A generalised Pareto tail by weighted moments: exponential, unless clearly heavier.
    mean = float(excess.mean())
    weighted = float(np.mean(np.sort(excess) * np.linspace(1, 0, len(excess))))
    shape = 2 - mean / (mean - 2 * weighted) if mean > 2 * weighted * (1 + 1e-9) else 0.0
    if shape < 2.5 / math.sqrt(len(excess)):
        return level + mean * log_factor
    return level + mean * (1 - shape) / shape * math.expm1(shape * log_factor)
